// Neon's SQL over HTTP, as its proxy serves it (proxy/src/serverless/sql_over_http.rs), in front of real Postgres.
import { neon, neonConfig } from '@neondatabase/serverless';
import pg from 'pg';
import { onTestFinished } from 'vitest';
import { demand, reply, serve } from './http.js';
import { quietPool } from './rag.js';

const isolationLevels = {
  ReadUncommitted: 'read uncommitted',
  ReadCommitted: 'read committed',
  RepeatableRead: 'repeatable read',
  Serializable: 'serializable',
};

const asText = { getTypeParser: () => (text: string) => text };

/** The real client, on a loopback server whose one connection serves every request, so that a leak would show. */
export async function neonHttpClient(url: string, options = {}) {
  const [pool, canceller] = [quietPool(url, { max: 1 }), quietPool(url, { max: 1 })];
  onTestFinished(async () => void (await Promise.all([pool.end(), canceller.end()])));
  const server = await serve(async ({ path, headers, body }, response) => {
    demand(path === '/sql' && headers['neon-connection-string'], 'missing connection string');
    demand(headers['neon-raw-text-output'] === 'true' && headers['neon-array-mode'] === 'true', 'unexpected format');
    const level = headers['neon-batch-isolation-level'] as string | undefined;
    demand(!level || level in isolationLevels, 'invalid isolation level');
    const queries = body.queries ?? [body];
    for (const { query, params } of queries) {
      demand(
        params.every((value) => value === null || typeof value === 'string'),
        'a parameter is not text',
      );
      // The server owns the transaction, and a statement that ended it would go unnoticed here.
      demand(!/^\s*(begin|commit|rollback|savepoint|release)/i.test(query), 'transaction control in a batch');
    }
    const client = await pool.connect();
    let isRunning = true;
    response.on('close', () => isRunning && canceller.query('select pg_cancel_backend($1)', [client.processID]));
    try {
      const access = headers['neon-batch-read-only'] === 'true' ? 'read only' : '';
      await client.query(`begin ${level ? `isolation level ${isolationLevels[level]}` : ''} ${access}`);
      const results = [];
      for (const { query: text, params: values } of queries) {
        const config = { text, values, rowMode: 'array', types: asText, queryMode: 'extended' };
        const { command, rowCount, rows, fields } = await client.query(config as never);
        results.push({ command, rowCount, rows, fields, rowAsArray: true });
      }
      await client.query('commit');
      isRunning = false;
      reply(response, 200, body.queries ? { results } : results[0]);
    } catch (error) {
      isRunning = false;
      await client.query('rollback');
      reply(response, 400, { ...(error instanceof pg.DatabaseError && error), message: (error as Error).message });
    } finally {
      client.release();
    }
  });
  neonConfig.fetchEndpoint = `${server.url}/sql`;
  // The client sends no content type of its own.
  neonConfig.fetchFunction = (to, request) =>
    fetch(to, { ...request, headers: { ...request.headers, 'content-type': 'application/json' } });
  const client = neon(Object.assign(new URL(url), { password: 'secret' }).href, options);
  return { client, requests: server.requests, next: server.next, pool };
}
