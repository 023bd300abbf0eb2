// What users' databases and exports depend on. If one of these fails, add a migration; do not update the value.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { migrations } from '../src/db/migrations.generated.js';
import { hashEmbedder } from '../src/index.js';
import { keywordText } from '../src/keyword/analysis-v1.js';
import { useDatabase } from './support/rag.js';

const context = useDatabase();

test('released migrations are unchanged', () => {
  expect(migrations.slice(0, 3).map(({ createdAt, hash }) => `${createdAt} ${hash.slice(0, 16)}`)).toEqual([
    '1797733348558 249b72b3663b8060',
    '1797733350098 7565a1c751cec495',
    '1797733351689 d96d8c4253f80647',
  ]);
});

test('keywords are made as stored tsvectors have them', () => {
  expect(keywordText('Café getUserById ERR-4021 v1.2.3 C++ 10,000 and/or', 'english')).toBe(
    'cafe get user by id getuserbyid err 4021 err4021 v1x2x3 1x2x3 1x2 c cplusplus 10000 and or',
  );
});

test('an export of version 1 opens, with the same hashes, chunk ids and hash vectors as are made today', async () => {
  const lines = readFileSync(join(import.meta.dirname, 'fixtures/export-v1.jsonl'), 'utf8').split('\n');
  await context.rag.importCollection(lines);
  const docs = context.rag.collection('sample', { embedder: hashEmbedder({ dimensions: 8 }) }).namespace('acme');
  const document = {
    id: 'refunds',
    title: 'Handbook',
    text: '# Refunds\n\nThey take five days.',
    metadata: { year: 2026 },
  };
  expect([await docs.upsert(document), await docs.upsert({ ...document, id: 'copy' })]).toMatchObject([
    { unchanged: 1 },
    { added: 1, embedded: 0 },
  ]);
  const [hit] = await docs.search('Handbook Refunds Refunds They take five days', { mode: 'vector' });
  expect(hit.similarity).toBeCloseTo(1, 3);
});
