// A throwaway Postgres cluster from local binaries.
import { execFile, execFileSync } from 'node:child_process';
import { appendFileSync, chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

const output = (command: string, ...args: string[]) =>
  execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe' }).trim();

/** The bin folder of the newest local Postgres that has pgvector. */
export function findBinaries(): string | undefined {
  const debian = existsSync('/usr/lib/postgresql')
    ? readdirSync('/usr/lib/postgresql').sort((a, b) => Number(b) - Number(a))
    : [];
  for (const pgConfig of [...debian.map((version) => `/usr/lib/postgresql/${version}/bin/pg_config`), 'pg_config']) {
    try {
      const bin = output(pgConfig, '--bindir');
      if (
        existsSync(join(bin, 'initdb')) &&
        existsSync(join(output(pgConfig, '--sharedir'), 'extension/vector.control'))
      )
        return bin;
    } catch {
      // No pg_config there; try the next.
    }
  }
  return undefined;
}

export function freePort(): Promise<number> {
  return new Promise((resolve) => {
    const server = createServer().listen(0, '127.0.0.1', () => {
      const { port } = server.address() as AddressInfo;
      server.close(() => resolve(port));
    });
  });
}

/** Postgres and PgBouncer refuse to run as root. */
export function serverUser(): { uid?: number; gid?: number } {
  if (process.getuid?.() !== 0) return {};
  return { uid: Number(output('id', '-u', 'postgres')), gid: Number(output('id', '-g', 'postgres')) };
}

export function serverFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'pg-rag-'));
  const { uid, gid } = serverUser();
  if (uid !== undefined) chownSync(folder, uid, gid!);
  return folder;
}

/** With `standbyOf`, a hot standby that follows that server. */
export async function startCluster(settings: Record<string, string> = {}, standbyOf?: string) {
  const bin = findBinaries();
  if (!bin) throw new Error('No local Postgres with pgvector was found.');
  const folder = serverFolder();
  const data = join(folder, 'data');
  const port = await freePort();
  const run = (program: string, ...args: string[]) =>
    execFileSync(join(bin, program), args, { ...serverUser(), cwd: folder, stdio: 'pipe' });
  const controlArgs = ['-D', data, '-l', join(folder, 'log'), '-w'];
  const control = (...args: string[]) => run('pg_ctl', ...controlArgs, ...args);

  const locale = process.platform === 'darwin' ? 'en_US.UTF-8' : 'C.UTF-8';
  if (standbyOf) run('pg_basebackup', '-d', standbyOf, '-D', data, '-R', '-c', 'fast', '--no-sync');
  else run('initdb', '-D', data, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', `--locale=${locale}`, '--no-sync');
  const all = { port, listen_addresses: '127.0.0.1', unix_socket_directories: folder, ...settings };
  appendFileSync(
    join(data, 'postgresql.conf'),
    Object.entries(all)
      .map(([name, value]) => `${name} = '${value}'\n`)
      .join(''),
  );
  control('start');
  return {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    /** Stops with no checkpoint, as in a crash, and recovers. */
    crashAndRestart: () => void control('-m', 'immediate', 'restart'),
    /** The same, while this process goes on with its calls. */
    crashAndRestartAsync: () =>
      promisify(execFile)(join(bin, 'pg_ctl'), [...controlArgs, '-m', 'immediate', 'restart'], {
        ...serverUser(),
        cwd: folder,
      }),
    async stop() {
      control('-m', 'immediate', 'stop');
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
