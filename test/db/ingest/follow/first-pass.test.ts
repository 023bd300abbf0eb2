import { expect, test } from 'vitest';
import { hashEmbedder } from '../../../../src/index.js';
import { articles } from '../../../support/follow.js';
import { failure, useDatabase } from '../../../support/rag.js';

const context = useDatabase();
const production = { id: 'production', dimensions: 8, embed: () => Promise.reject(new Error('No key.')) };

test.each([
  ['catchUp', production, 2],
  ['follow', production, 0],
  ['catchUp', undefined, 2],
])('after followSql(), the first %s decides the embedder (%#)', async (call, printedWith, rows) => {
  const {
    docs: { name },
    definition,
    add,
  } = await articles(context);
  await context.query(await context.rag.collection(name, { embedder: printedWith }).followSql(definition));
  await add(1, rows);
  const docs = context.rag.collection(name, { embedder: { ...hashEmbedder(), maxInputTokens: 100 } });
  expect(await docs.namespace('a').search('common')).toEqual([]);
  expect(await (call === 'follow' ? docs.follow(definition) : docs.catchUp())).toMatchObject({ embedded: rows });
  expect(await docs.namespace('a').search('common', { mode: 'vector' })).toHaveLength(rows);
  expect((await context.rag.collections()).find((one) => one.name === name)).toMatchObject({
    embedders: [{ id: hashEmbedder().id }],
    chunking: { maxTokens: 80 },
  });

  const late = context.rag.collection(name, { embedder: production });
  await failure(late.catchUp(), 'EMBEDDER_MISMATCH');
  await failure(late.search('common'), 'EMBEDDER_MISMATCH');
});

test("follow() settles the embedder, even with backfill: 'later'", async () => {
  const {
    docs: { name },
    definition,
  } = await articles(context);
  await context.rag.collection(name, { embedder: production }).follow({ ...definition, backfill: 'later' });
  await failure(context.rag.collection(name, { embedder: hashEmbedder() }).catchUp(), 'EMBEDDER_MISMATCH');
});
