import { cpSync, existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, expect, test } from 'vitest';
import { createRag } from '../../src/index.js';
import { cli, node, root } from '../support/commands.js';
import { blocksOf, read } from '../support/docs.js';

const pages = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(join(root, 'docs'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const typeScriptOf = (page: string) => blocksOf(page).filter(({ language }) => language === 'ts');

// Inside the package, so that "pg-rag" resolves through its exports.
const folder = join(root, '.docs-check');
afterEach(() => rmSync(folder, { recursive: true, force: true }));

function save(name: string, text: string) {
  mkdirSync(dirname(join(folder, name)), { recursive: true });
  writeFileSync(join(folder, name), text);
}

// The names that docs/interface.md sets up.
const assumed = `
declare const pool: import('pg').Pool;
declare const rag: import('pg-rag').Rag;
declare const embedder: import('pg-rag').Embedder;
declare const docs: import('pg-rag').Collection<{ team?: string; year?: number }>;`;

test('every TypeScript block compiles against the built package, and wrong filters do not', async () => {
  // Each page gets a folder, so that the files of a guide can import each other.
  const blocks = pages.flatMap((page) =>
    typeScriptOf(page).map(({ file, code }, at) => [
      `${page.replace(/\W/g, '-')}/${file ?? `${at}.ts`}`,
      `${code}\nexport {};`,
    ]),
  );
  const compilerOptions = {
    module: 'NodeNext',
    target: 'ES2023',
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    types: ['node'],
  };
  for (const [name, text] of [
    ...blocks,
    ['assumed.d.ts', assumed],
    ['tsconfig.json', JSON.stringify({ compilerOptions })],
  ])
    save(name, text);
  cpSync(join(root, 'test/types'), folder, { recursive: true });
  expect(blocks.length).toBeGreaterThan(25);
  expect(blocks.map(([name]) => name)).toContain('docs-guides-go-to-production-md/app.mts');
  expect(await node([join(root, 'node_modules/typescript/bin/tsc'), '-p', folder])).toMatchObject({
    code: 0,
    stdout: '',
  });
});

test("the README's example runs", async () => {
  expect(await node(['--input-type=module', '-e', typeScriptOf('README.md')[0].code])).toMatchObject({
    code: 0,
    stdout: 'Refunds take five working days.\n',
  });
});

test('the guide to searching a folder prints what it shows', async () => {
  // The built package stands in for the one that the reader installs.
  const commands = `npm() { :; }
    npx() { if [ "$1" = tsx ]; then node --import tsx "$2"; else node "$MAIN" "\${@:2}"; fi; }`;
  const env = { MAIN: join(root, 'dist/cli/main.js'), NO_COLOR: '1' };
  const [shown, printed] = [[], []];
  mkdirSync(folder, { recursive: true });
  for (const { file, language, code } of blocksOf('docs/guides/search-a-folder.md')) {
    if (file) save(file, code);
    if (language === 'text') shown.push(code.trim());
    if (language !== 'sh') continue;
    const result = await node(['-ec', `${commands}\n${code}`], { binary: 'bash', cwd: folder, env });
    expect(result).toMatchObject({ code: 0 });
    if (result.stdout) printed.push(result.stdout.trim());
  }
  expect(shown).not.toEqual([]);
  expect(printed).toEqual(shown);
});

test('every link leads to a file, and to a heading in it', () => {
  const anchors = (path: string) =>
    Array.from(read(path).matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap((page) =>
    Array.from(read(page).matchAll(/\]\(([^)#]*)(?:#([^)]+))?\)/g)).flatMap(([link, file, anchor]) => {
      const path = file ? join(dirname(page), file) : page;
      return existsSync(join(root, path)) && (!anchor || anchors(path).includes(anchor)) ? [] : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test('the reference pages name every code, command, export and method', async () => {
  const missingFrom = (page: string, names: string[]) =>
    names.length > 0 ? names.filter((name) => !read(page).includes(`\`${name}`)) : ['no names'];
  const codesIn = (path: string) => read(path).match(/(?<=\| ')[A-Z_]{4,}(?=')/g) ?? [];
  const entries = Object.values<{ default?: string }>(JSON.parse(read('package.json')).exports).flatMap(
    (entry) => entry.default ?? [],
  );
  const exported = (await Promise.all(entries.map((path) => import(join(root, path))))).flatMap(Object.keys);
  const rag = createRag({ db: 'postgres://unused' });
  const docs = rag.collection('a');
  const methods = [rag, docs, docs.index, docs.queryLog].flatMap((one) =>
    Object.getOwnPropertyNames(Object.getPrototypeOf(one)).slice(1),
  );
  expect([
    ...missingFrom('docs/errors.md', codesIn('src/errors.ts')),
    ...missingFrom('docs/operations.md', [...codesIn('src/quality/findings.ts'), ...codesIn('src/events.ts')]),
    ...missingFrom('docs/command.md', (await cli(['--help'])).stdout.match(/(?<=^ {2})[a-z]+/gm) ?? []),
    ...missingFrom('docs/interface.md', [...exported, ...methods]),
  ]).toEqual([]);
});
