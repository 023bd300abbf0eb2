// pg_dump refuses a server that is newer than itself, and a newer pg_dump writes what an older server cannot restore.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { inject, vi } from 'vitest';
import { findBinaries } from './cluster.js';

const { url: serverUrl, major, containerId } = inject('postgres');

function isOfServersVersion(folder: string) {
  try {
    const printed = execFileSync(join(folder, 'pg_dump'), ['--version'], { encoding: 'utf8', stdio: 'pipe' });
    return Number(/\d+/.exec(printed)![0]) === major;
  } catch {
    return false;
  }
}

// The empty folder stands for PATH.
const localFolder = [`/usr/lib/postgresql/${major}/bin`, findBinaries() ?? '', ''].find(isOfServersVersion);

/** For `skipIf`: there is no server, or it is at TEST_DATABASE_URL and this machine has no client of its version. */
export const noClientTools = serverUrl === null || (containerId === undefined && localFolder === undefined);

/**
 * Runs a client of the server's own version on the database at `url`, which is on this run's server or on one from
 * `startCluster`. It returns the output, and throws if the client fails. Pass data as `input`, never as a file's path,
 * since the client may run in the server's container.
 */
export async function runClientTool(
  name: 'pg_dump' | 'pg_restore' | 'psql',
  url: string,
  args: string[] = [],
  input: string | Buffer = '',
): Promise<Buffer> {
  const isOnServer = serverUrl !== null && new URL(url).host === new URL(serverUrl).host;
  if (isOnServer && containerId) {
    const inside = Object.assign(new URL(url), { host: '127.0.0.1:5432' });
    return runInContainer(containerId, [name, '--dbname', inside.href, ...args], input);
  }
  const folder = isOnServer ? localFolder : findBinaries();
  if (folder === undefined) throw new Error(`This machine has no ${name} of the server's version.`);
  return execFileSync(join(folder, name), ['--dbname', url, ...args], { input, stdio: 'pipe', maxBuffer: 2 ** 30 });
}

// Testcontainers' own exec() takes no input, and decodes the output as text.
async function runInContainer(id: string, command: string[], input: string | Buffer) {
  const { container: engine } = await (await import('testcontainers')).getContainerRuntimeClient();
  const exec = await engine
    .getById(id)
    .exec({ Cmd: command, AttachStdin: true, AttachStdout: true, AttachStderr: true });
  const stream = await exec.start({ hijack: true, stdin: true });
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  const printed = Promise.all([buffer(stdout), buffer(stderr)]);
  engine.dockerode.modem.demuxStream(stream, stdout, stderr);
  stream.end(input);
  await once(stream, 'end');
  stdout.end();
  stderr.end();
  const [output, errors] = await printed;
  const { ExitCode } = await vi.waitUntil(() => exec.inspect().then((state) => !state.Running && state), 10_000);
  if (ExitCode !== 0) throw new Error(`${command[0]} exited with ${ExitCode}: ${errors}`);
  return output;
}
