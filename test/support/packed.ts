import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { root } from './commands.js';

/** The package's tarball, for one file or group of tests. */
export function usePackage() {
  const packed = {
    folder: '',
    tarball: '',
    /** Unpacks it into an app's node_modules, in place of the version that was installed there. */
    unpack(app: string) {
      const folder = join(app, 'node_modules/pg-rag');
      mkdirSync(folder, { recursive: true });
      for (const name of readdirSync(folder))
        if (name !== 'node_modules') rmSync(join(folder, name), { recursive: true });
      execFileSync('tar', ['-xzf', packed.tarball, '--strip-components=1'], { cwd: folder });
      return folder;
    },
    /** Unpacks it into an app's node_modules, beside only what an install would bring. Returns the command's path. */
    install(app: string, peers: string[] = []) {
      const folder = packed.unpack(app);
      const { bin, dependencies } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
      for (const name of [...Object.keys(dependencies), 'drizzle-orm', ...peers]) {
        mkdirSync(dirname(join(app, 'node_modules', name)), { recursive: true });
        symlinkSync(join(root, 'node_modules', name), join(app, 'node_modules', name));
      }
      return join(folder, bin['pg-rag']);
    },
  };
  beforeAll(() => {
    // Packed from a copy without scripts, because packing here would rebuild dist/ under the other tests.
    const cwd = mkdtempSync(join(tmpdir(), 'pg-rag-test-'));
    packed.folder = cwd;
    const { scripts: _, ...manifest } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    for (const path of [...manifest.files, 'README.md', 'LICENSE'])
      cpSync(join(root, path), join(cwd, path), { recursive: true });
    writeFileSync(join(cwd, 'package.json'), JSON.stringify(manifest));
    packed.tarball = join(cwd, execFileSync('npm', ['pack', '--silent'], { cwd, encoding: 'utf8' }).trim());
  });
  afterAll(() => rmSync(packed.folder, { recursive: true, force: true }));
  return packed;
}
