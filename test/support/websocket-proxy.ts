import { once } from 'node:events';
import { type AddressInfo, connect } from 'node:net';
import { WebSocketServer } from 'ws';

/** What Neon's proxy does for its driver: carries Postgres's protocol over a WebSocket, here to the test's server. */
export async function startWebSocketProxy(serverUrl: string) {
  const { hostname, port } = new URL(serverUrl);
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', (socket) => {
    const backend = connect({ port: Number(port || 5432), host: hostname, noDelay: true });
    backend
      .on('data', (data) => socket.send(data))
      .on('error', () => {})
      .on('close', () => socket.close());
    socket.on('message', (data) => backend.write(data as Buffer)).on('close', () => backend.destroy());
  });
  await once(server, 'listening');
  return { address: `127.0.0.1:${(server.address() as AddressInfo).port}`, stop: () => server.close() };
}
