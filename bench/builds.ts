import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

export const ownBuild = join(import.meta.dirname, '../dist');

/** pg-rag from a `dist` folder, which may be that of an earlier version. */
export const importBuild = (folder: string): Promise<typeof import('../src/index.js')> =>
  import(pathToFileURL(resolve(folder, 'index.js')).href);
