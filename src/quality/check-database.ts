// The doctor's checks of the database as a whole.

import { restoreVectorColumn } from '../admin/database.js';
import { lateIndexes, tsvectorIndex } from '../admin/posting-indexes.js';
import { findSchemaOnPath, pendingMigrations } from '../db/migrate.js';
import { migrations } from '../db/migrations.generated.js';
import type { Pgvector } from '../db/pgvector.js';
import { hasLostVectors, lostVectors } from '../db/pgvector.js';
import { sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { adoptionAdvice } from '../ingest/follow/follower.js';
import { type CollectionState, isMoved } from '../store/catalog.js';
import { findLeftovers } from '../vector/build.js';
import { describeIndex } from '../vector/status.js';
import { type Finding, finding } from './findings.js';

const found = finding(null);

const knownFaults = [
  ['0.8.2', 'a parallel HNSW build can leak data or crash the server (CVE-2026-3172)'],
  ['0.8.3', 'vacuum can corrupt an HNSW index'],
  ['0.8.4', 'vacuum, and inserts during it, can fail'],
  ['0.8.6', 'an IVFFlat build can overflow on 32-bit systems (CVE-2026-18022)'],
] as const;

export async function checkMigrations(db: Queryable): Promise<Finding[]> {
  try {
    const { length } = await pendingMigrations(db);
    return length === 0
      ? []
      : [found('error', 'MIGRATIONS_PENDING', `Migrations that are not applied: ${length}.`, 'Run `pg-rag migrate`.')];
  } catch (error) {
    if (!(error instanceof RagError) || error.code !== 'SCHEMA_TOO_NEW') throw error;
    return [
      found('error', 'SCHEMA_TOO_NEW', 'A newer pg-rag has migrated this database.', 'Upgrade the pg-rag package.'),
    ];
  }
}

export async function checkVectorColumn(db: Queryable, repairs: boolean): Promise<Finding[]> {
  if (!(await hasLostVectors(db))) return [];
  if (!repairs) return [found('error', 'VECTORS_LOST', lostVectors.cause, lostVectors.remedy)];
  await restoreVectorColumn(db);
  const fix = `Their column has been made again. ${lostVectors.afterRepair}`;
  return [found('warning', 'VECTORS_LOST', lostVectors.cause, fix)];
}

/** A SECURITY DEFINER function that stays with the tables' former owner can no longer reach them. */
export async function checkFunctionOwners(db: Queryable): Promise<Finding[]> {
  const [stray] = await db.query<{ owner: string }>(sql`
    select proowner::regrole::text as owner from pg_proc, pg_class
    where pronamespace = 'rag'::regnamespace and prosecdef and pg_class.oid = 'rag.documents'::regclass
      and not (pg_has_role(proowner, relowner, 'USAGE') and has_schema_privilege(proowner, 'rag', 'USAGE')) limit 1`);
  if (!stray) return [];
  const message = `pg-rag's tables have a new owner, but its functions still belong to ${stray.owner}. Changes to followed tables are not queued.`;
  return [found('error', 'OWNER_CHANGED', message, adoptionAdvice)];
}

export async function checkSearchPath(db: Queryable): Promise<Finding[]> {
  const problem = await findSchemaOnPath(db);
  return problem ? [found('warning', 'SCHEMA_ON_PATH', problem.cause, problem.remedy)] : [];
}

export function checkPgvector(pgvector: Pgvector): Finding[] {
  const faults = knownFaults.filter(([fixedIn]) => !pgvector.isAtLeast(fixedIn));
  if (faults.length === 0) return [];
  const message = `In pgvector ${pgvector.version}, ${faults.map(([, fault]) => fault).join('; ')}.`;
  const fix = `Install ${faults.at(-1)![0]} or later on the server if it is not there yet, then run ALTER EXTENSION vector UPDATE.`;
  return [found('warning', 'PGVECTOR_FAULTS', message, fix)];
}

/** The indexes that the migrations make, and what failed builds have left. */
export async function checkBuiltInIndexes(db: Queryable, collections: CollectionState[]): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const [name, definition] of Object.entries(lateIndexes)) {
    if ((await describeIndex(db, name))?.valid) continue;
    const fix = `Run \`pg-rag reconfigure\` on any collection, or: CREATE INDEX CONCURRENTLY ${name} ON ${definition};`;
    findings.push(found('warning', 'INDEX_MISSING', `The index ${name} is not built, so searches are slower.`, fix));
  }
  for (const statement of migrations.flatMap(({ statements }) => statements)) {
    const name = /^CREATE INDEX "(\w+)"/.exec(statement)?.[1];
    if (name === tsvectorIndex && collections.every(isMoved)) continue;
    const index = name && (await describeIndex(db, name));
    if (name && !index)
      findings.push(
        found(
          'error',
          'INDEX_MISSING',
          `The index ${name} is gone.`,
          `Run: ${statement.replace('INDEX', 'INDEX CONCURRENTLY')}`,
        ),
      );
    if (index && !index.valid)
      findings.push(
        found(
          'error',
          'INDEX_INVALID',
          `The index ${name} is invalid.`,
          `Run: REINDEX INDEX CONCURRENTLY rag.${name};`,
        ),
      );
  }
  const building = await db.query(sql`select from pg_stat_progress_create_index where datname = current_database()`);
  for (const name of building.length > 0 ? [] : await findLeftovers(db)) {
    findings.push(
      found(
        'warning',
        'INDEX_INVALID',
        `A build that failed left the index ${name}, which slows writes.`,
        'Run `pg-rag index`, which drops it.',
      ),
    );
  }
  return findings;
}
