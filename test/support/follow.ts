import { expect } from 'vitest';
import type { Collection } from '../../src/index.js';
import { recordingEmbedder, type useDatabase } from './rag.js';

let made = 0;

/** A new table of articles and a collection that can follow it. In `run`, `$t` stands for the table's name. */
export async function articles(
  context: ReturnType<typeof useDatabase>,
  { tail = '', embedder = recordingEmbedder() } = {},
) {
  const table = `articles_${++made}`;
  const run = (text: string, values?: unknown[]) => context.query(text.replaceAll('$t', table), values);
  await run(`create table $t (
    id int primary key, org text default 'a', title text, body text, team text, published boolean default true, views int default 0) ${tail}`);
  const docs = context.collection({ embedder });
  const definition = {
    table,
    id: 'id',
    title: 'title',
    text: 'body',
    metadata: ['team'],
    namespace: 'org',
    where: 'published',
  };
  return {
    ...{ table, run, docs, embedder, definition },
    add: (from: number, to: number) =>
      run(`insert into $t (id, body) select n, 'common word' || n from generate_series(${from}, ${to}) n`),
    following: async () => (await context.rag.stats(docs.name)).following!,
    findings: async () =>
      (await context.rag.doctor()).findings.filter(
        ({ collection, code }) => collection === docs.name && /^(FOLLOWER|ROWS)_/.test(code),
      ),
    /** After a pass, the collection equals the table, and nothing is queued or hidden. */
    async expectInStep() {
      expect(await docs.catchUp()).toMatchObject({ failed: [], remaining: 0 });
      const own = `collection_id = (select id from rag.collections where name = '${docs.name}')`;
      expect(
        await run(
          `select namespace, id::int, title, text, metadata ->> 'team' as team from rag.documents where ${own} order by 2`,
        ),
      ).toEqual(
        await run(`select coalesce(org, '(default)') as namespace, id::int, title, coalesce(body, '') as text, team
          from $t where published order by 2`),
      );
      for (const name of ['changes', 'queue', 'removals', 'truncations'])
        expect(await run(`select * from rag.${name} where ${own}`)).toEqual([]);
    },
  };
}

/** The ids that each reading call gives, which must all agree. */
export async function visibleIds(docs: Collection) {
  const sorted = (ids: string[]) => [...new Set(ids)].map(Number).sort((a, b) => a - b);
  const listed = sorted((await docs.list()).documents.map(({ id }) => id));
  for (const mode of ['keyword', 'vector', 'hybrid'] as const)
    expect(sorted((await docs.search('common', { mode, limit: 50 })).map((hit) => hit.documentId)), mode).toEqual(
      listed,
    );
  const page = await docs.searchDocuments('common', { limit: 50 });
  expect([sorted(page.documents.map(({ id }) => id)), page.total, await docs.count()]).toEqual([
    listed,
    listed.length,
    listed.length,
  ]);
  return listed;
}

/** An embedder that waits at each text that has "slow" in it, until `open` is called. */
export function gatedEmbedder() {
  const inner = recordingEmbedder();
  let [open, arrive] = [() => {}, () => {}];
  const opened = new Promise<void>((resolve) => (open = resolve));
  const reached = new Promise<void>((resolve) => (arrive = resolve));
  const embed: typeof inner.embed = async (texts, call) => {
    if (texts.some((text) => text.includes('slow'))) {
      arrive();
      await opened;
    }
    return inner.embed(texts, call);
  };
  return { embedder: { ...inner, embed }, open, reached };
}
