// What the caller asks to follow, checked and put in terms of the database's own names.

import type { SQL } from 'drizzle-orm';
import { chunkFormats } from '../../chunk/chunk.js';
import { compileWhere, Sql } from '../../db/sql.js';
import { RagError } from '../../errors.js';
import type { Handle } from '../../store/handle.js';
import { defaultNamespace } from '../../store/handle.js';
import { checkOptions, is, quote } from '../../support/check.js';
import type { DocumentFormat } from '../input.js';
import type { CatchUpResult } from './result.js';

/** A Drizzle table, or a table's name. */
export type FollowedTable = string | { _: { columns: object } };

type ColumnOf<Table> = Table extends { _: { columns: infer Columns } } ? keyof Columns & string : string;

/** Options of `follow`. A Drizzle table's columns go by their keys, and a named table's by their names. */
export interface FollowOptions<Table extends FollowedTable = string> {
  table: Table;
  /** The key, which as text is the document's id. It must be unique within a namespace. */
  id: ColumnOf<Table>;
  /** Several columns are joined by blank lines. */
  text: ColumnOf<Table> | readonly ColumnOf<Table>[];
  title?: ColumnOf<Table>;
  metadata?: readonly ColumnOf<Table>[];
  /** The column that names each row's tenant. A row with null there goes in no namespace. */
  namespace?: ColumnOf<Table>;
  /** Which rows to follow. It may depend only on the row. A string is taken as SQL, so never build one from input. */
  where?: SQL | string;
  format?: DocumentFormat;
  /** `later` only installs the triggers, and leaves the rows to `catchUp` or `watch`. */
  backfill?: 'now' | 'later';
  /** Allows deleting documents that the collection has and the table lacks. */
  replace?: boolean;
  onProgress?: (progress: CatchUpResult) => void;
  signal?: AbortSignal;
}

type KeyOf<Meta> = unknown extends Meta ? string : Meta extends unknown ? keyof Meta : never;

/** Holds `metadata` to the keys of `Meta`. A list whose type allows any column does not say which it has, and passes. */
export type WithMetadataOf<Meta, Table, Key> = { metadata?: readonly Key[] } & ([ColumnOf<Table>] extends [Key]
  ? unknown
  : { metadata?: readonly (keyof Meta | KeyOf<Meta>)[] });

/** `followers.definition`. */
export interface Definition {
  table: string;
  id: string;
  text: string[];
  title: string | null;
  /** The column of each key. */
  metadata: Record<string, string>;
  namespace: string | null;
  where: string | null;
  format: DocumentFormat;
}

// Each is a result column when rows are read, of which Postgres allows 1,664.
const mostColumns = 500;

const name = {
  accepts: (value: unknown) =>
    typeof value === 'string' && value !== '' && value.isWellFormed() && !value.includes('\0'),
  expected: 'a name',
};
const names = {
  accepts: (value: unknown) => Array.isArray(value) && value.length <= mostColumns && value.every(name.accepts),
  expected: `a list of up to ${mostColumns} columns`,
};

const followChecks = {
  table: is.required({
    accepts: (value) => name.accepts(value) || is.object.accepts(value),
    expected: "a Drizzle table or a table's name",
  }),
  id: is.required(name),
  text: is.required({
    accepts: (value) => name.accepts(value) || (names.accepts(value) && (value as string[]).length > 0),
    expected: 'a column, or a list of columns that is not empty',
  }),
  title: name,
  metadata: names,
  namespace: name,
  where: {
    accepts: (value: unknown) => name.accepts(value) || is.objectWith('getSQL').accepts(value),
    expected: 'a Drizzle condition or a string of SQL',
  },
  format: is.oneOf(...chunkFormats, 'html'),
  backfill: is.oneOf('now', 'later'),
  replace: is.boolean,
  onProgress: is.function,
  signal: is.signal,
};

export async function resolveDefinition<Table extends FollowedTable>(
  { database, namespace }: Handle,
  options: FollowOptions<Table>,
): Promise<Definition> {
  checkOptions('follow', options, followChecks);
  if (namespace !== defaultNamespace) {
    throw new RagError(
      'INVALID_ARGUMENT',
      "A whole collection follows a table. Call follow() on a handle without a namespace, and name the tenant's column in its namespace option.",
    );
  }
  const { table, columns } =
    typeof options.table === 'string'
      ? { table: options.table, columns: undefined }
      : await describeDrizzleTable(options.table, database.dialect);
  const columnOf = (key: string): string => {
    if (!columns || columns.has(key)) return columns?.get(key) ?? key;
    const message = `follow: ${table} has no column with the key ${quote(key)}. It has: ${[...columns.keys()].join(', ')}.`;
    throw new RagError('INVALID_ARGUMENT', message);
  };
  const { id, text, title, metadata = [], where, format = 'markdown' } = options as FollowOptions;
  return {
    table,
    id: columnOf(id),
    text: [text].flat().map(columnOf),
    title: title === undefined ? null : columnOf(title),
    metadata: Object.fromEntries(metadata.map((key) => [key, columnOf(key)])),
    namespace: options.namespace === undefined ? null : columnOf(options.namespace),
    where: typeof where === 'object' ? await whereText(where, table, database.dialect) : (where ?? null),
    format,
  };
}

/** The app's dialect prints the names, since its `casing` may differ from the keys. */
async function describeDrizzleTable(
  table: object,
  dialect: object | undefined,
): Promise<{ table: string; columns: Map<string, string> }> {
  const drizzle = await import('drizzle-orm');
  if (!drizzle.is(table, drizzle.Table))
    throw new RagError('INVALID_ARGUMENT', "follow: table must be a Drizzle table or a table's name.");
  const print = async (part: object): Promise<string> =>
    (await compileWhere(drizzle.sql`${part}`, dialect))!.compile().text.slice(1, -1);
  const printed = await print(table);
  const columns = new Map<string, string>();
  for (const [key, column] of Object.entries(drizzle.getTableColumns(table)))
    columns.set(key, (await print(column)).slice(printed.length + 2, -1).replaceAll('""', '"'));
  return { table: printed, columns };
}

/** A trigger takes no parameters, and knows its row's columns only by their own names. */
async function whereText(where: SQL, table: string, dialect: object | undefined): Promise<string> {
  const unqualified = ({ parts, values }: Sql): Sql =>
    new Sql(
      parts.map((part) => part.replaceAll(`${table}."`, '"')),
      values.map((value) => (value instanceof Sql ? unqualified(value) : value)),
    );
  return unqualified((await compileWhere(where, dialect))!)
    .inlined()
    .compile().text;
}
