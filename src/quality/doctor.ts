import { findPgvector } from '../db/pgvector.js';
import { transact } from '../db/transaction.js';
import { namedOnly } from '../embed/validate.js';
import type { Embedder } from '../models.js';
import type { Database } from '../store/access.js';
import { isSpaceOf, wholeCollection } from '../store/access.js';
import { checkBuiltInIndexes, checkMigrations, checkPgvector, checkVectorColumn } from './check-database.js';
import { checkIndex, checkModel, checkPending } from './check-space.js';
import { checkTerms } from './check-terms.js';
import { type Finding, finding } from './findings.js';

/** Options of `doctor`. */
export interface DoctorOptions {
  /** To check against the stored vectors, besides the embedders of this instance's handles. */
  embedders?: Embedder[];
  /** Corrects term statistics that have drifted, and makes a lost vector column again. Nothing else is ever written. */
  repair?: boolean;
  signal?: AbortSignal;
}

/** The doctor's findings. `ok` is true if none is an error. */
export interface DoctorReport {
  ok: boolean;
  findings: Finding[];
}

const isError = ({ severity }: Finding): boolean => severity === 'error';

export async function doctor(
  database: Database,
  { embedders = [], repair = false, signal }: DoctorOptions,
): Promise<DoctorReport> {
  const { findings, collections } = await transact(database.driver, repair ? 'write' : 'read', signal, async (tx) => {
    const behind = await checkMigrations(tx);
    const schema = behind.length > 0 ? behind : await checkVectorColumn(tx, repair);
    if (schema.some(isError)) return { findings: schema, collections: [] };
    const general = [...schema, ...checkPgvector(await findPgvector(tx)), ...(await checkBuiltInIndexes(tx))];
    return { findings: general, collections: await database.catalog.loadAll(tx) };
  });

  for (const collection of collections) {
    const scope = wholeCollection(database, collection);
    findings.push(...(await checkTerms(scope, repair, signal)));
    if (collection.previousLanguage !== null) {
      findings.push(
        finding(collection.name)(
          'warning',
          'REBUILD_UNFINISHED',
          'A change of chunking or language is not finished.',
          'Run `pg-rag reconfigure`, or call reconfigure() again.',
        ),
      );
    }
    for (const space of collection.spaces) {
      findings.push(...(await checkPending(scope, space, signal)));
      if (space.state !== 'ready') continue;
      const real = embedders.find((embedder) => isSpaceOf(space, embedder));
      const ofSpace = {
        ...scope,
        embedder: real ?? namedOnly(space.embedder, space.dimensions),
      };
      findings.push(
        ...(await checkIndex(ofSpace, space, signal)),
        ...(real ? await checkModel(ofSpace, space, signal) : []),
      );
    }
  }
  return { ok: !findings.some(isError), findings };
}
