// Needs `npm run test:install`, and Chromium.
import { execSync, spawn } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { completions } from '../../support/chat.js';
import { freePort } from '../../support/cluster.js';
import { folderWith, root } from '../../support/commands.js';
import { docx, paragraph, pdf } from '../../support/documents.js';
import { serve } from '../../support/http.js';
import { embeddings } from '../../support/openai.js';
import { usePackage } from '../../support/packed.js';
import { emptyDatabase, noServer } from '../../support/rag.js';

const app = join(root, 'examples/nextjs');
const handbook = `# Handbook

## Refunds

Refunds take five working days, and go back to the card that paid. For a bank transfer, allow two days more.

## Returns

Goods can be returned within 30 days. We start the refund on the day that the parcel reaches our warehouse.`;

const isMissing = !existsSync(join(app, 'node_modules'));
const packed = usePackage();
beforeAll(() => {
  packed.unpack(app);
  execSync('npm run build', {
    cwd: app,
    stdio: 'pipe',
    env: { ...process.env, NODE_ENV: undefined, NEXT_TELEMETRY_DISABLED: '1' },
  });
}, 400_000);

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

test.skipIf(isMissing)('with no database and no key: upload, search, and passages in place of an answer', async () => {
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

test.skipIf(isMissing)(
  'the search page: typing, snippets, facets, paging, the URL, the keyboard, and failures',
  async () => {
    const { page, upload } = await openApp();
    const errors: Error[] = [];
    page.on('pageerror', (error) => errors.push(error));
    const notes = Array.from({ length: 23 }, (_, at) => ({
      id: `note-${at}`,
      title: `Parcel ${at}`,
      text: `Parcel number ${at} left the warehouse.`,
      team: at < 15 ? 'north' : 'south',
      tags: at % 2 ? ['late', 2025] : ['insured'],
    }));
    const markup = '🙂 <img src=x onerror="window.hacked = true"> zebra';
    await upload({ 'handbook.md': handbook, 'markup.txt': markup, 'notes.json': JSON.stringify(notes) });
    await page.getByRole('link', { name: 'Open the search page' }).click();
    await page.waitForURL('**/search', { waitUntil: 'networkidle' });

    const box = page.getByRole('searchbox');
    const results = page.getByRole('list', { name: 'Results' });
    const titles = () => results.getByRole('link').allTextContents();
    const tick = (name: string) => page.getByRole('checkbox', { name });
    const focused = () => page.evaluate('document.activeElement.ariaLabel ?? document.activeElement.textContent');
    const shows = (search: string, total: string) =>
      expect
        .poll(
          async () => [
            new URL(page.url()).search,
            await results.getAttribute('aria-busy'),
            await page.getByRole('status').textContent(),
          ],
          { timeout: 20_000 },
        )
        .toEqual([search, 'false', total]);

    // With the clock held still, the keys come faster than the debounce however busy the machine is.
    const asked: unknown[] = [];
    page.on('request', (request) => asked.push(new URL(request.url()).searchParams.get('q')));
    await page.clock.install();
    await page.clock.pauseAt(Date.now() + 60_000);
    await page.keyboard.type('refnuds ban');
    await page.clock.resume();
    await shows('?q=refnuds+ban', '1 document');
    expect(asked.filter(Boolean)).toEqual(['refnuds ban']);
    expect(await results.locator('p mark').allTextContents()).toEqual(expect.arrayContaining(['Refunds', 'bank']));
    expect(await results.locator('p').textContent()).not.toContain('#');

    await box.fill('zebra');
    await shows('?q=zebra', '1 document');
    expect(await results.locator('p').textContent()).toBe(markup);
    expect([await results.locator('mark').allTextContents(), await page.evaluate('window.hacked')]).toEqual([
      ['zebra'],
      undefined,
    ]);

    // Paging reaches each document once.
    await box.fill('parcel');
    const seen: string[] = [];
    for (const search of ['?q=parcel', '?q=parcel&page=2', '?q=parcel&page=3']) {
      if (seen.length > 0) await page.getByRole('button', { name: 'Next' }).click();
      await shows(search, '24 documents');
      seen.push(...(await titles()));
    }
    expect(seen.toSorted()).toEqual(['Handbook', ...notes.map(({ title }) => title)].sort());
    expect(await page.getByRole('button', { name: 'Next' }).isDisabled()).toBe(true);

    // A tick returns to the first page and narrows the other facets, but not its own.
    await tick('south 8').check();
    await shows('?q=parcel&team=south', '8 documents');
    await tick('2025 4').check();
    await shows('?q=parcel&team=south&tags=2025', '4 documents');
    await tick('north 7').check();
    await shows('?q=parcel&team=south&team=north&tags=2025', '11 documents');
    await page.goBack();
    await page.reload();
    await shows('?q=parcel&team=south&tags=2025', '4 documents');
    expect([await box.inputValue(), await tick('south').isChecked()]).toEqual(['parcel', true]);
    await page.getByRole('button', { name: 'Clear filters' }).click();
    await shows('?q=parcel', '24 documents');
    await page.goBack();
    await shows('?q=parcel&team=south&tags=2025', '4 documents');

    await page.setViewportSize({ width: 360, height: 640 });
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);

    const [first, second] = await titles();
    await box.blur();
    for (const [key, expected] of [
      ['/', 'Search'],
      ['ArrowDown', first],
      ['ArrowDown', second],
      ['ArrowUp', first],
      ['Escape', 'Search'],
      ['ArrowDown', first],
    ]) {
      await page.keyboard.press(key);
      expect([key, await focused()]).toEqual([key, expected]);
    }
    await page.keyboard.press('Enter');
    expect(await page.locator('#passage').textContent()).toContain(notes.find(({ title }) => title === first).text);
    await page.goBack();
    await shows('?q=parcel&team=south&tags=2025', '4 documents');
    await box.press('Escape');
    await shows('', '');
    expect([await box.inputValue(), await titles()]).toEqual(['', []]);

    // A request that hangs is cancelled by the next.
    await page.route('**/api/search?q=slow', () => {});
    await Promise.all([page.waitForRequest('**/api/search?q=slow'), box.fill('slow')]);
    const [cancelled] = await Promise.all([page.waitForEvent('requestfailed'), box.fill('xylophone')]);
    expect(cancelled.url()).toContain('q=slow');
    await shows('?q=xylophone', '0 documents');
    expect(await page.getByRole('main').textContent()).toContain('Nothing matches “xylophone”');

    await page.route('**/api/search?q=zebra', (route) => route.abort(), { times: 1 });
    await box.fill('zebra');
    const alert = page.getByRole('main').getByRole('alert');
    expect(await alert.textContent()).toContain('The server did not answer.');
    await alert.getByRole('button', { name: 'Try again' }).click();
    await shows('?q=zebra', '1 document');

    await page.goto(`${page.url()}&page=5000`);
    expect(await alert.textContent()).toContain('offset');
    expect(errors).toEqual([]);
  },
);

test.skipIf(isMissing || noServer)(
  'with DATABASE_URL and a key: a streamed answer whose citation opens its passage',
  async () => {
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
  },
);
