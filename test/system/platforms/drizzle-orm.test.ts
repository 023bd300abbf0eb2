// Needs `npm ci --prefix test/system/platforms`.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { node, root } from '../../support/commands.js';
import { emptyDatabase, noServer } from '../../support/rag.js';
import { drizzleApp } from './drizzle-app.js';
import { isInstalled } from './installed.js';

const program = readFileSync(join(import.meta.dirname, 'drizzle-program.ts'), 'utf8');
const success = { code: 0, stdout: '', stderr: '' };

describe.skipIf(!isInstalled)('an app on drizzle-orm 1.0 (needs `npm ci --prefix test/system/platforms`)', () => {
  test('type-checks against the published types', async () => {
    const compilerOptions = {
      module: 'NodeNext',
      target: 'ES2023',
      types: ['node'],
      strict: true,
      skipLibCheck: true,
      noEmit: true,
    };
    const cwd = drizzleApp('1.0', {
      'app.ts': program,
      'schema.ts': readFileSync(join(root, 'src/store/schema.ts')),
      'tsconfig.json': JSON.stringify({ compilerOptions, files: ['app.ts'] }),
    });
    expect(await node([join(root, 'node_modules/.bin/tsc')], { cwd })).toEqual(success);
  });

  test.skipIf(noServer)('filters, follows a table, joins transactions and selects from pg-rag/schema', async () => {
    const { url } = await emptyDatabase();
    const cwd = drizzleApp('1.0', { 'app.js': transformSync(program, { loader: 'ts' }).code });
    expect(await node(['app.js'], { cwd, env: { DATABASE_URL: url } })).toEqual(success);
  });
});
