// Runs the code and the commands of docs/guides/test-your-app.md, on the packed library.
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { folderWith, node, root } from '../support/commands.js';
import { blocksOf } from '../support/docs.js';
import { usePackage } from '../support/packed.js';
import { noContainers } from '../support/rag.js';

const blocks = blocksOf('docs/guides/test-your-app.md');
const packed = usePackage();

async function runCommandFor(name: string) {
  const cwd = folderWith(Object.fromEntries(blocks.flatMap(({ file, code }) => (file ? [[file, code]] : []))));
  packed.install(cwd, ['vitest', '@testcontainers/postgresql']);
  const { code } = blocks.find(({ language, code }) => language === 'sh' && code.includes(name))!;
  const env = { VITEST_MAIN: join(root, 'node_modules/vitest/vitest.mjs'), NO_COLOR: '1' };
  const npx = 'npx() { [ "$1" = vitest ] && shift && node "$VITEST_MAIN" "$@"; }';
  return node(['-ec', `${npx}\n${code}`], { binary: 'bash', cwd, env });
}

describe('the guide to testing an app', () => {
  test('passes on PGlite', async () => {
    expect(await runCommandFor('pglite.test')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/Tests +3 passed \(3\)/),
    });
  });

  test.skipIf(noContainers)('passes on Testcontainers', async () => {
    expect(await runCommandFor('postgres.test')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/Tests +2 passed \(2\)/),
    });
  });
});
