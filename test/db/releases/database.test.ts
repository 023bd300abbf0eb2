// A release's database opens whole. The tests of a release share one copy, so those that write come last.
import { describe, expect, test } from 'vitest';
import { ids } from '../../support/rag.js';
import {
  embedder,
  expectFound,
  expectHealthy,
  firstRelease,
  missingFrom,
  open,
  releases,
  useUpgradedDatabase,
} from '../../support/release.js';

const asJson = (value: unknown) => JSON.parse(JSON.stringify(value));
const unfinished = ['PENDING_EMBEDDINGS', 'REBUILD_UNFINISHED'];

describe.each(releases)('the database of $name, migrated', (release) => {
  const { recorded } = release;
  const database = useUpgradedDatabase(release);
  const docs = (name: string, dimensions = 16) => database.rag.collection(name, { embedder: embedder(dimensions) });
  const warnings = async () => (await expectHealthy(database)).map(({ code }) => code);

  test('has every collection, document, chunk and logged query', async () => {
    const { rag } = database;
    expect(await rag.collections()).toMatchObject(recorded.collections);
    for (const { name } of recorded.collections) expect(await rag.stats(name)).toMatchObject(recorded.stats[name]);
    for (const scope of recorded.scopes) {
      const docs = open(rag, scope);
      expect(await docs.count()).toBe(scope.count);
      // A list is in the order of the server's collation.
      const byId = (list) => list.toSorted((a, b) => (a.id < b.id ? -1 : 1));
      expect(byId(asJson((await docs.list()).documents))).toMatchObject(byId(scope.list));
      for (const document of scope.documents) expect(asJson(await docs.get(document.id))).toMatchObject(document);
      expect(asJson(await docs.queryLog.list())).toMatchObject(scope.log);
    }
  });

  test('is healthy, apart from the work that the release left unfinished', async () => {
    const codes = await warnings();
    expect(missingFrom(codes, unfinished)).toEqual([]);
    // Sketches that are missing or out of date would be reported as this.
    if (release !== firstRelease) expect(codes).not.toContain('INDEX_STALE');
  });

  test('finds what the release found', () => expectFound(database.rag, recorded.scopes));

  if (recorded.neighbors) {
    test('finds the neighbours of a chunk in a long document', async () => {
      const { query, hit } = recorded.neighbors;
      expect(await docs('handbook', 64).search(query, { mode: 'keyword', neighbors: 1, limit: 1 })).toMatchObject([
        hit,
      ]);
    });
  }

  test('keeps its indexes, and searches through the vector index', async () => {
    const { sizeBytes, ...status } = recorded.index;
    expect(asJson(await docs('indexed').index.status())).toMatchObject(status);
    expect((await docs('indexed').explain('delta birch', { mode: 'vector' })).vector!.indexes).toContain(status.name);

    const indexes = () => database.query(`select indexname from pg_indexes where schemaname = 'rag' order by 1`);
    const before = await indexes();
    expect(before).toContainEqual({ indexname: 'documents_field_2e6e90319891' });
    await database.rag.collection('handbook').index.ensureField('year', 'number');
    expect(await indexes()).toEqual(before);
  });

  test('embeds nothing for documents that have not changed', async () => {
    // A follower's documents came from its table, so it has no inputs.
    for (const scope of recorded.scopes.filter(({ collection, inputs }) => inputs && collection !== 'deferred')) {
      const expected = { added: 0, updated: 0, unchanged: scope.count, embedded: 0 };
      expect(await open(database.rag, scope).upsert(scope.inputs), scope.collection).toMatchObject(expected);
    }
  });

  if (release !== firstRelease) {
    test('keeps its sketches, and a filtered search finds a new document beside the old ones', async () => {
      const acme = docs('indexed').namespace('acme');
      await acme.upsert({ id: 'new', text: 'tin whistle', metadata: { aisle: 1 } });
      const hits = await acme.search('tin whistle', { mode: 'vector', filter: { aisle: 1 }, perDocument: 1 });
      expect(ids(hits)).toEqual(['new', 'bay-1']);
      expect(await database.query('select from rag.sketches')).toHaveLength(recorded.stats.indexed.vectors + 1);
    });
  }

  test('lets the unfinished work be finished', async () => {
    expect(await docs('deferred').embedPending()).toMatchObject({ chunks: 2, claimed: 0, failed: [] });
    expect(ids(await docs('deferred').search('walruses are refused', { mode: 'vector', limit: 1 }))).toEqual([
      'refused',
    ]);

    expect(await docs('reembedding').reembed({ to: embedder(24) })).toMatchObject({ chunks: 1, failed: [] });
    expect(await docs('reembedding', 24).dropEmbeddings('hash:v1', { dimensions: 16 })).toBe(true);
    expect(ids(await docs('reembedding', 24).namespace('b').search('glaciers', { mode: 'vector' }))).toEqual([
      'second',
    ]);

    expect(await docs('reconfiguring').reconfigure({})).toMatchObject({ embedded: 0 });
    // Only French stemming leads from "cheval" to "chevaux".
    for (const tenant of ['a', 'b'])
      expect(ids(await docs('reconfiguring').namespace(tenant).search('cheval', { mode: 'keyword' }))).toEqual([
        'chevaux',
      ]);

    expect(missingFrom(await warnings(), unfinished)).toEqual(unfinished);
  });
});
