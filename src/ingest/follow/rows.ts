// Reading the followed table's rows as documents.

import { sqlState } from '../../db/errors.js';
import type { Sql } from '../../db/sql.js';
import { array, identifier, join, literal, raw, sql, table } from '../../db/sql.js';
import { withCommit } from '../../db/transaction.js';
import type { RagError } from '../../errors.js';
import { defaultNamespace } from '../../store/handle.js';
import type { CollectionTransaction } from '../../store/keys.js';
import type { CollectionStore } from '../../store/store.js';
import { checkName, quote } from '../../support/check.js';
import { limits } from '../../support/limits.js';
import type { DocumentInput } from '../input.js';
import { batchCharacters } from '../upsert.js';
import type { Follower } from './follower.js';
import { checkVersion } from './follower.js';
import { toMetadata } from './metadata.js';
import type { Entry, Removal } from './queue.js';

/** A policy that hid rows from the worker would make it delete their documents, so the read fails instead. */
export const sourceSettings = { row_security: 'off', timezone: 'UTC', datestyle: 'ISO', enable_seqscan: 'on' };

/** Of the row `source`. */
export const namespaceOf = ({ definition: { namespace } }: Follower): Sql =>
  sql`coalesce(${namespace ? sql`source.${identifier(namespace)}` : raw('null')}::text, ${literal(defaultNamespace)})`;

/** What the table held for some entries, at one moment. */
export interface Reading {
  /** As many of the entries as fit one batch. Each has a document, or an error, or no row. */
  entries: Entry[];
  documents: Map<Entry, DocumentInput>;
  errors: Map<Entry, string>;
  removals: Removal[];
}

interface SourceRow extends Record<`value${number}`, string | null> {
  id: string;
  namespace: string;
  isReserved: boolean;
  bytes: number;
  fits: boolean;
}

const placeOf = ({ namespace, id }: { namespace: string; id: string }): string => `${id}\0${namespace}`;

export const isDataError = (error: unknown): boolean => /^(22|54|P0)/.test(sqlState(error) ?? '');

// Classes of the connection, the transaction, the schema and the server, which say nothing about a row.
const notOfRow = /^(08|2[568]|3[DF]|4[02]|5[3578]|72|XX00[12])/;

/** A function in `where` can raise any code, even a pooler's. So the error must come with `where`, and only with it. */
export async function isWhereError(
  error: unknown,
  follower: Follower,
  read: (follower: Follower) => Promise<unknown>,
): Promise<boolean> {
  const state = sqlState(error);
  if (!state || notOfRow.test(state) || follower.definition.where === null) return false;
  await read({ ...follower, predicate: 'false' });
  return read(follower).then(
    () => false,
    (again: unknown) => sqlState(again) === state,
  );
}

const placesOf = (entries: Entry[]): Sql =>
  table('k', entries, { namespace: ['text', ({ namespace }) => namespace], id: ['text', ({ id }) => id] });

const selectRemovals = (tx: CollectionTransaction, places: Sql): Promise<Removal[]> =>
  tx.query(sql`
    select k.*, transaction_id::text as "transactionId" from ${places}, lateral (
      select transaction_id from rag.removals
      where collection_id = ${tx.collection.id} and namespace = k.namespace and document_id = k.id offset 0) removals`);

/** For entries whose rows cannot be read. Their documents are deleted, so nothing is left to hide. */
export async function readRemovals(
  store: CollectionStore,
  entries: Entry[],
  signal: AbortSignal | undefined,
): Promise<Removal[]> {
  return (await store.read(signal, (tx) => withCommit(selectRemovals(tx, placesOf(entries)))))!;
}

export async function readRows(
  store: CollectionStore,
  follower: Follower,
  entries: Entry[],
  signal: AbortSignal | undefined,
): Promise<Reading> {
  const places = placesOf(entries);
  const read = (usesIndex: boolean): Promise<[Removal[], SourceRow[]] | undefined> =>
    store.read(signal, (tx) => {
      checkVersion(tx, follower);
      return withCommit(
        Promise.all([
          selectRemovals(tx, places),
          tx.query<SourceRow>(
            selectRows(follower, places, usesIndex ? byKey(follower, entries) : raw('true')),
            sourceSettings,
          ),
        ]),
      );
    });
  // The id of a document that is no row, such as "notes.md", may not be a value of the key's type or domain.
  const [removals, rows] = (await read(true).catch((error: unknown) => {
    if (/^2[23]/.test(sqlState(error) ?? '')) return read(false);
    throw error;
  }))!;

  const byPlace = new Map<string, SourceRow[]>();
  for (const row of rows) byPlace.set(placeOf(row), [row, ...(byPlace.get(placeOf(row)) ?? []).slice(0, 1)]);
  const reading: Reading = { entries: [], documents: new Map(), errors: new Map(), removals };
  for (const entry of entries) {
    const own = byPlace.get(placeOf(entry)) ?? [];
    if (own.length === 1 && !own[0]!.fits) continue;
    reading.entries.push(entry);
    if (own.length === 0) continue;
    const error = own.length > 1 ? 'Several rows have this id.' : faultOf(own[0]!);
    if (error) reading.errors.set(entry, error);
    else reading.documents.set(entry, toDocument(follower, own[0]!));
  }
  const included = new Set(reading.entries.map(placeOf));
  return { ...reading, removals: removals.filter((removal) => included.has(placeOf(removal))) };
}

/** A condition that an index on the key can serve. */
function byKey({ definition: { id, namespace }, types }: Follower, entries: Entry[]): Sql {
  const isAmong = (column: string, values: string[]): Sql =>
    sql`source.${identifier(column)} = any(${array('text', [...new Set(values)])}::${raw(types[column]!)}[])`;
  const namespaces = entries.map((entry) => entry.namespace);
  const isOfNamespace =
    namespace && !namespaces.includes(defaultNamespace) ? isAmong(namespace, namespaces) : raw('true');
  return sql`${isAmong(
    id,
    entries.map((entry) => entry.id),
  )} and ${isOfNamespace}`;
}

function selectRows(follower: Follower, places: Sql, isCandidate: Sql): Sql {
  const { definition, types } = follower;
  const column = (name: string): Sql => sql`source.${identifier(name)}`;
  const asText = (name: string): Sql =>
    types[name]!.endsWith('[]') ? sql`array_to_string(${column(name)}, chr(10))` : sql`${column(name)}::text`;
  const values = [
    definition.title ? asText(definition.title) : raw('null::text'),
    ...definition.text.map(asText),
    ...Object.values(definition.metadata).map((name) => sql`to_jsonb(${column(name)})::text`),
  ];
  const each = (format: (name: Sql, value: Sql) => Sql, separator: string): Sql =>
    join(
      values.map((value, at) => format(raw(`value${at}`), value)),
      separator,
    );
  // Postgres knows the length of a stored text without reading it, so only the texts that fit are fetched.
  return sql`
    select id, namespace, "isReserved", bytes::float8, fits,
      ${each((name) => sql`case when fits and bytes <= ${literal(mostRowBytes)} then ${name} end as ${name}`, ', ')}
    from (
      select *, sum(bytes) over (rows unbounded preceding) - bytes < ${literal(batchCharacters)} as fits
      from (
        select *, ${each((name) => sql`coalesce(octet_length(${name}), 0)::bigint`, ' + ')} as bytes
        from (
          select ${column(definition.id)}::text as id, ${namespaceOf(follower)} as namespace,
            ${definition.namespace ? sql`${column(definition.namespace)}::text = ${literal(defaultNamespace)}` : raw('false')} as "isReserved",
            ${each((name, value) => sql`${value} as ${name}`, ', ')}
          from ${raw(follower.table!)} source
          where ${isCandidate} and case when (${namespaceOf(follower)}, ${column(definition.id)}::text) in (select * from ${places})
            then ${raw(follower.predicate)} end offset 0) matched) sized) summed`;
}

const mostRowBytes = limits.documentBytes + limits.titleBytes + limits.metadataBytes;

function faultOf({ namespace, isReserved, bytes }: SourceRow): string | undefined {
  if (isReserved) return `The namespace ${quote(namespace)} is reserved.`;
  if (bytes > mostRowBytes) return `The row has ${bytes} bytes, and the limit on a text is ${limits.documentBytes}.`;
  try {
    checkName('Its namespace', namespace);
  } catch (error) {
    return (error as RagError).message;
  }
  return undefined;
}

function toDocument({ definition, types }: Follower, row: SourceRow): DocumentInput {
  const texts = definition.text.flatMap((_, at) => row[`value${at + 1}`] || []);
  const metadata = Object.entries(definition.metadata).map(([key, column], at) => [
    key,
    toMetadata(row[`value${definition.text.length + 1 + at}`] ?? 'null', types[column]!),
  ]);
  return {
    id: row.id,
    title: row.value0,
    text: texts.join('\n\n'),
    format: definition.format,
    metadata: Object.fromEntries(metadata),
  };
}
