// The roles of docs/migrations.md, each with no more than the grants that it lists.
import type pg from 'pg';
import { createRag } from '../../src/index.js';

/** `app` owns the followed tables, and has no right in `rag`. */
export type Role = 'owner' | 'writer' | 'reader' | 'app';

export const urlFor = (url: string, username: string) => Object.assign(new URL(url), { username }).href;

/** Migrates as an owner that is no superuser, in a database that publishes every table. */
export async function setUpDatabase(admin: pg.Pool, owner: pg.Pool, clients: Role[]) {
  await admin.query(`
    create role owner login; create role writer; create role reader login; create role app;
    ${clients.map((role, id) => `create role client_${id} login in role ${role};`).join('\n')}
    create extension vector;
    create schema rag authorization owner;
    grant create on schema public to app;
    create publication everything for all tables`);
  await createRag({ db: owner }).migrate();
  await owner.query(`
    grant usage on schema rag to reader, writer;
    grant select on all tables in schema rag to reader;
    grant select, insert, update, delete on all tables in schema rag to writer`);
}

/** Five rounds in ten. The clients are not told. */
export const hasRowSecurity = (round: number) => round % 10 >= 5;

export async function switchRowSecurity(owner: pg.Pool, round: number) {
  const isOn = hasRowSecurity(round);
  if (isOn !== hasRowSecurity(round - 1)) await createRag({ db: owner }).setRowSecurity(isOn);
}
