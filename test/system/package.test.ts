import { execFileSync } from 'node:child_process';
import { join, posix } from 'node:path';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { folderWith, node, root } from '../support/commands.js';
import { mcpClient } from '../support/mcp.js';
import { usePackage } from '../support/packed.js';

const packed = usePackage();

test("the MCP SDK's client searches and fetches through the packed command", async () => {
  const cwd = folderWith({ 'notes/refunds.md': 'Refunds take five days.', 'notes/parcels.md': 'Parcels take a week.' });
  const command = packed.install(cwd);
  expect(await node([command, 'ingest', 'notes'], { cwd })).toMatchObject({ code: 0 });

  const { call } = await mcpClient([], { cwd, command });
  const { passages } = await call('search', { query: 'refunds', limit: 1 });
  expect(passages.map(({ id }) => id)).toEqual(['notes/refunds.md']);
  expect(await call('get', { id: passages[0].id })).toMatchObject({ text: 'Refunds take five days.' });
});

const tar = (flags: string, ...paths: string[]) =>
  execFileSync('tar', [flags, packed.tarball, ...paths], { encoding: 'utf8' });

test('every link in the packed pages leads to a packed file', () => {
  const files = tar('-tzf').trim().split('\n');
  const links = files
    .filter((path) => path.endsWith('.md'))
    .flatMap((page) =>
      Array.from(
        tar('-xzOf', page).matchAll(/(?:\]\(|^\[[^\]]+\]: |(?:src|href)=")(?![a-z]+:)([^)#"\s]+)/gm),
        ([, target]) => ({
          page,
          path: posix.join(posix.dirname(page), target),
        }),
      ),
    );
  expect(links).toContainEqual({ page: 'package/README.md', path: 'package/docs/search.md' });
  expect(links.filter(({ path }) => !files.includes(path))).toEqual([]);
});

test('the packages that are bundled come with their licences', () => {
  const licences = tar('-xzOf', 'package/dist/cli/mcp-server.licenses.txt');
  expect(licences).toMatch(/^@modelcontextprotocol\/server \d/m);
  expect(licences).toMatch(/^zod [\d.]+\n\nMIT License/m);
});

test('publint and arethetypeswrong pass on the packed package', async () => {
  const { folder: cwd, tarball } = packed;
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
