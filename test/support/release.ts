// Reads the fixtures of the first release.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { brotliDecompressSync } from 'node:zlib';
import { root } from './commands.js';

export const releaseFolder = join(root, 'test/fixtures/release-1');

function bytesOf(name: string) {
  const bytes = readFileSync(join(releaseFolder, name));
  return name.endsWith('.br') ? brotliDecompressSync(bytes) : bytes;
}

export const fixture = (name: string) => bytesOf(name).toString();

export function unpackEmbedded(folder: string) {
  const archive = bytesOf('embedded.br');
  let at = archive.indexOf('\n') + 1;
  for (const [path, size] of JSON.parse(archive.toString('utf8', 0, at))) {
    if (size === null) mkdirSync(join(folder, path));
    else writeFileSync(join(folder, path), archive.subarray(at, at + size));
    at += size ?? 0;
  }
}

/** Every path in a JSON value, alone and with its type. A null shows only that its key is there. */
export function shapeOf(value: unknown, path = '$'): string[] {
  if (value === null) return [path];
  if (Array.isArray(value)) return [path, `${path}: array`, ...value.flatMap((item) => shapeOf(item, `${path}[]`))];
  const entries = typeof value === 'object' ? Object.entries(value) : [];
  return [path, `${path}: ${typeof value}`, ...entries.flatMap(([key, item]) => shapeOf(item, `${path}.${key}`))];
}

export const missingFrom = (now: string[], released: string[]) => released.filter((item) => !now.includes(item));
