import { createServer, type IncomingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { onTestFinished } from 'vitest';

export interface Received {
  method: string;
  path: string;
  headers: IncomingHttpHeaders;
  // biome-ignore lint/suspicious/noExplicitAny: the servers check its shape
  body: any;
  at: number;
}

export type Handler = (request: Received, response: ServerResponse) => unknown;

/** Thrown by a server for a request that the provider's docs do not allow. It becomes a 400. */
export function demand(condition: unknown, problem: string): asserts condition {
  if (!condition) throw new Error(problem);
}

export function reply(response: ServerResponse, status: number, body: unknown, headers = {}) {
  response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
}

/** A loopback server for one test. Handlers pushed on `next` answer one request each, before `handler` does. */
export async function serve(handler: Handler) {
  const requests: Received[] = [];
  const next: Handler[] = [];
  const load = { now: 0, peak: 0 };
  const server = createServer(async (incoming, response) => {
    load.peak = Math.max(load.peak, ++load.now);
    response.on('close', () => load.now--);
    try {
      const body = JSON.parse(Buffer.concat(await incoming.toArray()).toString());
      const request = {
        method: incoming.method!,
        path: incoming.url!,
        headers: incoming.headers,
        body,
        at: Date.now(),
      };
      requests.push(request);
      demand(
        request.method === 'POST' && request.headers['content-type']?.startsWith('application/json'),
        'not a JSON POST',
      );
      await (next.shift() ?? handler)(request, response);
    } catch (error) {
      reply(response, 400, { error: { message: (error as Error).message, type: 'invalid_request_error', code: null } });
    }
  });
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, requests, next, load };
}
