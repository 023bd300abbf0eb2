import { connect } from 'node:net';

export interface Backend {
  host?: string;
  port?: number;
  processID?: number | null;
  secretKey?: number | null;
}

const cancelRequestCode = 80_877_102;

/**
 * Sends Postgres's CancelRequest, which takes no login and no place in the pool, and which PgBouncer passes on. It
 * resolves when the server has acted on it or cannot be reached.
 */
export function cancelBackend({ host, port, processID, secretKey }: Backend): Promise<void> {
  if (!host || !port || typeof processID !== 'number' || typeof secretKey !== 'number') return Promise.resolve();
  const message = Buffer.alloc(16);
  for (const [at, value] of [16, cancelRequestCode, processID, secretKey].entries())
    message.writeInt32BE(value | 0, at * 4);
  return new Promise((resolve) => {
    const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
    socket.setTimeout(1000, () => socket.destroy());
    socket
      .on('error', () => {})
      .on('close', () => resolve())
      .resume()
      .write(message);
  });
}
