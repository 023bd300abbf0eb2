// Bundles the MCP SDK and zod into the one file that uses them, since installing them whole takes about 20 MB.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { build } from 'esbuild';

const file = resolve('dist/cli/mcp-server.js');
const { metafile } = await build({
  entryPoints: [file],
  outfile: file,
  allowOverwrite: true,
  bundle: true,
  platform: 'node',
  format: 'esm',
  target: 'node20',
  metafile: true,
  logLevel: 'warning',
  banner: { js: '// The licences of the packages bundled here are in mcp-server.licenses.txt.' },
  plugins: [
    {
      // A second copy of the library would have its own RagError, which `instanceof` would not match.
      name: 'own-modules',
      setup: (bundler) =>
        bundler.onResolve({ filter: /^\./ }, ({ importer, path }) =>
          importer === file ? { path, external: true } : undefined,
        ),
    },
  ],
});

const folders = new Set(
  Object.keys(metafile.inputs).flatMap((path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []),
);
const notices = [...folders].sort().map((folder) => {
  const { name, version } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const texts = readdirSync(folder).filter((entry) => /^(licen[cs]e|notice|third.party)/i.test(entry));
  if (texts.length === 0) throw new Error(`${name} is bundled, but has no licence file to ship.`);
  return [`${name} ${version}`, ...texts.map((entry) => readFileSync(join(folder, entry), 'utf8').trim())].join('\n\n');
});
// The SDK's own build holds other packages, and marks where each begins.
const inner = Object.keys(metafile.inputs).flatMap(
  (path) => readFileSync(path, 'utf8').match(/(?<=^\/\/#region .*\/\.pnpm\/)[^/_]+/gm) ?? [],
);
notices.push(
  `The MCP SDK's build includes these, each under its own licence:\n\n${[...new Set(inner)].sort().join('\n')}`,
);
writeFileSync('dist/cli/mcp-server.licenses.txt', `${notices.join(`\n\n${'-'.repeat(80)}\n\n`)}\n`);
