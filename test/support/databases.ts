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

/** A database of its own on the server, which is empty or a copy of `template`. */
export async function createDatabase(serverUrl: string, template = 'template1') {
  const name = `pg_rag_${randomBytes(6).toString('hex')}`;
  await runOnce(serverUrl, `create database ${name} template ${template}`);
  const url = new URL(serverUrl);
  url.pathname = name;
  return {
    name,
    url: url.href,
    drop: async () => void (await runOnce(serverUrl, `drop database ${name} with (force)`)),
  };
}
