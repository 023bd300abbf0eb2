import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cli, folderWith, node } from './support/commands.js';
import { serve } from './support/http.js';
import { embeddings } from './support/openai.js';
import { emptyDatabase, noServer } from './support/rag.js';

const notes = {
  'notes/refunds.md': '# Refunds\n\nRefunds take five days. \x1b[2J\u009b',
  'notes/deep/shipping.txt': 'Parcels arrive in a week.',
};

test('with no database and no key, it ingests and searches in a local folder', async () => {
  const cwd = folderWith(notes);
  const ingested = await cli(['ingest', 'notes', '--json'], { cwd });
  expect(JSON.parse(ingested.stdout)).toMatchObject({ added: 2, embedded: 2 });
  expect(ingested.stderr).toMatch(/embedded, in \.pg-rag[\s\S]*hashEmbedder, which matches spelling, not meaning/);

  expect(readFileSync(join(cwd, '.pg-rag/.gitignore'), 'utf8')).toBe('*\n');

  // The recorded embedder holds even after a key appears.
  const found = await cli(['search', 'how long do refunds take', '--json'], {
    cwd,
    env: { OPENAI_API_KEY: 'unused', OPENAI_BASE_URL: (await serve(() => {})).url },
  });
  expect(JSON.parse(found.stdout)[0]).toMatchObject({
    documentId: 'notes/refunds.md',
    text: notes['notes/refunds.md'],
  });
  const printed = await cli(['search', 'refunds', '--limit', '1'], { cwd });
  expect(printed.stdout).toMatch(/^1\. notes\/refunds\.md > Refunds/);
  for (const control of ['\x1b', '\u009b']) expect(found.stdout + printed.stdout).not.toContain(control);
});

test.skipIf(noServer)('with DATABASE_URL and a key, it uses that server and OpenAI', async () => {
  const api = await serve(embeddings());
  const options = {
    cwd: folderWith(notes),
    env: { DATABASE_URL: (await emptyDatabase()).url, OPENAI_API_KEY: 'k', OPENAI_BASE_URL: `${api.url}/v1` },
  };
  expect(await cli(['ingest', 'notes'], options)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('pg-rag migrate'),
  });
  await cli(['migrate'], options);
  expect((await cli(['ingest', 'notes', '--dimensions', '64'], options)).stderr).toContain(
    'openai:text-embedding-3-small',
  );
  expect(JSON.parse((await cli(['search', 'parcels', '--json'], options)).stdout)[0].documentId).toBe(
    'notes/deep/shipping.txt',
  );
  expect(api.requests.map(({ body }) => body.dimensions)).toEqual([64, 64]);
});

test.each([
  [['--help'], 0, /Usage: pg-rag <command>/],
  [['search', '--help'], 0, /--min-similarity/],
  [[], 2, /Give a command/],
  [['serach'], 2, /Unknown command/],
  [['search'], 2, /Give a question/],
  [['search', 'a', '--limt', '1'], 2, /--limt/],
  [['search', 'a', '--filter', '{'], 2, /--filter needs JSON/],
  [['search', 'a'], 1, /Run `pg-rag ingest` first/],
  [['ingest', 'missing'], 1, /missing/],
])('%j exits with %i', async (args, code, message) => {
  const result = await cli(args, { cwd: folderWith() });
  expect(result.code).toBe(code);
  expect(code === 0 ? result.stdout : result.stderr).toMatch(message);
});

test('importing the package, and making handles, loads no dependency that is heavy and no WebAssembly', async () => {
  const hooks = `export function resolve(name, context, next) {
    if (!/^(\\.|node:|file:|pgvector$|pg-rag$)/.test(name)) throw new Error('loaded ' + name);
    return next(name, context);
  }`;
  const script = `
    (await import('node:module')).register('data:text/javascript,' + encodeURIComponent(${JSON.stringify(hooks)}));
    globalThis.WebAssembly = undefined;
    const { createRag, hashEmbedder } = await import('pg-rag');
    createRag({ db: 'postgres://unused' }).collection('a', { embedder: hashEmbedder() }).namespace('b');
    await import('pg').catch((error) => console.log(error.message));`;
  expect(await node(['--input-type=module', '-e', script])).toMatchObject({ code: 0, stdout: 'loaded pg\n' });
});
