import { randomBytes } from 'node:crypto';
import pg from 'pg';

export async function runOnce(url: string, text: string) {
  const client = new pg.Client({ connectionString: url });
  await client.connect();
  try {
    return (await client.query(text)).rows;
  } finally {
    await client.end();
  }
}

/** An empty database of its own on the server. */
export async function createDatabase(serverUrl: string) {
  const name = `pg_rag_${randomBytes(6).toString('hex')}`;
  await runOnce(serverUrl, `create database ${name}`);
  const url = new URL(serverUrl);
  url.pathname = name;
  return {
    name,
    url: url.href,
    drop: async () => void (await runOnce(serverUrl, `drop database ${name} with (force)`)),
  };
}
