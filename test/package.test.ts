import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { folderWith, node, root } from './support/commands.js';

test('publint and arethetypeswrong pass on the packed package', async () => {
  // Packed from a copy without scripts, because packing here would rebuild dist/ under the other tests.
  const cwd = folderWith();
  const { scripts: _, ...manifest } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  for (const path of manifest.files) cpSync(join(root, path), join(cwd, path), { recursive: true });
  writeFileSync(join(cwd, 'package.json'), JSON.stringify(manifest));
  const tarball = execFileSync('npm', ['pack', '--silent'], { cwd, encoding: 'utf8' }).trim();
  for (const [tool, ...args] of [
    ['publint', 'run', tarball, '--strict'],
    ['attw', tarball, '--no-definitely-typed'],
  ]) {
    const { code, stdout, stderr } = await node([join(root, 'node_modules/.bin', tool), ...args], { cwd });
    expect(code, stdout + stderr).toBe(0);
  }
});

test('require() gives the same module as import', async () => {
  const script = `
    const required = require('pg-rag');
    import('pg-rag').then(async ({ RagError }) =>
      console.log(RagError === required.RagError, (await required.chunkText('a')).length, typeof require('pg-rag/files').loadFile));`;
  expect(await node(['--input-type=commonjs', '-e', script])).toMatchObject({ code: 0, stdout: 'true 1 function\n' });
});

test('bundled without its setting, the error names the line to add', async () => {
  const cwd = folderWith();
  const contents =
    "import { chunkText } from 'pg-rag'; chunkText('a').catch((error) => console.log(error.code, error.message));";
  buildSync({
    stdin: { contents, resolveDir: root },
    bundle: true,
    platform: 'node',
    outfile: join(cwd, 'app.cjs'),
    logLevel: 'error',
  });
  expect((await node(['app.cjs'], { cwd })).stdout).toMatch(
    /^DEPENDENCY_MISSING .*serverExternalPackages: \['pg-rag'\]/,
  );
});
