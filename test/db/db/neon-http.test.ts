import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/neon-http';
import { describe, expect, test, vi } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { neonHttpClient } from '../../support/neon-http.js';
import { failure, ids, migratedDatabase, noServer, recordingEmbedder } from '../../support/rag.js';
import { appRole } from '../../support/roles.js';
import { smallIndexes, useThresholds } from '../../support/thresholds.js';

const embedder = hashEmbedder({ dimensions: 32 });
useThresholds(smallIndexes);

describe.skipIf(noServer)("Neon's HTTP driver", () => {
  test('row security and index settings hold in every request, and stay in none', async () => {
    const owner = await migratedDatabase();
    const written = owner.rag.collection('docs', { embedder });
    await written
      .namespace('a')
      .upsert(Array.from({ length: 250 }, (_, at) => ({ id: `a${at}`, text: `word n${at}` })));
    await written.namespace('b').upsert({ id: 'b', text: 'word' });
    await written.index.ensure();
    await owner.rag.setRowSecurity(true);
    const { client, pool, requests } = await neonHttpClient((await appRole(owner.url)).options.connectionString!);
    const docs = createRag({ db: client }).collection('docs', { embedder });

    const { vector, hits } = await docs.namespace('a').explain('word n7', { efSearch: 77, alpha: 0.2 });
    expect([
      vector!.settings['hnsw.ef_search'],
      vector!.indexes.some((name) => /^embeddings_\d/.test(name)),
      hits[0].documentId,
    ]).toEqual([77, true, 'a7']);
    const seesOnlyB = sql`(select count(*) from rag.documents) = 1 and current_setting('enable_seqscan') = 'off'`;
    requests.length = 0;
    expect(ids(await docs.namespace('b').search('word', { where: seesOnlyB }))).toEqual(['b']);
    expect(requests.length).toBeLessThanOrEqual(3);
    const left = "select count(*)::int as rows, current_setting('enable_seqscan') as seqscan from rag.documents";
    expect((await pool.query(left)).rows).toEqual([{ rows: 0, seqscan: 'on' }]);
  });

  test('a write is refused with the ways out, before the embedder is paid', async () => {
    const owner = await migratedDatabase();
    const recording = recordingEmbedder();
    await owner.query('create table posts (id int primary key, body text)');
    await owner.rag.collection('docs', { embedder: recording }).upsert({ id: 'a', text: 'word' }, { embed: 'later' });
    const events = [];
    const rag = createRag({ db: (await neonHttpClient(owner.url)).client, onEvent: (event) => events.push(event) });
    const docs = rag.collection('docs', { embedder: recording });
    const writes = [
      () => docs.upsert({ id: 'b', text: 'other' }),
      () => docs.sync([]),
      () => docs.delete({ ids: ['a'] }),
      () => docs.clear(),
      () => docs.embedPending(),
      () => docs.index.ensure({ type: 'hnsw' }),
      () => docs.reembed({ to: embedder }),
      () => docs.reconfigure({ language: 'german' }),
      () => rag.collection('posts').follow({ table: 'posts', id: 'id', text: 'body' }),
      () => rag.dropCollection('docs'),
      () => rag.migrate(),
      () => rag.doctor({ repair: true }),
    ];
    for (const write of writes) await failure(write, 'UNSUPPORTED_DRIVER', /follows.*neon-serverless/);
    expect([recording.texts, await docs.count()]).toEqual([[], 1]);

    expect(ids(await rag.collection('docs', { queryLog: true }).search('word'))).toEqual(['a']);
    expect(events.filter(({ type }) => type === 'warning')).toMatchObject([{ code: 'LOG_FAILED' }]);
  });

  test("the app's own writes over HTTP reach a collection that follows the table", async () => {
    const owner = await migratedDatabase();
    await owner.query('create table posts (id int primary key, body text)');
    const worker = owner.rag.collection('posts', { embedder });
    await worker.follow({ table: 'posts', id: 'id', text: 'body' });
    const { client } = await neonHttpClient(owner.url);
    const docs = createRag({ db: client }).collection('posts', { embedder });
    await client`insert into posts values (1, 'apple'), (2, 'apple pie')`;
    await worker.catchUp();
    await client`delete from posts where id = 1`;
    expect(ids(await docs.search('apple'))).toEqual(['2']);
  });

  test('a change by another process between any two requests gives one version of a document', async () => {
    const owner = await migratedDatabase();
    const written = owner.rag.collection('docs', { embedder });
    const version = (n: number) => ({ id: 'a', text: `# One\n\nword v${n}\n\n# Two\n\nword again v${n}` });
    const { client } = await neonHttpClient(owner.url);
    let [left, n] = [0, 0];
    const interrupted = Object.assign((...all) => client(...all), {
      query: client.query,
      async transaction(...all) {
        if (--left === 0) await written.upsert(version(++n));
        return client.transaction(...all);
      },
    });
    await written.upsert(version(0));
    const docs = createRag({ db: interrupted }).collection('docs', { embedder });
    await docs.count();
    for (const at of [1, 2, 3]) {
      left = at;
      expect((await docs.search('word')).map(({ text }) => text.split(' ').at(-1))).toEqual([`v${at}`, `v${at}`]);
    }

    await owner.rag.collection('next', { embedder }).upsert({ id: 'swapped', text: 'word' });
    await owner.rag.swapCollections('docs', 'next');
    expect(ids(await docs.search('word'))).toEqual(['swapped']);
  });

  test('a timeout stops the statement, errors keep their kind, and a token is sent or refused', async () => {
    const owner = await migratedDatabase();
    await owner.rag.collection('docs').upsert({ id: 'a', text: 'word' });
    const { client, requests, next } = await neonHttpClient(owner.url, { authToken: 'token' });
    await failure(() => createRag({ db: drizzle({ client }).$withAuth('other') }), 'UNSUPPORTED_DRIVER', /authToken/);
    const docs = createRag({ db: drizzle({ client }) }).collection('docs');
    await failure(docs.search('word', { where: sql`pg_sleep(20) is not null`, timeoutMs: 300 }), 'TIMEOUT');
    const sleeping = "select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'";
    await vi.waitFor(async () => expect(await owner.query(sleeping)).toEqual([]), 5000);
    await failure(docs.search('word', { where: sql`no_such_column` }), 'DATABASE_ERROR', /no_such_column/);
    next.push((_, response) => response.writeHead(507).end('response is too large'));
    await failure(docs.count(), 'CONNECTION_FAILED', /too large/);
    expect(new Set(requests.map(({ headers }) => headers.authorization))).toEqual(new Set(['Bearer token']));
  });
});
