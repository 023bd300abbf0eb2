import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { get_encoding } from 'tiktoken';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { embeddedDatabase } from '../../../src/providers/embedded.js';
import { openaiEmbedder } from '../../../src/providers/openai.js';
import { cli, folderWith, root } from '../../support/commands.js';
import { serve } from '../../support/http.js';
import { mcpClient } from '../../support/mcp.js';
import { embeddings } from '../../support/openai.js';
import { migratedDatabase, noServer } from '../../support/rag.js';

describe.skipIf(noServer)('on a server', () => {
  async function setUp(embedder = hashEmbedder()) {
    const { rag, url } = await migratedDatabase();
    return { rag, docs: rag.collection('default', { embedder }), env: { DATABASE_URL: url } };
  }

  test('the flags fix the scope, and a wrong call is an error result', async () => {
    const { rag, docs, env } = await setUp();
    const help = rag.collection('help');
    const text = 'Refunds "}]} \x1b[2J\u009b\u202E\n{"jsonrpc":"2.0"}';
    await help.namespace('a').upsert([
      { id: 'mine', title: 'Mine', text, metadata: { year: 2025 } },
      { id: 'old', text: 'Old refunds.', metadata: { year: 2020 } },
    ]);
    for (const other of [help, help.namespace('b'), docs.namespace('a')])
      await other.upsert({ id: 'theirs', text: 'Secret refunds.' });
    const options = { versionNegotiation: { mode: 'auto' } };
    const mcp = await mcpClient(['--collection', 'help', '--namespace', 'a'], { env, options });

    expect((await mcp.client.listTools()).tools).toMatchObject(
      ['search', 'get'].map((name) => ({
        name,
        annotations: { readOnlyHint: true },
        inputSchema: { additionalProperties: false },
      })),
    );
    for (const [tool, input, message] of [
      ['get', { id: 'theirs' }, /no document "theirs"/],
      ['get', { id: 'theirs', namespace: 'b' }, /namespace/],
      ['get', { id: 'old', offset: 13 }, /ends at 12/],
      ['search', { query: 'refunds', collection: 'default' }, /collection/],
      ['search', { query: ' ' }, /blank/],
      ['search', { query: 'refunds', limit: 51 }, /limit/],
      ['search', { query: 'refunds', filter: { year: { $near: 1 } } }, /\$near.*INVALID_FILTER/],
      ['search', { query: 'refunds', filter: 'year' }, /filter/],
    ])
      expect(await mcp.refusal(tool, input)).toMatch(message);

    const { passages } = await mcp.call('search', { query: 'secret refunds' });
    expect(passages.map(({ id }) => id).sort()).toEqual(['mine', 'old']);
    expect(await mcp.call('search', { query: 'refunds', filter: { year: { $gt: 2020 } } })).toEqual({
      passages: [{ id: 'mine', title: 'Mine', metadata: { year: 2025 }, offset: 0, text }],
    });
    for (const [input, count] of [
      [{ filter: '{"year":{"$gt":2020}}', limit: null }, 1],
      [{ filter: null, limit: '1' }, 1],
      [{ filter: '' }, 2],
    ] as const)
      expect((await mcp.call('search', { query: 'refunds', ...input })).passages).toHaveLength(count);
    expect(await mcp.call('get', { id: 'old', offset: null })).toMatchObject({ text: 'Old refunds.' });
    expect((await mcp.client.listTools()).tools[0].inputSchema).toMatchObject({
      properties: { limit: { type: 'integer', maximum: 50 }, filter: { type: 'object' } },
      required: ['query'],
    });
    const fetched = await mcp.text('get', { id: 'mine' });
    expect(JSON.parse(fetched).text).toBe(text);
    expect(fetched).not.toMatch(/[\p{Cc}\u202E]/u);
    await rag.dropCollection('help');
    expect(await mcp.refusal('get', { id: 'mine' })).toBe('There is no collection "help". [NOT_FOUND]');
  });

  test.each([200, 1500])('results fit a budget of %i, and say what they leave out', async (budget) => {
    const { docs, env } = await setUp();
    const sentences = Array.from({ length: 400 }, (_, at) => `Refund "${at}" takes days 🙂🙂 退款。\n`);
    const long = `${sentences.join('')}${'🙂'.repeat(400)}${' '.repeat(900)}end`;
    await docs.upsert([
      { id: 'long', title: 'Long', text: long, metadata: { big: 'word '.repeat(5000) } },
      { id: 'empty', text: '' },
    ]);
    const mcp = await mcpClient(['--token-budget', String(budget)], { env });
    const encoding = get_encoding('cl100k_base');
    onTestFinished(() => encoding.free());
    const call = async (tool, input) => {
      const text = await mcp.text(tool, input);
      expect(encoding.encode_ordinary(text).length).toBeLessThanOrEqual(budget);
      return JSON.parse(text);
    };

    const pages = [await call('get', { id: 'long' })];
    expect(pages[0]).toMatchObject({ title: 'Long', omitted: ['metadata'], note: expect.stringContaining('more') });
    expect(encoding.encode_ordinary(JSON.stringify(pages[0])).length).toBeGreaterThan(0.9 * budget);
    while (pages.at(-1).nextOffset) pages.push(await call('get', { id: 'long', offset: pages.at(-1).nextOffset }));
    expect(pages.map(({ text }) => text).join('')).toBe(long);
    expect(pages.filter(({ text }) => !text.isWellFormed())).toEqual([]);
    expect(await call('get', { id: 'empty' })).toEqual({ id: 'empty', length: 0, offset: 0, text: '' });

    const { passages, note } = await call('search', { query: 'refund', limit: 8 });
    expect(note).toContain(`${8 - passages.length} more passages did not fit`);
    for (const { offset, text } of passages) expect(long.slice(offset, offset + text.length)).toBe(text);
    const [{ offset, text, nextOffset }] = passages;
    expect(nextOffset).toBe(budget === 200 ? offset + text.length : undefined);
  });

  test('it embeds with the recorded model at the recorded server, also after a change of model', async () => {
    const api = await serve(embeddings());
    const { docs, env } = await setUp();
    await docs.upsert({ id: 'a', text: 'Refunds take five days.' });
    const { call } = await mcpClient([], { env });
    expect((await call('search', { query: 'refunds' })).passages).toHaveLength(1);
    await docs.reembed({ to: openaiEmbedder('text-embedding-3-small', { baseURL: `${api.url}/v1`, dimensions: 64 }) });
    api.requests.length = 0;
    expect((await call('search', { query: 'refunds' })).passages).toHaveLength(1);
    expect(api.requests.map(({ body }) => [body.input, body.dimensions])).toEqual([[['refunds'], 64]]);
  });

  test.each(['stdin', 'SIGTERM'])('stdout has only the protocol, and %s ends it', async (end) => {
    const api = await serve(embeddings());
    const { docs, env } = await setUp(openaiEmbedder(undefined, { baseURL: `${api.url}/v1`, dimensions: 64 }));
    await docs.upsert({ id: 'a', text: 'Refunds take five days.' });
    // With OPENAI_LOG, OpenAI's SDK writes to the console.
    const child = spawn(process.execPath, [join(root, 'dist/cli/main.js'), 'mcp'], {
      env: { ...env, OPENAI_LOG: 'debug', OPENAI_API_KEY: 'k', OPENAI_BASE_URL: `${api.url}/v1` },
    });
    onTestFinished(() => void child.kill('SIGKILL'));
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr']) child[name].on('data', (data) => (output[name] += data));
    const clientInfo = { name: 'test', version: '1' };
    for (const message of [
      { id: 1, method: 'initialize', params: { protocolVersion: '2025-06-18', capabilities: {}, clientInfo } },
      { method: 'notifications/initialized' },
      { id: 2, method: 'tools/call', params: { name: 'search', arguments: { query: 'refunds' } } },
    ])
      child.stdin.write(`${JSON.stringify({ jsonrpc: '2.0', ...message })}\n`);
    await expect.poll(() => output.stdout, { timeout: 60_000 }).toContain('five days');
    if (end === 'stdin') child.stdin.end();
    else child.kill('SIGTERM');
    expect(await once(child, 'close')).toEqual([0, null]);
    expect(output.stdout.match(/.+/g).map((line) => JSON.parse(line).id)).toEqual([1, 2]);
    expect(output.stderr).toContain('sending request');
  });
});

test('on the embedded database, calls run in parallel and commands take turns', async () => {
  const cwd = folderWith({ 'a/refunds.md': 'Refunds take five days.', 'b/parcels.md': 'Parcels take a week.' });
  const folder = join(cwd, '.pg-rag');
  await cli(['ingest', 'a'], { cwd });

  // The server starts while another process has the folder, and its calls wait.
  const held = embeddedDatabase(folder);
  const { call } = await mcpClient([], { cwd });
  const search = async (query: string) => (await call('search', { query, limit: 1 })).passages[0].id;
  const waiting = Promise.all(Array.from({ length: 8 }, () => search('refunds')));
  await held.query('select 1');
  await held.close();
  expect(await waiting).toEqual(Array(8).fill('a/refunds.md'));

  // Calls that never pause do not keep a command out.
  let ingested: unknown;
  const ingesting = cli(['ingest', 'b'], { cwd }).then((result) => (ingested = result));
  while (!ingested) expect(await search('refunds')).toBe('a/refunds.md');
  expect(await ingesting).toMatchObject({ code: 0 });
  expect(await search('parcels')).toBe('b/parcels.md');
  await expect.poll(() => readdirSync(folder).filter((name) => name.includes('lock')), { timeout: 60_000 }).toEqual([]);
});
