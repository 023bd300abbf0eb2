import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './commands.js';

export const read = (path: string) => readFileSync(join(root, path), 'utf8');

/** A page's fenced blocks. `file` is the name that a guide tells the reader to save one under. */
export const blocksOf = (page: string) =>
  Array.from(
    read(page).matchAll(/(?:^Save this as `([^`]+)`[^\n]*\n\n)?^```(\w+)\n(.*?)^```$/gms),
    ([, file, language, code]) => ({ file, language, code }),
  );
