import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

const cancelRequestCode = 80_877_102;

/**
 * A proxy in front of Postgres that can stop passing bytes on while every socket stays open, so that TCP notices
 * nothing. A connection that has been silenced stays so. With `dropsCancels` it is like RDS Proxy.
 */
export async function startSilentProxy(serverUrl: string, { dropsCancels = false } = {}) {
  const { hostname, port } = new URL(serverUrl);
  const links = new Set<{ client: Socket; backend?: Socket; isSilent: boolean }>();
  let silencesNew = false;
  const server = createServer((client) => {
    const link: { client: Socket; backend?: Socket; isSilent: boolean } = { client, isSilent: silencesNew };
    links.add(link);
    client.setNoDelay(true).on('error', () => {});
    client.on('close', () => {
      link.backend?.destroy();
      links.delete(link);
    });
    client.on('data', (data: Buffer) => {
      if (link.isSilent) return;
      if (!link.backend && dropsCancels && data.readInt32BE(4) === cancelRequestCode) return void client.end();
      link.backend ??= connect(Number(port || 5432), hostname)
        .setNoDelay(true)
        .on('error', () => {})
        .on('data', (answer) => link.isSilent || client.write(answer))
        .on('close', () => link.isSilent || client.end());
      link.backend.write(data);
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    url: Object.assign(new URL(serverUrl), { host: `127.0.0.1:${(server.address() as AddressInfo).port}` }).href,
    /** Silences the open connections, and with `all` also those that are made until `heal`. */
    silence(which: 'open' | 'all') {
      silencesNew = which === 'all';
      for (const link of links) link.isSilent = true;
    },
    heal() {
      silencesNew = false;
    },
    close() {
      server.close();
      for (const { client } of links) client.destroy();
    },
  };
}
