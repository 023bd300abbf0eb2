import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

const cancelRequestCode = 80_877_102;
const backendKeyData = 'K'.charCodeAt(0);

/**
 * A proxy in front of Postgres, for one test. `latencyMs` holds back each answer, so that a round trip is a write by
 * the client after it has had one. With `cancelLagMs` it is like Neon's: it makes up the process id, and passes a cancel
 * request on in the background after it has closed that socket.
 */
export async function startProxy(
  serverUrl: string,
  { latencyMs = 0, cancelLagMs = undefined as number | undefined } = {},
) {
  const { hostname, port } = new URL(serverUrl);
  const sockets = new Set<Socket>();
  const track = (socket: Socket) => sockets.add(socket.setNoDelay(true).on('error', () => {})) && socket;
  const toServer = () => track(connect(Number(port || 5432), hostname));
  const flipProcessId = (message: Buffer, at: number) => message.writeInt32BE(message.readInt32BE(at) ^ 0x40000000, at);
  const proxy = { url: '', roundTrips: 0 };

  const server = createServer(async (client) => {
    const [first] = await once(track(client), 'data').catch(() => []);
    if (!first) return;
    if (cancelLagMs !== undefined && first.readInt32BE(4) === cancelRequestCode) {
      flipProcessId(first, 8);
      client.end();
      return void setTimeout(() => toServer().resume().write(first), cancelLagMs);
    }
    const backend = toServer();
    let [isAnswered, hidesProcessId] = [false, cancelLagMs !== undefined];
    backend.write(first);
    client.on('close', () => backend.destroy());
    client.on('data', (data) => {
      if (isAnswered) proxy.roundTrips++;
      isAnswered = false;
      backend.write(data);
    });
    backend.on('close', () => setTimeout(() => client.end(), latencyMs));
    backend.on('data', (data: Buffer) => {
      for (let at = 0; hidesProcessId && at + 9 <= data.length; at += 1 + data.readInt32BE(at + 1)) {
        if (data[at] !== backendKeyData) continue;
        flipProcessId(data, at + 5);
        hidesProcessId = false;
      }
      setTimeout(() => {
        isAnswered = true;
        client.write(data);
      }, latencyMs);
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  proxy.url = Object.assign(new URL(serverUrl), { host: `127.0.0.1:${(server.address() as AddressInfo).port}` }).href;
  return proxy;
}
