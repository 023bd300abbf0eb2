// The reading half of the driver conformance suite: every call that only reads must give what it gives on pg.
import { sql } from 'drizzle-orm';
import { expect } from 'vitest';
import { hashEmbedder, type Rag } from '../../src/index.js';
import { documents } from '../../src/store/schema.js';

const embedder = hashEmbedder({ dimensions: 32 });
const model = {
  async *stream() {
    yield { text: 'It takes five days [1].' };
  },
};

export async function fillForReading(rag: Rag) {
  const docs = rag.collection('reading', { embedder, queryLog: true });
  const awkward = `Refunds take five days. It's "quoted", \\ back, {braced}, $1, NULL and 退款 🙂.`;
  await docs.upsert([
    {
      id: 'refunds',
      title: 'Refunds',
      text: `# One\n\n${awkward}\n\n# Two\n\nRefunds go to the card.`,
      metadata: { team_name: 'a', n: 1.5, tags: ['x', 'y'], at: '2026-01-01' },
    },
    { id: '{"copy": 1}', text: `# One\n\n${awkward}`, metadata: { team_name: 'b', n: 2, on: true } },
    { id: 'parcels', text: 'Parcels take a week.', metadata: { team_name: 'b' } },
  ]);
  await docs.namespace('other').upsert({ id: 'secret', text: 'Refunds are secret.' });
  await docs.search('nothing at all', { mode: 'keyword' });
}

async function readAll(rag: Rag) {
  const docs = rag.collection('reading', { embedder });
  const where = sql`${documents.metadata} @> ${JSON.stringify({ team_name: 'a' })} and ${documents.metadata} -> 'n' = ${'1.5'}
    and ${documents.updatedAt} > ${new Date(0)} and ${documents.chunkCount} > ${0} and not ${false} and ${null}::text is null`;
  const lines = [];
  for await (const line of rag.exportCollection('reading')) lines.push(line);
  const { vector, keyword } = await docs.explain('refunds');
  return {
    lines,
    plans: [vector!.plan, keyword!.plan],
    hybrid: await docs.search('refunds "quoted"', { syntax: 'web', neighbors: 1, highlight: true }),
    vector: await docs.search('refunds', { mode: 'vector', diversity: 0.3, filter: { n: { $gt: 1 }, on: true } }),
    keyword: await docs.search('refnds parc', { mode: 'keyword', typos: true, prefix: true }),
    where: await docs.search('refunds', { where, boost: [{ filter: { tags: { $containsAny: ['x'] } }, weight: 1 }] }),
    page: await docs.searchDocuments('refunds', { facets: ['team_name', 'tags'] }),
    across: await rag.search([docs, docs.namespace('other')], 'refunds'),
    other: await docs.namespace('other').search('refunds'),
    similar: await docs.similar('refunds'),
    duplicates: await docs.duplicates({ minSimilarity: 0.8 }),
    context: await docs.context('refunds', { compress: true }),
    answer: (await docs.answer('How long do refunds take?', { model })).text,
    recall: (await docs.evaluate([{ query: 'parcels', relevant: ['parcels'] }])).cases.map((one) => one.recall),
    get: await docs.get('{"copy": 1}'),
    list: await docs.list({ limit: 2 }),
    count: await docs.count({ filter: { at: { $lt: new Date('2027-01-01') } } }),
    dryRun: await docs.upsert({ id: 'new', text: 'new' }, { dryRun: true }),
    log: [await docs.queryLog.list(), await docs.queryLog.gaps()],
    index: [await docs.index.status(), await docs.index.recall()],
    collection: (await rag.collections()).find(({ name }) => name === 'reading'),
    documents: (await rag.stats('reading')).documents,
    doctor: (await rag.doctor()).ok,
    missing: await rag.collection('never-written').search('refunds'),
  };
}

export async function expectSameReads(rag: Rag, reference: Rag) {
  const expected = await readAll(reference);
  for (const hits of [expected.hybrid, expected.vector, expected.keyword, expected.where, expected.similar])
    expect(hits).not.toEqual([]);
  expect(await readAll(rag)).toEqual(expected);
}
