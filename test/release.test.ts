// What the first release stored, exported and promised keeps working. See fixtures/release-1/README.md.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createRag, hashEmbedder, type Rag } from '../src/index.js';
import { embeddedDatabase } from '../src/providers/embedded.js';
import { completions } from './support/chat.js';
import { cli, folderWith, node, root } from './support/commands.js';
import { runOnce } from './support/databases.js';
import { serve } from './support/http.js';
import { driftedTerms, emptyDatabase, failure, ids, noServer, openDatabase, type TestDatabase } from './support/rag.js';
import { fixture, missingFrom, releaseFolder, shapeOf, unpackEmbedded } from './support/release.js';
import { appRole } from './support/roles.js';

const released = JSON.parse(fixture('database.json.br'));
const asJson = (value: unknown) => JSON.parse(JSON.stringify(value));
const embedder = (dimensions: number) => hashEmbedder({ dimensions });

/** A handle on one recorded namespace of one collection. */
function open(rag: Rag, { collection, dimensions, namespace }) {
  const docs = rag.collection(collection, dimensions ? { embedder: embedder(dimensions) } : {});
  return namespace === null ? docs : docs.namespace(namespace);
}

async function loadDump({ url, db }: TestDatabase) {
  // The dump changes its session's settings.
  if (noServer) await (db as PGlite).exec(`${fixture('database.sql.br')}; reset all; set search_path = public`);
  else await runOnce(url, fixture('database.sql.br'));
}

/** A search may find more than it did, but not less, and only in its own namespace. */
async function expectFound(rag: Rag, scope) {
  for (const { query, options, found } of scope.searches) {
    // Loading the dump builds a new HNSW graph, so a narrow search of it could miss by chance.
    const effort = scope.collection === 'indexed' && options.mode !== 'keyword' ? { efSearch: 400 } : {};
    const hits = await open(rag, scope).search(query, { ...options, ...effort });
    const label = `${scope.collection}, ${scope.namespace}, ${options.mode}: ${query}`;
    expect(missingFrom(ids(hits), found), label).toEqual([]);
    for (const { documentId, text } of hits)
      expect(scope.documents.find(({ id }) => id === documentId)?.text, label).toContain(text);
  }
}

async function expectHealthy(database: TestDatabase) {
  const { findings } = await database.rag.doctor();
  expect(findings.filter(({ severity }) => severity === 'error')).toEqual([]);
  expect(await driftedTerms(database)).toEqual([]);
  return findings.map(({ code }) => code);
}

describe('its database, migrated', () => {
  let database: TestDatabase;
  beforeAll(async () => {
    database = await openDatabase();
    await loadDump(database);
    await database.rag.migrate();
  });
  afterAll(() => database.close());

  test('has every collection, document, chunk and logged query', async () => {
    const { rag } = database;
    expect(await rag.collections()).toMatchObject(released.collections);
    for (const { name } of released.collections) expect(await rag.stats(name)).toMatchObject(released.stats[name]);
    for (const scope of released.scopes) {
      const docs = open(rag, scope);
      expect(await docs.count()).toBe(scope.count);
      expect(asJson((await docs.list()).documents)).toMatchObject(scope.list);
      for (const document of scope.documents) expect(asJson(await docs.get(document.id))).toMatchObject(document);
      expect(asJson(await docs.queryLog.list())).toMatchObject(scope.log);
    }
    await expectHealthy(database);
  });

  test('finds what the release found', async () => {
    for (const scope of released.scopes) await expectFound(database.rag, scope);
  });

  test('keeps its indexes, and searches through the vector index', async () => {
    const docs = database.rag.collection('indexed', { embedder: embedder(16) });
    const { sizeBytes, ...status } = released.index;
    expect(asJson(await docs.index.status())).toMatchObject(status);
    expect((await docs.explain('delta birch', { mode: 'vector' })).vector!.indexes).toContain(status.name);

    const indexes = () => database.query(`select indexname from pg_indexes where schemaname = 'rag' order by 1`);
    const before = await indexes();
    expect(before).toContainEqual({ indexname: 'documents_field_2e6e90319891' });
    await database.rag.collection('handbook').index.ensureField('year', 'number');
    expect(await indexes()).toEqual(before);
  });

  test('embeds nothing for documents that have not changed', async () => {
    for (const scope of released.scopes.filter(({ collection }) => collection !== 'deferred')) {
      const expected = { added: 0, updated: 0, unchanged: scope.count, embedded: 0 };
      expect(await open(database.rag, scope).upsert(scope.inputs), scope.collection).toMatchObject(expected);
    }
  });
});

test('its collections find what they found before, during and after the move to the new analysis', async () => {
  const database = await emptyDatabase();
  const { rag } = database;
  await loadDump(database);
  await rag.migrate();
  const outdated = async (name: string) =>
    (await rag.doctor()).findings.filter(({ code, collection }) => code === 'ANALYSIS_OUTDATED' && collection === name);
  const searched = released.scopes.filter(({ searches }) => searches.length > 0);

  for (const name of new Set<string>(searched.map(({ collection }) => collection))) {
    const scopes = searched.filter(({ collection }) => collection === name);
    const expectAllFound = async () => {
      for (const scope of scopes) await expectFound(rag, scope);
    };
    const docs = open(rag, { ...scopes[0], namespace: null });
    // A rebuild that is under way has its own finding, with the same fix.
    if (name !== 'reconfiguring')
      expect(await outdated(name), name).toMatchObject([
        { severity: 'warning', fix: expect.stringContaining('reconfigure') },
      ]);

    // Stopped after its first batch, it leaves chunks of both analyses in a collection of several batches.
    const stop = new AbortController();
    await expect(docs.reconfigure({ signal: stop.signal, onProgress: () => stop.abort() }), name).rejects.toThrow();
    await expectAllFound();
    expect(await driftedTerms(database), name).toEqual([]);

    const { embedded } = await docs.reconfigure({});
    if (name !== 'deferred') expect(embedded, name).toBe(0);
    await expectAllFound();
    expect(await outdated(name), name).toEqual([]);
  }
  await expectHealthy(database);
});

test('the work that it left unfinished can be finished', async () => {
  const database = await emptyDatabase();
  const { rag } = database;
  await loadDump(database);
  await rag.migrate();
  const unfinished = ['PENDING_EMBEDDINGS', 'REBUILD_UNFINISHED'];
  expect(missingFrom(await expectHealthy(database), unfinished)).toEqual([]);
  const docs = (name: string, dimensions = 16) => rag.collection(name, { embedder: embedder(dimensions) });

  expect(await docs('deferred').embedPending()).toMatchObject({ chunks: 2, claimed: 0, failed: [] });
  expect(ids(await docs('deferred').search('walruses are refused', { mode: 'vector', limit: 1 }))).toEqual(['refused']);

  expect(await docs('reembedding').reembed({ to: embedder(24) })).toMatchObject({ chunks: 1, failed: [] });
  expect(await docs('reembedding', 24).dropEmbeddings('hash:v1', { dimensions: 16 })).toBe(true);
  expect(ids(await docs('reembedding', 24).namespace('b').search('glaciers', { mode: 'vector' }))).toEqual(['second']);

  expect(await docs('reconfiguring').reconfigure({})).toMatchObject({ embedded: 0 });
  // Only French stemming leads from "cheval" to "chevaux".
  for (const tenant of ['a', 'b'])
    expect(ids(await docs('reconfiguring').namespace(tenant).search('cheval', { mode: 'keyword' }))).toEqual([
      'chevaux',
    ]);

  expect(missingFrom(await expectHealthy(database), unfinished)).toEqual(unfinished);
});

test.skipIf(noServer)('a role that got its grants before the upgrade reads and writes under row security', async () => {
  const database = await emptyDatabase();
  await loadDump(database);
  const pool = await appRole(database.url);
  await database.rag.migrate();
  const app = createRag({ db: pool });
  expect(await app.migrate()).toMatchObject({ applied: 0 });
  for (const table of ['documents', 'chunks', 'embeddings', 'terms', 'query_log', 'claims'])
    expect((await pool.query(`select from rag.${table}`)).rowCount, table).toBe(0);
  for (const scope of released.scopes) await expectFound(app, scope);

  const acme = app.collection('handbook', { embedder: embedder(64), queryLog: true }).namespace('acme');
  const anvils = { id: 'anvils', text: 'Anvils ship by rail.' };
  const changed = { id: 'refunds', text: 'Acme pays in vouchers.' };
  expect(await acme.upsert([anvils, changed])).toMatchObject({ added: 1, updated: 1, embedded: 2 });
  expect(ids(await acme.search('vouchers', { mode: 'keyword' }))).toEqual(['refunds']);
  expect(await acme.search('cheque', { mode: 'keyword' })).toEqual([]);
  await expect.poll(() => acme.queryLog.list()).toHaveLength(3);
  expect(await acme.sync([anvils, changed])).toMatchObject({ unchanged: 2, deleted: 1 });
  expect(await acme.delete({ ids: ['refunds'] })).toBe(1);
  expect(ids(await acme.search('anvils'))).toEqual(['anvils']);
  expect(await acme.clear()).toBe(1);

  expect(await database.rag.stats('handbook')).toMatchObject({ documents: released.stats.handbook.documents - 2 });
  await expectHealthy(database);
});

test('its export imports whole, and is exported again with nothing lost', async () => {
  const database = await emptyDatabase();
  const { rag } = database;
  await rag.migrate();
  const lines = fixture('export.jsonl.br').split(/(?<=\n)/);
  const { documents, chunks } = released.stats.handbook;
  expect(await rag.importCollection(lines)).toMatchObject({ name: 'handbook', documents, chunks });

  let exported = '';
  for await (const text of rag.exportCollection('handbook')) exported += text;
  // The order of namespaces follows the database's collation.
  const key = ({ namespace, id }) => JSON.stringify([namespace, id]);
  const records = (text: string) =>
    text
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line))
      .sort((a, b) => key(a).localeCompare(key(b)));
  expect(records(exported)).toMatchObject(records(lines.join('')));

  for (const scope of released.scopes.filter(({ collection }) => collection === 'handbook')) {
    await expectFound(rag, scope);
    expect(await open(rag, scope).upsert(scope.inputs)).toMatchObject({ unchanged: scope.count, embedded: 0 });
  }
  await expectHealthy(database);
});

describe('an embedded database', () => {
  test('from the release opens, migrates and is searched', async () => {
    const folder = folderWith();
    unpackEmbedded(folder);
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
    expect(await rag.doctor()).toMatchObject({ ok: true });
  });

  test.each([
    ['17\n', /written by Postgres 17.*pg-rag export.*pg-rag import/],
    ['99\n', /written by Postgres 99.*pg-rag export.*pg-rag import/],
    ['', /damaged/],
  ])('with the version %j is refused, and left as it is', async (version, message) => {
    const folder = folderWith({ 'pgdata/PG_VERSION': version });
    await failure(() => embeddedDatabase(folder), 'CONNECTION_FAILED', message);
    expect(readdirSync(folder, { recursive: true })).toEqual(['pgdata', join('pgdata', 'PG_VERSION')]);
    expect(readFileSync(join(folder, 'pgdata/PG_VERSION'), 'utf8')).toBe(version);
  });
});

test('a program written against it compiles', async () => {
  // The fixture is inside the package, so "pg-rag" resolves through its exports to the build.
  const compiled = await node([join(root, 'node_modules/typescript/bin/tsc'), '-p', releaseFolder]);
  expect(compiled).toMatchObject({ code: 0, stdout: '' });
});

test.each(['await import', 'require'])('every entry point has its names, through %s', async (load) => {
  const entries = Object.entries<string[]>(JSON.parse(fixture('exports.json')));
  const names = entries.map(([entry]) => `Object.keys(${load}('${entry}'))`);
  const type = load === 'require' ? 'commonjs' : 'module';
  const result = await node([`--input-type=${type}`, '-e', `console.log(JSON.stringify([${names}]))`]);
  expect(result.code, result.stderr).toBe(0);
  const now = JSON.parse(result.stdout);
  for (const [at, [entry, exported]] of entries.entries()) expect(missingFrom(now[at], exported), entry).toEqual([]);
});

describe('the command', () => {
  const { flags, files, runs } = JSON.parse(fixture('command.json'));

  test('has every flag, and those that took a value still do', async () => {
    await Promise.all(
      Object.entries<string[]>(flags).map(async ([command, had]) => {
        const { stdout } = await cli([command, '--help']);
        const now = Array.from(stdout.matchAll(/^ +(?:-\w, )?(--[a-z-]+)( <)?/gm), ([, flag, value]) =>
          value ? `${flag} <value>` : flag,
        );
        expect(missingFrom(now, had), command).toEqual([]);
      }),
    );
  });

  // On the embedded database, each run would spend a second or more on starting it.
  test.skipIf(noServer)('exits with the same codes, and its JSON has every key, of the same type', async () => {
    const api = await serve(completions(() => 'Five days [1].'));
    const { url, rag } = await emptyDatabase();
    const env = { DATABASE_URL: url, OPENAI_API_KEY: 'k', OPENAI_BASE_URL: `${api.url}/v1` };
    const cwd = folderWith(files);
    for (const { args, code, output } of runs) {
      // Pending work gives the doctor a finding to print on any server.
      if (args[0] === 'doctor')
        await rag.collection('pending', { embedder: embedder(8) }).upsert([{ id: 'a', text: 'a' }], { embed: 'later' });
      const result = await cli(args, { cwd, env });
      expect(result.code, `${args.join(' ')}: ${result.stderr}`).toBe(code);
      if (output) expect(missingFrom(shapeOf(JSON.parse(result.stdout)), shapeOf(output)), args.join(' ')).toEqual([]);
    }
  });
});
