import { describe, expect, test } from 'vitest';
import { cli, folderWith } from '../../support/commands.js';
import { compatible, olderCollection, oldId } from '../../support/compatible.js';
import { countTokens } from '../../support/openai.js';
import { emptyDatabase, noServer } from '../../support/rag.js';

describe('a collection with an older recipe', () => {
  test.skipIf(noServer)('is served and moved by the command, which also records prefixes', async () => {
    const { url, baseURL, sent } = await olderCollection();
    const cwd = folderWith({ 'a.txt': 'plum' });
    const run = async (...args: string[]) => {
      const { code, stderr } = await cli(args, { cwd, env: { DATABASE_URL: url, OPENAI_BASE_URL: baseURL } });
      expect(code, stderr).toBe(0);
      return { stderr, sent: sent() };
    };
    expect(await run('search', 'one')).toEqual({ stderr: expect.stringContaining('reembed'), sent: ['one'] });
    expect((await run('reembed', '--to', oldId)).sent).toContain('search_document: apple');
    await run('reembed', '--drop', oldId);
    expect((await run('search', 'two')).sent).toEqual(['search_query: two']);
    const own = ['--embedder', 'openai:own', '--dimensions', '32', '--query-prefix', 'q? ', '--document-prefix', 'd: '];
    expect((await run('ingest', 'a.txt', '--collection', 'own', ...own)).sent).toEqual([
      expect.stringMatching(/^d: .*plum/s),
    ]);
    expect((await run('search', 'three', '--collection', 'own')).sent).toEqual(['q? three']);
  });
});

test.skipIf(noServer)("--max-input-tokens sizes a new collection's chunks", async () => {
  const [{ url, rag }, { baseURL, sent }] = [await emptyDatabase(), await compatible()];
  await rag.migrate();
  const args = ['ingest', 'a.txt', '--embedder', 'openai:own', '--dimensions', '32', '--max-input-tokens', '50'];
  const cwd = folderWith({ 'a.txt': Array.from({ length: 40 }, (_, at) => `Plum ${at} is ripe.`).join(' ') });
  expect(await cli([...args, '--base-url', baseURL], { cwd, env: { DATABASE_URL: url } })).toMatchObject({ code: 0 });
  const sizes = sent().map((text) => countTokens(text));
  expect(sizes.length).toBeGreaterThan(4);
  expect(Math.max(...sizes)).toBeLessThanOrEqual(50);
});
