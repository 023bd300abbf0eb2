import { migrationLock, transactLocked } from '../db/locks.js';
import { findPgvector } from '../db/pgvector.js';
import { type Transaction, transact } from '../db/transaction.js';
import { namedOnly } from '../embed/validate.js';
import type { Embedder } from '../models.js';
import { isSpaceOf, newestAnalysis } from '../store/catalog.js';
import type { Database } from '../store/handle.js';
import { plainHandle } from '../store/handle.js';
import { describeOutdated, recipeFor, recipesOf } from '../store/recipes.js';
import type { CollectionStore, NamespaceStore } from '../store/store.js';
import { followingSwaps } from '../store/store.js';
import {
  checkBuiltInIndexes,
  checkFunctionOwners,
  checkMigrations,
  checkPgvector,
  checkSearchPath,
  checkVectorColumn,
} from './check-database.js';
import { checkFollower, checkOrphanedTriggers } from './check-follower.js';
import { checkIndex, checkModel, checkPending } from './check-space.js';
import { checkLeftWords, checkTerms } from './check-terms.js';
import { type Finding, finding } from './findings.js';

/** Options of `doctor`. */
export interface DoctorOptions {
  /** To check against the stored vectors, besides the embedders of this instance's handles. */
  embedders?: Embedder[];
  /** Corrects the term statistics, drops orphaned triggers, and makes a lost vector column again. Nothing else is ever written. */
  repair?: boolean;
  signal?: AbortSignal;
}

/** The doctor's findings. `ok` is true if none is an error. */
export interface DoctorReport {
  ok: boolean;
  findings: Finding[];
}

const isError = ({ severity }: Finding): boolean => severity === 'error';

export async function doctor(database: Database, options: DoctorOptions): Promise<DoctorReport> {
  const { repair = false, signal } = options;
  const { findings, collections, isUsable } = await transact(
    database.driver,
    repair ? 'write' : 'read',
    signal,
    async (tx) => {
      const behind = await checkMigrations(tx);
      const schema =
        behind.length > 0 ? behind : [...(await checkVectorColumn(tx, repair)), ...(await checkFunctionOwners(tx))];
      if (schema.some(isError)) return { findings: schema, collections: [], isUsable: false };
      const collections = await database.catalog.loadAll(tx);
      const general = [
        ...schema,
        ...checkPgvector(await findPgvector(tx)),
        ...(await checkSearchPath(tx)),
        ...(await checkBuiltInIndexes(tx, collections)),
      ];
      return { findings: general, collections, isUsable: true };
    },
  );

  if (isUsable) {
    const check = (tx: Transaction): Promise<Finding[]> => checkOrphanedTriggers(tx, repair);
    const { driver } = database;
    findings.push(
      ...(await (repair
        ? transactLocked(driver, [migrationLock], signal, check)
        : transact(driver, 'read', signal, check))),
    );
  }
  for (const { name } of collections) {
    const check = (store: NamespaceStore): Promise<Finding[]> => checkCollection(store.allNamespaces(), options);
    findings.push(...(await followingSwaps(plainHandle(database, name), check)));
  }
  return { ok: !findings.some(isError), findings };
}

async function checkCollection(
  store: CollectionStore,
  { embedders = [], repair = false, signal }: DoctorOptions,
): Promise<Finding[]> {
  const collection = (await store.state(signal))?.collection;
  if (!collection) return [];
  const findings = [...(await checkLeftWords(store, repair, signal)), ...(await checkTerms(store, repair, signal))];
  if (collection.follower) findings.push(...(await checkFollower(store, signal)));
  if (collection.previousLanguage !== null) {
    const message = 'A change of chunking or language is not finished.';
    const fix = 'Run `pg-rag reconfigure`, or call reconfigure() again.';
    findings.push(finding(collection.name)('warning', 'REBUILD_UNFINISHED', message, fix));
  }
  if (collection.analysis < newestAnalysis) {
    const message = 'It has the keyword index of an earlier version, which is slower and finds fewer spellings.';
    const fix = 'Run `pg-rag reconfigure`, or call reconfigure({}). That works online, and embeds nothing.';
    findings.push(finding(collection.name)('warning', 'ANALYSIS_OUTDATED', message, fix));
  }
  const outdated = embedders.find((one) => recipeFor(collection.spaces, one) !== one);
  if (outdated)
    findings.push(
      finding(collection.name)('warning', 'RECIPE_OUTDATED', ...describeOutdated(collection.name, outdated)),
    );
  for (const space of collection.spaces) {
    findings.push(...(await checkPending(store, space, signal)));
    if (space.state !== 'ready') continue;
    // One model may be served in two places. A collection's text goes only to the server that has been embedding it.
    const real = embedders
      .flatMap(recipesOf)
      .find((one) => isSpaceOf(space, one) && (!space.server || !one.server || one.server === space.server));
    const ofSpace = store.withEmbedder(real ?? namedOnly(space.embedder, space.dimensions));
    findings.push(
      ...(await checkIndex(ofSpace, space, signal)),
      ...(real ? await checkModel(ofSpace, space, signal) : []),
    );
  }
  return findings;
}
