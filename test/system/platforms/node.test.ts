// Needs `npm ci --prefix test/system/platforms`.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { folderWith, node, root } from '../../support/commands.js';
import { usePackage } from '../../support/packed.js';
import { emptyDatabase, noServer } from '../../support/rag.js';

const newest = join(import.meta.dirname, 'node_modules/.bin/node');
const entries = Object.keys(JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).exports)
  .filter((path) => path !== './package.json')
  .map((path) => `pg-rag${path.slice(1)}`);

const files = {
  'notes/refunds.md': '# Refunds\n\nRefunds take five days.',
  'notes/parcels.html': '<p>Parcels take a week.</p>',
  'entries.cjs': `
    const names = ${JSON.stringify(entries)};
    const required = names.map((name) => Object.keys(require(name)));
    (async () => {
      for (const [at, name] of names.entries()) {
        const imported = Object.keys(await import(name));
        if (imported.length > 0 && imported.every((key) => required[at].includes(key))) console.log(name);
      }
    })();`,
  'app.mjs': `
    import { createRag, hashEmbedder } from 'pg-rag';
    const rag = createRag({ db: process.env.DATABASE_URL });
    const docs = rag.collection('app', { embedder: hashEmbedder() });
    await docs.upsert([{ id: 'a', text: 'Refunds take five days.' }, { id: 'b', text: 'Parcels take a week.' }]);
    console.log((await docs.search('parcels', { mode: 'hybrid', limit: 1 }))[0].text);
    await rag.close();`,
};

describe.skipIf(noServer)('the packed package', () => {
  const packed = usePackage();

  test.for([
    ['the Node that runs the tests', process.execPath],
    ['the newest Node', newest],
  ])('works without a warning on %s', async ([, binary], { skip }) => {
    skip(!existsSync(binary), 'run npm ci --prefix test/system/platforms');
    const cwd = folderWith(files);
    const command = packed.install(cwd, ['ai', '@langchain/core']);
    const { url } = await emptyDatabase();
    const run = async (...args: string[]) => {
      const { code, stdout, stderr } = await node(['--pending-deprecation', '--trace-warnings', ...args], {
        cwd,
        binary,
        env: { DATABASE_URL: url, NODE_NO_WARNINGS: undefined },
      });
      expect(code, stderr).toBe(0);
      expect(stderr).not.toMatch(/^\(node:\d+\)/m);
      return stdout;
    };

    const [loaded] = await Promise.all([run('entries.cjs'), run(command, 'migrate')]);
    expect(loaded.trim().split('\n')).toEqual(entries);
    const [printed] = await Promise.all([run('app.mjs'), run(command, 'ingest', 'notes')]);
    expect(printed).toBe('Parcels take a week.\n');
    expect(await run(command, 'search', 'refunds')).toContain('notes/refunds.md');
  });
});
