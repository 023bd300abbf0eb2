// A program written against a release still compiles, and finds the names that it imports.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { node, root } from '../../support/commands.js';
import { missingFrom, releases } from '../../support/release.js';

test.each(releases)('a program written against $name compiles', async ({ folder }) => {
  // The fixture is inside the package, so "pg-rag" resolves through its exports to the build.
  const compiled = await node([join(root, 'node_modules/typescript/bin/tsc'), '-p', folder]);
  expect(compiled).toMatchObject({ code: 0, stdout: '' });
});

test.each(['await import', 'require'])('every entry point has the names of every release, through %s', async (load) => {
  const entries = releases.flatMap((release) => Object.entries<string[]>(release.json('exports.json')));
  const names = entries.map(([entry]) => `Object.keys(${load}('${entry}'))`);
  const type = load === 'require' ? 'commonjs' : 'module';
  const result = await node([`--input-type=${type}`, '-e', `console.log(JSON.stringify([${names}]))`]);
  expect(result.code, result.stderr).toBe(0);
  const now = JSON.parse(result.stdout);
  for (const [at, [entry, exported]] of entries.entries()) expect(missingFrom(now[at], exported), entry).toEqual([]);
});
