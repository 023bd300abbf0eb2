import type { SQL } from 'drizzle-orm';
import type { PgDialect } from 'drizzle-orm/pg-core';
import { RagError } from '../errors.js';
import { Sql, sql } from './sql.js';

/** A Drizzle fragment as our own SQL, with its parameters still parameters. */
export async function compileWhere(where: SQL | undefined, appDialect: object | undefined): Promise<Sql | undefined> {
  if (!where) return undefined;
  const dialect = appDialect ?? new (await import('drizzle-orm/pg-core')).PgDialect();
  // SQL text cannot hold NUL, so it is a safe mark for where each parameter stands.
  const marking: PgDialect = Object.create(dialect, { escapeParam: { value: () => '\0' } });
  const { sql: text, params } = marking.sqlToQuery(where.getSQL());
  const parts = text.split('\0');
  if (parts.length !== params.length + 1 || params.length > 30_000) {
    throw new RagError('INVALID_ARGUMENT', 'where holds a NUL or more than 30,000 parameters. Use a subquery.');
  }
  return sql`(${new Sql(parts, params)})`;
}
