import { execSync, spawn } from 'node:child_process';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { completions } from '../support/chat.js';
import { freePort } from '../support/cluster.js';
import { folderWith, root } from '../support/commands.js';
import { docx, paragraph, pdf } from '../support/documents.js';
import { serve } from '../support/http.js';
import { embeddings } from '../support/openai.js';
import { emptyDatabase, noServer } from '../support/rag.js';

const app = join(root, 'examples/nextjs');
const handbook = `# Handbook

## Refunds

Refunds take five working days, and go back to the card that paid. For a bank transfer, allow two days more.

## Returns

Goods can be returned within 30 days. We start the refund on the day that the parcel reaches our warehouse.`;

beforeAll(() => {
  for (const command of ['npm ci', 'npm run build'])
    execSync(command, {
      cwd: app,
      stdio: 'pipe',
      env: { ...process.env, NODE_ENV: undefined, NEXT_TELEMETRY_DISABLED: '1' },
    });
});

/** The production build, run from a copy of its standalone output that is far from any other node_modules. */
async function openApp(env = {}) {
  const [cwd, port] = [folderWith(), await freePort()];
  cpSync(join(app, '.next/standalone'), cwd, { recursive: true, verbatimSymlinks: true });
  cpSync(join(app, '.next/static'), join(cwd, '.next/static'), { recursive: true });
  const server = spawn(process.execPath, ['server.js'], {
    cwd,
    env: { PORT: String(port), HOSTNAME: '127.0.0.1', ...env },
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? execSync('command -v chromium', { encoding: 'utf8' }).trim(),
  });
  onTestFinished(async () => {
    server.kill('SIGKILL');
    await browser.close();
  });
  const page = await browser.newPage({ viewport: { width: 1140, height: 640 } });
  await vi.waitFor(() => page.goto(`http://127.0.0.1:${port}`, { waitUntil: 'networkidle' }), {
    timeout: 60_000,
    interval: 300,
  });
  return {
    page,
    async upload(files: Record<string, string | Buffer>) {
      await page.setInputFiles(
        '[type=file]',
        Object.entries(files).map(([name, content]) => ({
          name,
          mimeType: 'application/octet-stream',
          buffer: Buffer.from(content),
        })),
      );
      await page
        .locator('.files li:not(.working)')
        .nth(Object.keys(files).length - 1)
        .waitFor();
      return page.locator('.files li').allTextContents();
    },
    async submit(button: string, question: string) {
      await page.getByLabel('Question').fill(question);
      await page.getByRole('button', { name: button }).click();
      await page.locator('main > article').first().waitFor();
    },
    screenshot: (name: string) =>
      process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) }),
  };
}

test('with no database and no key: upload, search, and passages in place of an answer', async () => {
  const { page, upload, submit, screenshot } = await openApp();
  const markup = '<img src=x onerror="window.hacked = true"> zebra';
  const statuses = await upload({
    'handbook.md': handbook,
    'markup.txt': markup,
    'page.html': '<script>window.hacked = true</script><p>&lt;b&gt;zebra&lt;/b&gt;',
    'a.pdf': await pdf([['Okapi']]),
    'a.docx': docx(paragraph('Quagga')),
    'photo.png': 'x',
  });
  expect(statuses.map((status) => /Chunks stored: \d|not supported/.exec(status)?.[0] ?? status)).toEqual(
    [2, 1, 1, 1, 1].map((count) => `Chunks stored: ${count}`).concat('not supported'),
  );

  await submit('Search', 'zebra');
  expect((await page.locator('article p').allTextContents()).slice(0, 2).sort()).toEqual(
    ['\\<b>zebra</b>', markup].sort(),
  );
  expect([await page.locator('article img, article p b').count(), await page.evaluate('window.hacked')]).toEqual([
    0,
    undefined,
  ]);
  expect([
    await page.locator('mark').first().textContent(),
    await page.locator('article footer').first().textContent(),
  ]).toEqual(['zebra', expect.stringMatching(/score .*similarity .*BM25/)]);

  await submit('Ask', 'How long do refunds take?');
  expect([await page.locator('.notice').textContent(), await page.locator('article').first().textContent()]).toEqual([
    expect.stringContaining('No chat model'),
    expect.stringContaining('five working days'),
  ]);
  await screenshot('no-model');

  const post = async (rows: string) => {
    const file = { name: 'rows.csv', mimeType: 'text/csv', buffer: Buffer.from(rows) };
    return (await page.request.post(`${page.url()}api/documents`, { multipart: { file } })).text();
  };
  await post('text\nalpha\nbeta');
  expect(await post('text\nalpha')).toContain('"Records removed: 1"');
});

test.skipIf(noServer)('with DATABASE_URL and a key: a streamed answer whose citation opens its passage', async () => {
  const chat = completions(
    () =>
      'Refunds take five working days, or seven by bank transfer [1]. They start once your parcel reaches the warehouse [2].',
  );
  const api = await serve((request, response) =>
    (request.path.endsWith('embeddings') ? embeddings() : chat)(request, response),
  );
  const database = await emptyDatabase();
  const { page, upload, submit, screenshot } = await openApp({
    DATABASE_URL: database.url,
    OPENAI_API_KEY: 'key',
    OPENAI_BASE_URL: `${api.url}/v1`,
  });
  await upload({
    'handbook.md': handbook,
    'shipping.pdf': await pdf([['Parcels take a week to arrive, and longer in December.']]),
  });
  await submit('Ask', 'How long do refunds take?');
  const citation = page.getByRole('button', { name: 'Source 1' });
  await page.getByRole('button', { name: 'Source 2' }).waitFor();
  await screenshot('nextjs');
  await citation.click();
  expect(await page.getByRole('dialog').textContent()).toMatch(/handbook\.md.*Refunds take five working days/);
  await screenshot('citation');
  expect(await database.query('select id from rag.documents order by 1')).toEqual([
    { id: 'handbook.md' },
    { id: 'shipping.pdf' },
  ]);
});
