import { execSync } from 'node:child_process';
import { chmodSync, cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { posix } from 'node:path';

rmSync('dist', { recursive: true, force: true });
execSync('tsc', { stdio: 'inherit' });
chmodSync('dist/cli/main.js', 0o755);
await import('./adapt-schema-types.mjs');
await import('./bundle-mcp.mjs');

// Node can require() an ES module, so CommonJS needs no second copy of the code: only types that TypeScript takes for
// CommonJS, and a file for each entry point that passes the module on.
cpSync('dist', 'dist-types', { recursive: true, filter: (path) => !path.endsWith('.js') });
cpSync('dist-types', 'dist/cjs', { recursive: true });
rmSync('dist-types', { recursive: true });
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
for (const entry of Object.values(JSON.parse(readFileSync('package.json', 'utf8')).exports)) {
  if (!entry.require) continue;
  const module = posix.relative(posix.dirname(entry.require), entry.default);
  writeFileSync(entry.require, `module.exports = require('${module}');\n`);
}

await import('./write-migration-folders.mjs');
