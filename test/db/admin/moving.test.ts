import { describe, expect, test } from 'vitest';
import { importTable } from '../../../examples/import-table.mjs';
import { hashEmbedder } from '../../../src/index.js';
import { driftedTerms, failure, givenVectors, recordingEmbedder, useDatabase } from '../../support/rag.js';

const context = useDatabase();

async function linesOf(name: string) {
  const lines = [];
  for await (const line of context.rag.exportCollection(name)) lines.push(line);
  return lines;
}

test.each([
  [
    "LangChain's",
    'id uuid primary key default gen_random_uuid(), text text, metadata jsonb, embedding vector',
    `(text, metadata, embedding) select n, jsonb_build_object('n', n), array[1, n]`,
    {},
  ],
  [
    'a hand-made',
    '"Key" serial primary key, body text, v halfvec(2)',
    '(body, v) select n, array[1, n]',
    { id: 'Key', text: 'body', metadata: null, embedding: 'v' },
  ],
])('%s table is imported with its vectors', async (_name, columns, rows, names) => {
  await context.query('drop table if exists old');
  await context.query(`create table old (${columns})`);
  await context.query(`insert into old ${rows} from generate_series(1, 1100) n`);
  const docs = context.collection({ embedder: givenVectors(2), metric: 'l2' });
  expect(await importTable(context.db, docs, { table: 'public.old', ...names })).toMatchObject({
    added: 1100,
    embedded: 0,
  });
  expect(await docs.search({ vector: [1, 777] }, { limit: 1 })).toMatchObject([{ text: '777', similarity: 1 }]);
  expect(await importTable(context.db, docs, { table: 'old', prefix: 'second/', ...names })).toMatchObject({
    added: 1100,
  });
});

describe('export and import', () => {
  const table = `# Stock 👍\n\n| a | b |\n|---|---|\n${'| one | two |\n'.repeat(20)}\n\n\nEnd.`;
  const inputs = [
    { id: 'table', title: 'T', text: table, metadata: { a: { b: [1] } } },
    { id: 'own', chunks: [{ text: 'one', page: 2, embedding: Array(64).fill(1) }, { text: 'two\u2028' }] },
    { id: 'empty', text: '' },
  ];

  test('round-trip every namespace, setting and vector, and embed nothing', async () => {
    const embedder = recordingEmbedder();
    const docs = context.collection({ embedder, language: 'german', chunking: { maxTokens: 30 } });
    await docs.upsert(inputs);
    await docs.reembed({ to: { ...hashEmbedder({ dimensions: 8 }), id: 'second' } });
    await docs.namespace('acme').upsert({ id: 'later', text: 'pending' }, { embed: 'later' });
    const lines = await linesOf(docs.name);
    for (const _ of [1, 2])
      expect(await context.rag.importCollection(lines, { name: 'copy' })).toMatchObject({ name: 'copy', documents: 4 });

    expect(await linesOf('copy')).toEqual([lines[0].replace(docs.name, 'copy'), ...lines.slice(1)]);
    const copy = context.rag.collection('copy', { embedder });
    expect(await copy.search('one', { neighbors: 1 })).toEqual(await docs.search('one', { neighbors: 1 }));
    expect([await copy.upsert(inputs), await copy.embedPending(), await driftedTerms(context)]).toMatchObject([
      { unchanged: 3, embedded: 0 },
      { chunks: 1 },
      [],
    ]);
  });

  test('a file that is cut short, damaged, foreign or of another model is refused', async () => {
    const docs = context.collection();
    await docs.upsert({ id: 'a', text: 'a' });
    const lines = await linesOf(docs.name);
    const load = (given: string[], name = 'refused') => context.rag.importCollection(given, { name });
    await failure(load(lines.slice(0, -1)), 'FILE_UNREADABLE', /cut short.*stored before that: 1/);
    await failure(load([lines[0], '{"id"']), 'FILE_UNREADABLE', /Line 2/);
    await failure(load([lines[0], lines[1].replace('"end":1', '"end":9')]), 'INVALID_ARGUMENT', /Line 2: chunk 0: end/);
    await failure(load(['{"id":"a"}']), 'FILE_UNREADABLE', /no export/);
    await failure(load([lines[0].replace('hash:v1', 'other')], docs.name), 'EMBEDDER_MISMATCH');
  });
});
