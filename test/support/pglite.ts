// Most of PGlite's start is initdb, so tests start it from an archive of a data folder where they can.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { PGlite } from '@electric-sql/pglite';

/** A database in memory, which is new or a copy of the archive at `template`. */
export async function openPglite(template?: string): Promise<PGlite> {
  if (!template) return (await import('../../src/providers/embedded.js')).embeddedDatabase();
  const [{ PGlite }, { vector }] = await Promise.all([
    import('@electric-sql/pglite'),
    import('@electric-sql/pglite-pgvector'),
  ]);
  return new PGlite({ extensions: { vector }, loadDataDir: new Blob([readFileSync(template)]) });
}

export async function archivePglite(database: PGlite) {
  const folder = mkdtempSync(join(tmpdir(), 'pg-rag-test-'));
  const path = join(folder, 'template.tar');
  writeFileSync(path, Buffer.from(await (await database.dumpDataDir('none')).arrayBuffer()));
  return { path, remove: () => rmSync(folder, { recursive: true, force: true }) };
}
