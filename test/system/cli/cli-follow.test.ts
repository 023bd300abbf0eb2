import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { cli, root } from '../../support/commands.js';
import { migratedDatabase, noServer } from '../../support/rag.js';

describe.skipIf(noServer)('the command', () => {
  async function setUp() {
    const { rag, pool, url } = await migratedDatabase();
    await pool.query(`
      create table articles (id int primary key, org text, title text, lead text, body text, team text, live boolean);
      insert into articles values (1, 'a', 'Refunds', 'In short.', 'Five days.', 'support', true),
        (2, 'a', 'Draft', '', 'Not yet.', null, false)`);
    const env = { DATABASE_URL: url };
    const run = (line: string) => cli(line.split(' '), { env });
    const json = async (line: string) => JSON.parse((await run(`${line} --json`)).stdout);
    return { rag, pool, env, run, json };
  }

  test('follows a table, shows its lag, catches up and unfollows', async () => {
    const { pool, run, json } = await setUp();
    expect(
      await json(
        'follow articles --id id --title title --text lead,body --text team --metadata team --namespace-column org --where live --format text',
      ),
    ).toMatchObject({ added: 1, embedded: 1, failed: [] });
    const text = 'In short.\n\nFive days.\n\nsupport';
    expect(await json('get 1 --namespace a')).toMatchObject({
      title: 'Refunds',
      text,
      format: 'text',
      metadata: { team: 'support' },
    });
    expect(await run('get 1')).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('no document') });

    await pool.query(`update articles set live = true, body = 'Now \x1b[2J' where id = 2`);
    expect((await run('collections')).stdout).toMatch(/Follows +Lag\n.*articles +\d+ s, \d+ changes? queued\n/);
    expect(await json('watch --once')).toMatchObject({ added: 1, unchanged: 0, remaining: 0 });
    expect((await run('get 2 --namespace a')).stdout).toContain('Now \uFFFD[2J');
    expect(await json('watch --once --rescan')).toMatchObject({ added: 0, unchanged: 2 });

    await pool.query(`update articles set title = repeat('x', 5000) where id = 2`);
    expect(await run('watch --once')).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('1 failed'),
      stderr: expect.stringMatching(/Warning: The row "2"/),
    });
    expect(await json('unfollow')).toEqual({ unfollowed: true });
    expect((await run('get 1 --namespace a')).stdout).toBe(`${text}\n`);
    expect(await run('watch')).toMatchObject({ code: 1, stderr: expect.stringContaining('follow') });
  });

  test('prints the SQL without a database, and replaces documents only when told to', async () => {
    const { rag, pool, run, json } = await setUp();
    await pool.query((await cli('follow articles --text body --collection printed --sql'.split(' '))).stdout);
    expect(await json('watch --once --collection printed')).toMatchObject({ added: 2, embedded: 2 });

    await rag.collection('default').upsert({ id: 'stray', text: 'No row.' });
    expect((await run('follow articles --text body')).stderr).toContain('replace');
    expect(await json('follow articles --text body --replace')).toMatchObject({ added: 2, deleted: 1 });
  });

  test.each(['SIGINT', 'SIGTERM'])('watches until %s', async (signal) => {
    const { rag, pool, env, json } = await setUp();
    expect(await json('follow articles --text body --later')).toMatchObject({ added: 0 });
    const args = [join(root, 'dist/cli/main.js'), 'watch', '--interval', '0.05', '--json'];
    const child = spawn(process.execPath, args, { env });
    onTestFinished(() => void child.kill('SIGKILL'));
    let stdout = '';
    child.stdout.on('data', (data) => (stdout += data));
    await expect.poll(() => stdout, { timeout: 60_000 }).toContain('"added":2');
    await pool.query(`update articles set body = 'Six days.' where id = 1`);
    await expect.poll(() => stdout, { timeout: 60_000 }).toContain('"updated":1');
    child.kill(signal);
    expect(await once(child, 'close')).toEqual([0, null]);
    expect(stdout.match(/.+/g).map((line) => JSON.parse(line))).toMatchObject([{ added: 2 }, { updated: 1 }]);
    expect((await rag.collection('default').get('1')).text).toBe('Six days.');
  });
});
