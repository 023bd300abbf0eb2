// The folder of a release's embedded database opens, or is refused with the way out.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createRag, type Rag } from '../../../src/index.js';
import { embeddedDatabase } from '../../../src/providers/embedded.js';
import { folderWith } from '../../support/commands.js';
import { failure, ids } from '../../support/rag.js';
import { embedder, firstRelease, releases, unpackEmbedded } from '../../support/release.js';

/** Unlike a restored dump, the folder keeps the followed table's identity, as a server that is upgraded in place does. */
async function expectFollowing(rag: Rag, db: ReturnType<typeof embeddedDatabase>) {
  const notes = rag.collection('notes', { embedder: embedder(32) });
  const texts = () => Promise.all(['1', '2', '3', '4'].map(async (id) => (await notes.get(id))?.text));
  expect(await texts()).toEqual(['Water the ferns.', 'Wind the clock.', undefined, undefined]);
  expect(await notes.catchUp()).toMatchObject({ added: 1, updated: 1, deleted: 1, embedded: 2, remaining: 0 });
  expect(await texts()).toEqual(['Water the ferns.', 'Wind the gramophone.', undefined, 'Sweep the porch.']);

  await db.exec(`insert into notes values (3, 'Feed the toads.'); delete from notes where id = 1`);
  expect(await notes.get('1')).toBeUndefined();
  expect(await notes.catchUp()).toMatchObject({ added: 1, deleted: 1, unchanged: 0, embedded: 1 });
  expect(await texts()).toEqual([undefined, 'Wind the gramophone.', 'Feed the toads.', 'Sweep the porch.']);
}

test.each(releases)('the folder of $name opens, migrates and is searched', async (release) => {
  const folder = folderWith();
  unpackEmbedded(release, folder);
  const db = embeddedDatabase(folder);
  onTestFinished(() => db.close());
  const rag = createRag({ db });
  await rag.migrate();
  const docs = rag.collection('default', { embedder: embedder(32) });
  for (const mode of ['keyword', 'vector', 'hybrid'] as const) {
    expect(await docs.search('refunds', { mode, limit: 1 })).toMatchObject([
      { documentId: 'refunds', title: 'Refunds', text: 'Refunds take five working days.', metadata: { year: 2025 } },
    ]);
  }
  expect(ids(await docs.namespace('acme').search('refunds'))).toEqual(['private']);
  expect(await docs.upsert([{ id: 'new', text: 'Written after the upgrade.' }])).toMatchObject({ added: 1 });
  expect(await docs.count()).toBe(3);
  if (release !== firstRelease) await expectFollowing(rag, db);
  expect(await rag.doctor()).toMatchObject({ ok: true });
});

test.each([
  ['17\n', /written by Postgres 17.*pg-rag export.*pg-rag import/],
  ['99\n', /written by Postgres 99.*pg-rag export.*pg-rag import/],
  ['', /damaged/],
])('a folder with the version %j is refused, and left as it is', async (version, message) => {
  const folder = folderWith({ 'pgdata/PG_VERSION': version });
  await failure(() => embeddedDatabase(folder), 'CONNECTION_FAILED', message);
  expect(readdirSync(folder, { recursive: true })).toEqual(['pgdata', join('pgdata', 'PG_VERSION')]);
  expect(readFileSync(join(folder, 'pgdata/PG_VERSION'), 'utf8')).toBe(version);
});
