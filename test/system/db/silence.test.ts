// Networks that go silent, proxies that drop cancel requests, and certificates that cannot be verified.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { TLSSocket } from 'node:tls';
import { sql } from 'drizzle-orm';
import pg from 'pg';
import postgres from 'postgres';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { detectDatabase } from '../../../src/db/drivers/detect.js';
import { raw } from '../../../src/db/sql.js';
import { transact } from '../../../src/db/transaction.js';
import { createRag, type RagEvent } from '../../../src/index.js';
import { thresholds } from '../../../src/support/thresholds.js';
import { folderWith, root } from '../../support/commands.js';
import { articles } from '../../support/follow.js';
import { failure, noServer, quietPool, useDatabase } from '../../support/rag.js';
import { startSilentProxy } from '../../support/silent-proxy.js';
import { setThresholds } from '../../support/thresholds.js';

const context = useDatabase();
beforeAll(() => {
  const before = { ...thresholds };
  Object.assign(thresholds, { silenceMs: 800, connectMs: 800 });
  return () => void Object.assign(thresholds, before);
});

async function proxied(options = {}) {
  const proxy = await startSilentProxy(context.url, options);
  onTestFinished(proxy.close);
  return proxy;
}
const sleeping = () =>
  context.query("select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'");
const slow = (seconds: number) => ({ where: sql`(select true from pg_sleep(${seconds}))` });
async function oneDocument() {
  const docs = context.collection({});
  await docs.upsert({ id: 'a', text: 'word' });
  return docs.name;
}

describe.skipIf(noServer).each([
  ['pg', (url: string) => quietPool(url, { max: 2 })],
  ['postgres.js', (url: string) => postgres(url, { max: 2, connect_timeout: 1 })],
])('on a silent network, with %s', (_, open) => {
  async function worker() {
    const made = await articles(context);
    await made.docs.follow(made.definition);
    const [proxy, events] = [await proxied(), [] as RagEvent[]];
    const docs = createRag({ db: open(proxy.url), onEvent: (event) => events.push(event) }).collection(made.docs.name, {
      embedder: made.embedder,
    });
    await docs.catchUp();
    return { ...made, proxy, events, remote: docs };
  }

  test('catchUp ends at its signal', async () => {
    const { proxy, remote } = await worker();
    proxy.silence('all');
    expect(await remote.catchUp({ signal: AbortSignal.timeout(50) })).toMatchObject({ added: 0, remaining: 1 });
  });

  test.each(['open', 'all'] as const)('a call without a signal fails when %s connections are silent', async (which) => {
    const { proxy, remote } = await worker();
    proxy.silence(which);
    await failure(remote.count(), 'CONNECTION_FAILED', /went silent/);
  });

  test.each(['silence', 'signal'])('a rollback that gets no answer is given up at the %s', async (cause) => {
    if (cause === 'signal') setThresholds({ silenceMs: 3_600_000 });
    const [proxy, stop] = [await proxied(), new AbortController()];
    const failing = transact(detectDatabase(open(proxy.url)).driver, 'read', stop.signal, async (tx) => {
      await tx.query(raw('select'));
      proxy.silence('open');
      if (cause === 'signal') stop.abort();
      throw new Error('The work failed.');
    });
    await expect(failing).rejects.toThrow('The work failed.');
  });

  test('a statement that only takes long is left alone', async () => {
    const docs = createRag({ db: open((await proxied()).url) }).collection(await oneDocument());
    expect(await docs.count(slow(2))).toBe(1);
  });
});

test.skipIf(noServer)('a large answer on a slow link is not taken for silence', async () => {
  const docs = context.collection({});
  const text = 'word '.repeat(20_000);
  await docs.upsert({ id: 'a', text });
  const { hostname, port } = new URL(context.url);
  const link = createServer(async (client) => {
    const backend = connect(Number(port || 5432), hostname).on('error', () => {});
    client.on('error', () => {}).pipe(backend);
    for await (const data of backend) {
      for (let at = 0; at < data.length; at += 2000) {
        client.write(data.subarray(at, at + 2000));
        if (data.length > 2000) await sleep(60);
      }
    }
  }).listen(0, '127.0.0.1');
  await once(link, 'listening');
  const host = `127.0.0.1:${(link.address() as AddressInfo).port}`;
  const pool = quietPool(Object.assign(new URL(context.url), { host }).href);
  onTestFinished(() => pool.end().then(() => void link.close()));
  expect((await createRag({ db: pool }).collection(docs.name).get('a'))?.text).toBe(text);
});

describe.skipIf(noServer)('while new connections stall', () => {
  test('watch warns, the pool is freed, and the work goes on afterwards', async () => {
    const { docs, definition, embedder, add } = await articles(context);
    await docs.follow(definition);
    const [proxy, warnings, stop] = [await proxied(), [] as string[], new AbortController()];
    const rag = createRag({
      db: quietPool(proxy.url, { max: 1 }),
      onEvent: (event) => event.type === 'warning' && warnings.push(event.message),
    });
    const remote = rag.collection(docs.name, { embedder });
    await remote.catchUp();
    proxy.silence('all');
    const watching = remote.watch({ intervalMs: 10, signal: stop.signal });
    await expect.poll(() => warnings.join(), { timeout: 30_000 }).toMatch(/went silent.*no answer to a new connection/);
    proxy.heal();
    await add(1, 1);
    await expect.poll(() => docs.namespace('a').count(), { timeout: 30_000 }).toBe(1);
    stop.abort();
    await watching;
  });

  test('pg-rag mcp answers initialize', async () => {
    const proxy = await proxied();
    proxy.silence('all');
    const server = spawn(process.execPath, [join(root, 'dist/cli/main.js'), 'mcp', '--database-url', proxy.url]);
    onTestFinished(() => void server.kill('SIGKILL'));
    const params = { protocolVersion: '2025-06-18', capabilities: {}, clientInfo: { name: 'test', version: '1' } };
    server.stdin.write(`${JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'initialize', params })}\n`);
    const [reply] = await once(server.stdout, 'data');
    expect(JSON.parse(reply)).toMatchObject({ id: 1, result: { serverInfo: { name: 'pg-rag' } } });
  }, 18_000);
});

describe.skipIf(noServer)('a statement stops on the server', () => {
  test('at timeoutMs, behind a proxy that drops cancel requests', async () => {
    const docs = createRag({ db: quietPool((await proxied({ dropsCancels: true })).url) }).collection(
      await oneDocument(),
    );
    await docs.count();
    await failure(docs.search('word', { ...slow(600), timeoutMs: 300 }), 'TIMEOUT');
    await expect.poll(sleeping, { timeout: 10_000 }).toEqual([]);
  });

  test("at a stricter timeout of the server's, and the app's transaction keeps its own", async () => {
    const docs = context.rag.collection(await oneDocument());
    await context.transaction(async (tx) => {
      await tx.query("set local statement_timeout = '1h'");
      await docs.withTransaction(tx).search('word', { timeoutMs: 60_000 });
      expect((await tx.query('show statement_timeout')).rows).toEqual([{ statement_timeout: '1h' }]);
      await tx.query("set local statement_timeout = '500ms'");
      await failure(
        docs.withTransaction(tx).search('word', { ...slow(600), timeoutMs: 600_000 }),
        'TIMEOUT',
        /statement timeout/,
      );
    });
  });

  test("at a signal, through a pool that has a stream and no host, as Cloud SQL's connector makes", async () => {
    const { hostname, port, username: user, password, pathname } = new URL(context.url);
    const stream = () => {
      const socket = connect(Number(port), hostname);
      return Object.assign(socket, { connect: () => socket });
    };
    // Where a cancel request would go if it ignored the stream.
    const decoy = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
    await once(decoy, 'listening');
    const db = new pg.Pool({
      stream,
      port: (decoy.address() as AddressInfo).port,
      user,
      password,
      database: pathname.slice(1),
    }).on('error', () => {});
    onTestFinished(() => db.end().then(() => void decoy.close()));
    const stop = new AbortController();
    const searching = createRag({ db })
      .collection(await oneDocument())
      .search('word', { ...slow(600), signal: stop.signal });
    await expect.poll(sleeping, { timeout: 30_000 }).toHaveLength(1);
    stop.abort();
    await failure(searching, 'ABORTED');
    await expect.poll(sleeping, { timeout: 10_000 }).toEqual([]);
  });
});

test.skipIf(noServer)("a private certificate authority's error names the settings, and they work", async () => {
  const cwd = folderWith();
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'];
  execFileSync(
    'openssl',
    ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', 'key', '-out', 'cert', ...subject],
    { cwd, stdio: 'pipe' },
  );
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name)));
  const { hostname, port } = new URL(context.url);
  const server = createServer((plain) =>
    plain.once('data', () => {
      plain.write('S');
      const [secure, backend] = [new TLSSocket(plain, { isServer: true, key, cert }), connect(Number(port), hostname)];
      secure
        .on('error', () => backend.destroy())
        .pipe(backend.on('error', () => {}))
        .pipe(secure);
    }),
  ).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  const list = (settings: string) => {
    const host = `127.0.0.1:${(server.address() as AddressInfo).port}`;
    const rag = createRag({ db: `${Object.assign(new URL(context.url), { host })}?${settings}` });
    return rag.collections().finally(() => rag.close());
  };
  await failure(
    list('sslmode=require'),
    'CONNECTION_FAILED',
    /sslrootcert=<file>.*uselibpqcompat=true&sslmode=require/,
  );
  for (const settings of [
    `sslmode=verify-full&sslrootcert=${join(cwd, 'cert')}`,
    'uselibpqcompat=true&sslmode=require',
  ])
    expect(await list(settings)).toEqual(await context.rag.collections());
});
