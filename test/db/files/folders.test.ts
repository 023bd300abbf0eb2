import { rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadDirectory } from '../../../src/files/index.js';
import { folderWith } from '../../support/commands.js';
import { failure, recordingEmbedder, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const quiet = { onProblem: () => {} };
const filesNamed = (...paths: string[]) => Object.fromEntries(paths.map((path) => [path, `About ${path}.`]));
const storedIds = async (docs) => (await docs.list()).documents.map(({ id }) => id).sort();

async function idsIn(folder: string, options = {}) {
  const found = [];
  for await (const { id } of loadDirectory(folder, { ...quiet, ...options })) found.push(id);
  return found;
}

test('hidden files, node_modules and what .gitignore names are left out', async () => {
  const folder = folderWith({
    ...filesNamed(
      'docs/a.MD',
      'docs/.env.txt',
      'docs/node_modules/x.md',
      'docs/draft.md',
      'docs/build/b.md',
      'docs/sub/draft.md',
      'docs/sub/old.txt',
      '.git/HEAD',
    ),
    '.gitignore': 'draft.md\r\nbuild/\r\n',
    'docs/sub/.gitignore': '!draft.md\n*.txt',
  });
  expect(await idsIn(join(folder, 'docs'))).toEqual(['a.MD', 'sub/draft.md']);
  expect(await idsIn(join(folder, 'docs/build'))).toEqual(['b.md']);
});

test('globs include and exclude', async () => {
  const folder = folderWith(filesNamed('a.md', 'b.txt', 'old/c.md', 'new/d.md'));
  expect(await idsIn(folder, { include: ['*.md'], exclude: ['old'] })).toEqual(['a.md', 'new/d.md']);
  expect(await idsIn(folder, { include: ['new/**'], prefix: 'wiki' })).toEqual(['wiki/new/d.md']);
});

test('links, bad files and unsupported ones are reported, and the rest go on', async () => {
  const folder = folderWith({
    ...filesNamed('in/good.md', 'outside.md', 'in/photo.png', 'in/huge.txt'),
    'in/bad.json': '{',
  });
  symlinkSync(join(folder, 'outside.md'), join(folder, 'in/link.md'));
  symlinkSync(folder, join(folder, 'in/loop'));
  truncateSync(join(folder, 'in/huge.txt'), 2 ** 33);
  const source = loadDirectory(join(folder, 'in'), quiet);
  expect(await context.collection().upsert(source)).toMatchObject({ added: 1 });
  expect(source.problems.map(({ path, kind }) => `${kind} ${path}`)).toEqual([
    'failed bad.json',
    'failed huge.txt',
    'skipped link.md',
    'skipped loop',
    'skipped photo.png',
  ]);
  expect(source.problems[1].message).toMatch(/limit of 100 MiB/);
});

test('sync removes what was deleted, and never what merely failed or was left out', async () => {
  const folder = folderWith({
    ...filesNamed('gone.md', 'kept.txt'),
    'broken.jsonl': '{"id":"x","text":"a"}',
    'rows.csv': 'id,text\n1,a\n2,b\n',
  });
  const docs = context.collection();
  await docs.upsert([{ id: 'elsewhere', text: 'a' }]);
  await docs.sync(loadDirectory(folder, { prefix: 'p' }));
  rmSync(join(folder, 'gone.md'));
  writeFileSync(join(folder, 'broken.jsonl'), '{');
  writeFileSync(join(folder, 'rows.csv'), 'id,text\n2,b\n');
  expect(await docs.sync(loadDirectory(folder, { ...quiet, prefix: 'p', exclude: ['*.txt'] }))).toMatchObject({
    deleted: 2,
    embedded: 0,
  });
  await failure(docs.sync(loadDirectory(join(folder, 'missing'))), 'NOT_FOUND', /missing.*does not exist/);
  expect(await storedIds(docs)).toEqual(['elsewhere', 'p/broken.jsonl#x', 'p/kept.txt', 'p/rows.csv#2']);
});

test('a dry run counts what the real run does, and does none of it', async () => {
  const embedder = recordingEmbedder();
  const docs = context.collection({ embedder });
  await docs.upsert(['same', 'changed', 'gone'].map((id) => ({ id, text: id })));
  const source = [
    { id: 'same', text: 'same' },
    { id: 'changed', text: 'new text' },
    { id: 'new', text: 'new text' },
  ];
  const dry = await docs.sync(source, { dryRun: true });
  expect([embedder.texts.length, await storedIds(docs)]).toEqual([3, ['changed', 'gone', 'same']]);
  expect(dry).toEqual(await docs.sync(source));
});
