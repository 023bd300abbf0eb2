// What earlier releases stored, exported and promised. Each folder in test/fixtures has a README.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { brotliDecompressSync } from 'node:zlib';
import type { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, expect } from 'vitest';
import { hashEmbedder, type Rag } from '../../src/index.js';
import { runOnce } from './databases.js';
import { driftedTerms, ids, noServer, openDatabase, type TestDatabase } from './rag.js';

function readRelease(name: string) {
  const folder = join(import.meta.dirname, '../fixtures', name);
  const bytes = (file: string) => {
    const stored = readFileSync(join(folder, file));
    return file.endsWith('.br') ? brotliDecompressSync(stored) : stored;
  };
  const text = (file: string) => bytes(file).toString();
  const json = (file: string) => JSON.parse(text(file));
  return { name, folder, bytes, text, json, recorded: json('database.json.br') };
}

export type Release = ReturnType<typeof readRelease>;

export const [firstRelease, secondRelease] = [readRelease('release-1'), readRelease('release-2')];
export const releases = [firstRelease, secondRelease];

/** Restores the release's dump into an empty database. It does not migrate. */
export async function loadDump({ url, db }: TestDatabase, release: Release) {
  const dump = release.text('database.sql.br');
  // The dump changes its session's settings.
  if (noServer) await (db as PGlite).exec(`${dump}; reset all; set search_path = public`);
  else await runOnce(url, dump);
}

/** The release's database after `migrate()`, for one file or `describe`. */
export function useUpgradedDatabase(release: Release) {
  const database = {} as TestDatabase;
  beforeAll(async () => {
    Object.assign(database, await openDatabase());
    await loadDump(database, release);
    await database.rag.migrate();
  });
  afterAll(() => database.close());
  return database;
}

export function unpackEmbedded(release: Release, folder: string) {
  const archive = release.bytes('embedded.br');
  let at = archive.indexOf('\n') + 1;
  for (const [path, size] of JSON.parse(archive.toString('utf8', 0, at))) {
    if (size === null) mkdirSync(join(folder, path));
    else writeFileSync(join(folder, path), archive.subarray(at, at + size));
    at += size ?? 0;
  }
}

export const embedder = (dimensions: number) => hashEmbedder({ dimensions });

/** A handle on one recorded namespace of one collection. */
export function open(rag: Rag, { collection, dimensions, namespace }) {
  const docs = rag.collection(collection, dimensions ? { embedder: embedder(dimensions) } : {});
  return namespace === null ? docs : docs.namespace(namespace);
}

/** A search may find more than it did, but not less, and only in its own namespace. */
export async function expectFound(rag: Rag, scopes) {
  for (const scope of scopes) {
    const docs = open(rag, scope);
    for (const { query, options, found } of scope.searches) {
      // Loading the dump builds a new HNSW graph, so a narrow search of it could miss by chance.
      const effort = scope.collection === 'indexed' && options.mode !== 'keyword' ? { efSearch: 400 } : {};
      const hits = await docs.search(query, { ...options, ...effort });
      const label = `${scope.collection}, ${scope.namespace}, ${options.mode}: ${query}`;
      expect(missingFrom(ids(hits), found), label).toEqual([]);
      for (const { documentId, text } of hits)
        expect(scope.documents.find(({ id }) => id === documentId)?.text, label).toContain(text);
    }
  }
}

/** Returns the doctor's warnings. */
export async function expectHealthy(database: TestDatabase) {
  const { findings } = await database.rag.doctor();
  expect(findings.filter(({ severity }) => severity === 'error')).toEqual([]);
  expect(await driftedTerms(database)).toEqual([]);
  return findings;
}

/** Every path in a JSON value, alone and with its type. A null shows only that its key is there. */
export function shapeOf(value: unknown, path = '$'): string[] {
  if (value === null) return [path];
  if (Array.isArray(value)) return [path, `${path}: array`, ...value.flatMap((item) => shapeOf(item, `${path}[]`))];
  const entries = typeof value === 'object' ? Object.entries(value) : [];
  return [path, `${path}: ${typeof value}`, ...entries.flatMap(([key, item]) => shapeOf(item, `${path}.${key}`))];
}

export const missingFrom = (now: string[], released: string[]) => released.filter((item) => !now.includes(item));
