import { connect, type Socket } from 'node:net';

/** What a node-postgres client knows of its backend. */
export interface Backend {
  host?: string;
  port?: number;
  processID?: number | null;
  secretKey?: number | null;
  connection?: {
    stream?: { destroy(error?: Error): unknown; remoteAddress?: string; remotePort?: number; bytesRead?: number };
  };
}

const cancelRequestCode = 80_877_102;

/** A socket to the server that the client is really connected to, or undefined if that is not known. */
function dial({ host, port, connection }: Backend, createStream: unknown): Socket | undefined {
  if (!host || !port) return undefined;
  const path = host.startsWith('/') ? `${host}/.s.PGSQL.${port}` : undefined;
  if (typeof createStream === 'function') {
    // As node-postgres does. Cloud SQL's connector gives a socket that is connected already, and ignores the address.
    const socket: Socket = createStream();
    if (path) socket.connect(path);
    else socket.connect(port, host);
    return socket;
  }
  if (path) return connect(path);
  const { remoteAddress, remotePort } = connection?.stream ?? {};
  if (remoteAddress && remotePort) return connect(remotePort, remoteAddress);
  // node-postgres fills in localhost for a client that was given only a stream.
  return host === 'localhost' ? undefined : connect(port, host);
}

/**
 * Sends Postgres's CancelRequest, which takes no login and no place in the pool, and which PgBouncer passes on. It
 * resolves when the server has acted on it or cannot be reached. `createStream` is the pool's `stream` option.
 */
export function cancelBackend(backend: Backend, createStream: unknown): Promise<void> {
  const { processID, secretKey } = backend;
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return Promise.resolve();
  const message = Buffer.alloc(16);
  for (const [at, value] of [16, cancelRequestCode, processID, secretKey].entries())
    message.writeInt32BE(value | 0, at * 4);
  return new Promise<void>((resolve) => {
    const socket = dial(backend, createStream);
    if (!socket) return resolve();
    const timer = setTimeout(() => {
      socket.destroy();
      resolve();
    }, 1000);
    socket.on('error', () => {});
    socket.on('close', () => resolve(clearTimeout(timer)));
    socket.resume();
    socket.write(message);
  }).catch(() => {});
}
