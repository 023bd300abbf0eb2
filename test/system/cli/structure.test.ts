import { describe, expect, test } from 'vitest';
import { cli, folderWith } from '../../support/commands.js';
import { mcpClient } from '../../support/mcp.js';
import { noServer, useDatabase } from '../../support/rag.js';
import { table, tableHeader } from '../../support/structure.js';

const context = useDatabase();

describe('a row from the middle of a long table', () => {
  test.skipIf(noServer)('has them in the command and in MCP', async () => {
    await context.rag.collection('default').upsert(table);
    const options = { cwd: folderWith(), env: { DATABASE_URL: context.url } };
    expect((await cli(['search', 'gasket'], options)).stdout).toContain(`\n   ${tableHeader}\n`);
    const { call } = await mcpClient([], options);
    expect((await call('search', { query: 'gasket' })).passages[0]).toMatchObject({ tableHeader });
  });
});

test.skipIf(noServer)('the summary of ingest counts skipped files, and says what to do', async () => {
  const cwd = folderWith({ 'in/a.dwg': 'x', 'in/b.DWG': 'x', 'in/c.psd': 'x' });
  const run = (...flags: string[]) =>
    cli(['ingest', 'in', '--collection', 'skipped', ...flags], { cwd, env: { DATABASE_URL: context.url } });
  expect((await run()).stdout).toMatch(
    /^0 added.* 3 files skipped\.\nNot supported: 2 \.dwg, 1 \.psd\. Convert .*--exclude/,
  );
  expect(JSON.parse((await run('--json')).stdout)).toMatchObject({ added: 0, skipped: 3, failed: 0 });
});
