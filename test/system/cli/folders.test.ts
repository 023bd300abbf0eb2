import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { cli, folderWith } from '../../support/commands.js';
import { noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();

const filesNamed = (...paths: string[]) => Object.fromEntries(paths.map((path) => [path, `About ${path}.`]));
const storedIds = async (docs) => (await docs.list()).documents.map(({ id }) => id).sort();

describe.skipIf(noServer)('the command', () => {
  function commandFor(cwd: string) {
    const docs = context.collection({});
    const ingest = async (args: string[], from = '.') => {
      const { code, stdout } = await cli(
        ['ingest', ...args, '--json', '--collection', docs.name, '--database-url', context.url],
        { cwd: join(cwd, from) },
      );
      return { code, ...JSON.parse(stdout) };
    };
    return { docs, ingest };
  }

  test('--prune touches one folder only, from wherever it is run', async () => {
    const cwd = folderWith({ ...filesNamed('docs/a.md', 'docs/b.md', 'docs-old/a.md'), 'docs/c.json': '{"text":"c"}' });
    const { docs, ingest } = commandFor(cwd);
    await ingest(['docs', 'docs-old']);
    for (const path of ['docs/b.md', 'docs-old/a.md']) rmSync(join(cwd, path));
    writeFileSync(join(cwd, 'docs/c.json'), '{');
    expect(await ingest(['docs', '--prune', '--dry-run'])).toMatchObject({ deleted: 1, dryRun: true });
    expect(await ingest(['.', '--prune'], 'docs')).toMatchObject({
      code: 1,
      added: 0,
      unchanged: 1,
      deleted: 1,
      problems: [{ path: 'docs/c.json' }],
    });
    expect(await storedIds(docs)).toEqual(['docs-old/a.md', 'docs/a.md', 'docs/c.json#1']);
  });

  test("two folders of the same name do not take each other's ids", async () => {
    const { docs, ingest } = commandFor(folderWith(filesNamed('one/docs/a.md', 'two/docs/a.md')));
    for (const from of ['one', 'two', 'one', 'two'])
      expect(await ingest(['docs', '--prune'], from)).toMatchObject({ updated: 0, deleted: 0 });
    expect(await storedIds(docs)).toEqual(['docs/a.md', 'two/docs/a.md']);
  });
});

test('--dry-run makes no embedded database', async () => {
  const cwd = folderWith(filesNamed('a.md'));
  expect((await cli(['ingest', 'a.md', '--dry-run'], { cwd })).stdout).toMatch(
    /^Dry run: 1 added.*1 chunk \(\d+ tokens\) to embed/,
  );
  expect(existsSync(join(cwd, '.pg-rag'))).toBe(false);
});
