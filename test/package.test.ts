import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { buildSync } from 'esbuild';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { folderWith, node, root } from './support/commands.js';
import { mcpClient } from './support/mcp.js';

const packed = mkdtempSync(join(tmpdir(), 'pg-rag-test-'));
let tarball: string;

beforeAll(() => {
  // Packed from a copy without scripts, because packing here would rebuild dist/ under the other tests.
  const { scripts: _, ...manifest } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  for (const path of manifest.files) cpSync(join(root, path), join(packed, path), { recursive: true });
  writeFileSync(join(packed, 'package.json'), JSON.stringify(manifest));
  tarball = join(packed, execFileSync('npm', ['pack', '--silent'], { cwd: packed, encoding: 'utf8' }).trim());
});
afterAll(() => rmSync(packed, { recursive: true, force: true }));

test("the MCP SDK's client searches and fetches through the packed command", async () => {
  const cwd = folderWith({ 'notes/refunds.md': 'Refunds take five days.', 'notes/parcels.md': 'Parcels take a week.' });
  execFileSync('tar', ['-xzf', tarball], { cwd });
  const { bin, dependencies } = JSON.parse(readFileSync(join(cwd, 'package/package.json'), 'utf8'));
  // The command can load only what an install would bring.
  for (const name of [...Object.keys(dependencies), 'drizzle-orm']) {
    mkdirSync(dirname(join(cwd, 'node_modules', name)), { recursive: true });
    symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name));
  }
  const command = join(cwd, 'package', bin['pg-rag']);
  expect(await node([command, 'ingest', 'notes'], { cwd })).toMatchObject({ code: 0 });

  const { call } = await mcpClient([], { cwd, command });
  const { passages } = await call('search', { query: 'refunds', limit: 1 });
  expect(passages.map(({ id }) => id)).toEqual(['notes/refunds.md']);
  expect(await call('get', { id: passages[0].id })).toMatchObject({ text: 'Refunds take five days.' });
});

test('publint and arethetypeswrong pass on the packed package', async () => {
  const cwd = packed;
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
