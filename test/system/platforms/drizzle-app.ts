import { cpSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { folderWith, root } from '../../support/commands.js';
import { platformModules } from './installed.js';

const modules = { '0.45': join(root, 'node_modules'), '1.0': platformModules };

export type DrizzleVersion = keyof typeof modules;

/** An app with this version of Drizzle and a copy of the built package, which therefore loads the same version. */
export function drizzleApp(version: DrizzleVersion, files = {}, built = 'dist') {
  const folder = folderWith({ 'package.json': '{"type":"module"}', ...files });
  mkdirSync(join(folder, 'node_modules/pg-rag'), { recursive: true });
  for (const part of ['package.json', built, 'migrations', 'drizzle.config.ts'])
    cpSync(join(root, part), join(folder, 'node_modules/pg-rag', part), { recursive: true });
  for (const name of readdirSync(modules['0.45']).filter((entry) => !entry.startsWith('.') && entry !== 'pg-rag')) {
    const source = name.startsWith('drizzle-') ? modules[version] : modules['0.45'];
    symlinkSync(join(source, name), join(folder, 'node_modules', name));
  }
  return folder;
}
