import { RagError } from '../errors.js';
import type { Sql } from './sql.js';
import { identifier, raw, sql } from './sql.js';
import type { Queryable } from './transaction.js';
import { VectorParameter } from './vector-parameter.js';

/** How vectors are compared. Cosine vectors are normalised on the way in, then searched by inner product. */
export type Metric = 'cosine' | 'dot' | 'l2';

/** SQL for pgvector's types and operators, qualified because its schema may be outside `search_path`. */
export class Pgvector {
  readonly schema: Sql;

  constructor(
    schema: string,
    readonly version: string,
    private readonly vectorOid: number,
  ) {
    this.schema = identifier(schema);
  }

  /** Sent as float32, which the server rounds to half precision. */
  value(vector: Float32Array): Sql {
    return sql`${new VectorParameter(vector, this.vectorOid)}::${this.schema}.vector::${this.schema}.halfvec`;
  }

  values(vectors: readonly Float32Array[]): Sql {
    return sql`${new VectorParameter(vectors, this.vectorOid)}::${this.schema}.vector[]`;
  }

  /** A stored vector in the form that `decodeVector` reads. */
  encoded(column: Sql): Sql {
    return sql`encode(${this.schema}.vector_send(${column}::${this.schema}.vector), 'base64')`;
  }

  distance(metric: Metric, a: Sql, b: Sql): Sql {
    return sql`(${a} operator(${this.schema}.${raw(metric === 'l2' ? '<->' : '<#>')}) ${b})`;
  }

  isAtLeast(version: string): boolean {
    return this.version.localeCompare(version, 'en', { numeric: true }) >= 0;
  }
}

/** Higher is closer: the cosine, the dot product, or 1 / (1 + distance) for L2. */
export function toSimilarity(metric: Metric, distance: number): number {
  if (metric === 'l2') return 1 / (1 + distance);
  // Half precision can put a unit vector's product with itself just past 1.
  return metric === 'cosine' ? Math.max(-1, Math.min(1, 0 - distance)) : 0 - distance;
}

export async function findPgvector(db: Queryable): Promise<Pgvector> {
  const [row] = await db.query<{ schema: string; version: string; oid: number }>(sql`
    select n.nspname::text as schema, e.extversion as version, t.oid::int8::float8 as oid
    from pg_extension e
    join pg_namespace n on n.oid = e.extnamespace
    join pg_type t on t.typnamespace = n.oid and t.typname = 'vector'
    where e.extname = 'vector'`);
  if (!row) {
    throw new RagError(
      'PGVECTOR_MISSING',
      'This database has no pgvector extension. Install pgvector 0.8 or later, then run CREATE EXTENSION vector.',
    );
  }
  const pgvector = new Pgvector(row.schema, row.version, row.oid);
  if (!pgvector.isAtLeast('0.8')) {
    throw new RagError(
      'PGVECTOR_TOO_OLD',
      `pg-rag needs pgvector 0.8 or later, and this database has ${row.version}. Upgrade the package on the server, then run ALTER EXTENSION vector UPDATE.`,
    );
  }
  return pgvector;
}

// Dropping pgvector, or the schema that holds it, takes the vector column along and leaves all else. An app's reset of
// `public` does that.

export const lostVectors = {
  cause:
    "Every vector is gone, as when the schema that held pgvector is dropped or reset. The documents' text is whole.",
  remedy: 'Run `pg-rag doctor --repair`.',
  afterRepair:
    'Upsert again any documents that bring their own vectors. Then run `pg-rag embed` and `pg-rag index`, and restart running apps.',
};

export async function hasLostVectors(db: Queryable): Promise<boolean> {
  const column = sql`select from pg_attribute where attrelid = 'rag.embeddings'::regclass and attname = 'embedding'`;
  return (await db.query(column)).length === 0;
}

export async function requireVectors(db: Queryable): Promise<void> {
  if (await hasLostVectors(db)) throw new RagError('VECTORS_LOST', `${lostVectors.cause} ${lostVectors.remedy}`);
}
