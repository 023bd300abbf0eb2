import type { SQL } from 'drizzle-orm';
import type { PgDialect } from 'drizzle-orm/pg-core';
import { RagError } from '../errors.js';
import type { Statement } from './driver.js';
import { VectorParameter } from './vector-parameter.js';

/** A piece of SQL with its parameters. `parts` has one more item than `values`. */
export class Sql {
  constructor(
    readonly parts: readonly string[],
    readonly values: readonly unknown[],
  ) {}

  compile(): Statement {
    const values: unknown[] = [];
    const render = (piece: Sql): string =>
      piece.values.reduce<string>(
        (text, value, at) =>
          text + (value instanceof Sql ? render(value) : `$${values.push(value)}`) + piece.parts[at + 1],
        piece.parts[0]!,
      );
    return { text: render(this), values };
  }

  /** Equal for two pieces only if their text and parameters are. */
  fingerprint(): string {
    const { text, values } = this.compile();
    return JSON.stringify([text, values.map(parameterText)]);
  }

  /** The same statement with literals for its parameters. */
  inlined(): Sql {
    const inline = (value: unknown): Sql => {
      if (value instanceof Sql) return value.inlined();
      const text = parameterText(value);
      return text === null ? raw('null') : literal(text);
    };
    return new Sql(this.parts, this.values.map(inline));
  }
}

/** A statement whose rows take Node a while, which it can spend while Postgres runs the statements after it. */
export class UrgentSql extends Sql {
  override compile(): Statement {
    return { ...super.compile(), isUrgent: true };
  }
}

export const urgent = ({ parts, values }: Sql): Sql => new UrgentSql(parts, values);

/** Nested `Sql` is spliced in; every other value becomes a parameter. */
export function sql(parts: TemplateStringsArray, ...values: unknown[]): Sql {
  return new Sql(parts, values);
}

export const raw = (text: string): Sql => new Sql([text], []);

export const nothing: Sql = raw('');

export function join(pieces: readonly Sql[], separator: string): Sql {
  return pieces.length === 0 ? nothing : new Sql(['', ...pieces.slice(1).map(() => separator), ''], pieces);
}

export const identifier = (name: string): Sql => raw(`"${name.replaceAll('"', '""')}"`);

/** For DDL and SET, which take no parameters. The E form holds whatever `standard_conforming_strings` says. */
export function literal(value: string | number): Sql {
  return raw(typeof value === 'number' ? String(value) : `E'${value.replace(/['\\]/g, '$&$&')}'`);
}

/** JSON goes as text, so that no driver encodes it a second time. */
export const jsonb = (value: unknown): Sql => sql`${JSON.stringify(value)}::text::jsonb`;

type Element = string | number | boolean | null | undefined;
type ElementType = 'text' | 'int' | 'bigint' | 'float8' | 'uuid' | 'jsonb';

function arrayLiteral(items: readonly Element[]): string {
  const element = (item: Element): string =>
    typeof item === 'string' ? `"${item.replace(/["\\]/g, '\\$&')}"` : String(item ?? 'NULL');
  return `{${items.map(element).join(',')}}`;
}

/** A parameter as Postgres reads it. Those of a `where` fragment may be of any type. */
export function parameterText(value: unknown): string | null {
  if (value === null || value === undefined) return null;
  if (value instanceof VectorParameter) return value.toText();
  if (value instanceof Uint8Array) return `\\x${Buffer.from(value).toString('hex')}`;
  if (value instanceof Date) return value.toISOString();
  if (Array.isArray(value)) return arrayLiteral(value.map(parameterText));
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

const longestQuotedElement = 2 ** 20;
// Well under the limit on a statement's parameters.
const mostListedElements = 4096;

export function array(type: ElementType, items: readonly Element[]): Sql {
  // Quoting a large document for an array literal would copy it several times over.
  const isLong = (item: Element): boolean => typeof item === 'string' && item.length > longestQuotedElement;
  if (type === 'text' && items.length <= mostListedElements && items.some(isLong)) {
    return sql`array[${join(
      items.map((item) => sql`${item ?? null}::text`),
      ', ',
    )}]`;
  }
  return sql`${arrayLiteral(items)}::${raw(type)}[]`;
}

export type Columns<Item> = Record<string, [ElementType, (item: Item) => Element] | Sql>;

/** Items as a table, one array a column, so that their number never meets the limit on parameters. */
export function table<Item>(alias: string, items: readonly Item[], columns: Columns<Item>): Sql {
  const arrays = Object.values(columns).map((column) =>
    column instanceof Sql ? column : array(column[0], items.map(column[1])),
  );
  return sql`unnest(${join(arrays, ', ')}) as ${raw(`${alias}(${Object.keys(columns).join(', ')})`)}`;
}

const jsonCodec = {
  normalizeParam: (value: unknown) => JSON.stringify(value),
  normalizeParamArray: function encode(value: unknown, dimensions: number): unknown {
    if (value === null) return null;
    return dimensions > 0 ? (value as unknown[]).map((item) => encode(item, dimensions - 1)) : JSON.stringify(value);
  },
};

/** A Drizzle fragment as our own SQL, with its parameters still parameters. */
export async function compileWhere(where: SQL | undefined, appDialect: object | undefined): Promise<Sql | undefined> {
  if (!where) return undefined;
  const drizzle = await import('drizzle-orm');
  let dialect = appDialect ?? new (await import('drizzle-orm/pg-core')).PgDialect();
  // Drizzle 1.0 leaves JSON and arrays to each driver's codecs, which may wrap them in objects that only that driver
  // reads. They are needed as text here. Its casing belongs to the table, so nothing is lost with the app's dialect.
  const hasCodecs = 'codecs' in dialect;
  if (hasCodecs) {
    dialect = Reflect.construct(dialect.constructor, [{ codecs: { json: jsonCodec, jsonb: jsonCodec } }]);
  }
  // SQL text cannot hold NUL, so it is a safe mark for where each parameter stands.
  const marking: PgDialect = Object.create(dialect, { escapeParam: { value: () => '\0' } });
  const { sql: text, params } = marking.sqlToQuery(where.getSQL());
  const parts = text.split('\0');
  if (parts.length !== params.length + 1 || params.length > 30_000) {
    throw new RagError('INVALID_ARGUMENT', 'where holds a NUL or more than 30,000 parameters. Use a subquery.');
  }
  const values = params.map((param) => {
    const value = drizzle.is(param, drizzle.Param) ? param.value : param;
    if (drizzle.is(value, drizzle.Placeholder)) {
      throw new RagError('INVALID_ARGUMENT', `where holds the placeholder ${value.name}. Give its value instead.`);
    }
    return hasCodecs && Array.isArray(param) ? parameterText(param) : param;
  });
  return sql`(${new Sql(parts, values)})`;
}
