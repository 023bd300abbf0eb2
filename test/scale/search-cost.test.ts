// What a search costs, as the rows that Postgres reads for it.
import { beforeAll, describe, expect, test } from 'vitest';
import { type Collection, hashEmbedder } from '../../src/index.js';
import { corpus } from '../support/corpus.js';
import { articles } from '../support/follow.js';
import { givenVectors, ids, noServer, useDatabase } from '../support/rag.js';
import { useThresholds } from '../support/thresholds.js';

const context = useDatabase();
useThresholds({ exactFloor: 100, bitCeiling: 500, tuningQueries: 25 });

const rowsRead = (docs: Collection, work: (docs: Collection) => Promise<unknown>) =>
  context.transaction(async (tx) => {
    const read = async () =>
      (
        await tx.query(`
          select sum(pg_stat_get_xact_tuples_returned(oid))::int as rows from pg_class where relnamespace = 'rag'::regnamespace`)
      ).rows[0].rows;
    const before = await read();
    await work(docs.withTransaction(tx));
    return (await read()) - before;
  });

describe.skipIf(noServer)('on 1,500 indexed chunks', () => {
  const data = corpus(64);
  const [{ vector }] = data.queries(1);
  let docs: Collection;
  beforeAll(async () => {
    docs = context.collection({ embedder: givenVectors(64), queryLog: true });
    await docs.upsert(data.documents(0, 1500));
    await docs.index.ensure({ m: 8, efConstruction: 16 });
  });

  test('a broad filter is counted once, whatever is logged or written meanwhile', async () => {
    const search = (own: Collection) =>
      own.search({ vector, text: 'word' }, { filter: { tenth: { $ne: 3 } }, mode: 'vector' });
    const first = await rowsRead(docs, search);
    await docs.upsert(data.documents(1500, 1501));
    expect(await rowsRead(docs, search)).toBeLessThan(first / 2);
  });

  test('similar() reads about as much as a search', async () => {
    const searched = await rowsRead(docs, (own) => own.search({ vector }, { perDocument: 1 }));
    expect(await rowsRead(docs, (own) => own.similar('d7'))).toBeLessThan(1.5 * searched);
  });
});

test.skipIf(noServer)('a deleted row that waits for the worker does not change the plan', async () => {
  const { docs, definition, add, run } = await articles(context, {
    embedder: hashEmbedder({ dimensions: 32 }) as never,
  });
  await add(1, 1200);
  await docs.follow(definition);
  await docs.index.ensure({ m: 8, efConstruction: 16 });
  const own = docs.namespace('a');
  const search = (handle: Collection) => handle.search('common word7');
  await search(own);
  const before = await rowsRead(own, search);
  await run('delete from $t where id = 7');
  expect(await rowsRead(own, search)).toBeLessThan(1.2 * before);
  expect(ids(await search(own))).not.toContain('7');
});
