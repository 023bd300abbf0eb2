import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';

export const root = resolve(import.meta.dirname, '../..');

/** A folder for one test, holding these files. */
export function folderWith(files: Record<string, string | Uint8Array> = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'pg-rag-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), content);
  }
  return folder;
}

/** A short-lived process would spend half of its time optimising PGlite's WebAssembly. */
export const quickStart = '--liftoff-only';

/** Runs Node, without the developer's own database or keys. */
export function node(args: string[], { cwd = root, env = {}, binary = process.execPath } = {}) {
  const clean = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(DATABASE_URL|OPENAI_)/.test(name)),
  );
  return new Promise<{ code: unknown; stdout: string; stderr: string }>((done) => {
    execFile(
      binary,
      binary === process.execPath ? [quickStart, ...args] : args,
      { cwd, env: { ...clean, ...env }, maxBuffer: 2 ** 28 },
      (error, stdout, stderr) => done({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
  });
}

export const cli = (args: string[], options = {}) => node([join(root, 'dist/cli/main.js'), ...args], options);

export const drizzleKit = (args: string[], options = {}) =>
  node([join(root, 'node_modules/drizzle-kit/bin.cjs'), ...args], options);
