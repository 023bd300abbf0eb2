// The end of a change of model: one space goes, and no chunk is left without a vector for it.
import { quote } from '../check.js';
import type { Space } from '../db/catalog.js';
import { sameChunk } from '../db/keys.js';
import { isSpaceOf, resolve, type Scope, type Target, write } from '../db/scope.js';
import { join, sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { tidyLeftovers } from '../indexes/leftovers.js';
import { embedPending, pendingChunks } from '../ingest/pending.js';
import type { Embedder } from '../models.js';
import { alter, existing } from './collections.js';

const rowsPerDelete = 10_000;

/** Returns false if the collection has no such space. */
export async function dropEmbeddings(
  given: Scope,
  embedderId: string,
  dimensions: number | undefined,
): Promise<boolean> {
  const scope = { ...given, embedder: undefined };
  const own = given.embedder;
  const spaces = (await resolve(scope))?.collection.spaces ?? [];
  const doomed = chooseSpace(spaces, embedderId, dimensions, own);
  if (!doomed) return false;
  // What the old version of the app wrote during the deploy has vectors only in the space that is about to go.
  const survivor = spaces.find((space) => space !== doomed && space.state === 'ready' && isSpaceOf(space, own));
  const fillSurvivor = async (): Promise<unknown> => survivor && embedPending(given, {});
  await fillSurvivor();

  // Handles are refused from here on, and the rows go in batches, so that writers never wait long.
  await alter(scope, async (tx, { collection }) => {
    const others = collection.spaces.filter(({ id, state }) => id !== doomed.id && state === 'ready');
    if (doomed.state === 'ready' && others.length === 0) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `${embedderId} is the only ready embedder of ${quote(scope.name)}. Call reembed() first, or drop the collection.`,
      );
    }
    if (doomed.state === 'ready' && !survivor) await refuseOnlyVectors(tx, collection.id, doomed, others);
    await tx.query(sql`update rag.spaces set state = 'filling', index = null where id = ${doomed.id}`);
  });
  // Again, for what the old version wrote up to that moment.
  await fillSurvivor();
  await tidyLeftovers(scope, scope.name);
  const deleteSome = async (tx: Transaction, target: Target | undefined): Promise<number> => {
    const rows = sql`collection_id = ${existing(scope, target).collection.id} and space_id = ${doomed.id}`;
    const keys = await tx.query<{ namespace: string; id: string }>(sql`
      select namespace, document_id as id from rag.embeddings where ${rows} order by 1, 2 limit ${rowsPerDelete}`);
    const last = keys.at(-1);
    if (last)
      await tx.query(
        sql`delete from rag.embeddings where ${rows} and (namespace, document_id) <= (${last.namespace}, ${last.id})`,
      );
    return keys.length;
  };
  while ((await write({ ...scope, spansNamespaces: true }, {}, deleteSome)) === rowsPerDelete);
  await alter(scope, async (tx, target) => {
    while (await deleteSome(tx, target));
    await tx.query(
      sql`delete from rag.claims where collection_id = ${target.collection.id} and space_id = ${doomed.id}`,
    );
    await tx.query(sql`delete from rag.spaces where id = ${doomed.id}`);
  });
  return true;
}

/** A handle without the surviving embedder cannot make up for vectors that only the doomed space has. */
async function refuseOnlyVectors(tx: Transaction, collectionId: number, doomed: Space, others: Space[]): Promise<void> {
  const lacksOthers = join(
    others.map(({ id }) => pendingChunks(collectionId, id)),
    ' and ',
  );
  const [row] = await tx.query<{ count: number }>(sql`
    select count(*)::float8 as count from rag.chunks
    where ${lacksOthers} and exists (select from rag.embeddings where ${sameChunk} and space_id = ${doomed.id})`);
  if (row!.count === 0) return;
  throw new RagError(
    'EMBEDDER_REQUIRED',
    `Chunks whose only vector is from ${doomed.embedder}: ${row!.count}. Call dropEmbeddings on a handle with ${others.at(-1)!.embedder}, which embeds them first.`,
  );
}

// One model at two sizes has one id. The handle's own space is then not the one meant.
function chooseSpace(
  spaces: Space[],
  id: string,
  dimensions: number | undefined,
  own: Embedder | undefined,
): Space | undefined {
  const named = spaces.filter(
    (space) => space.embedder === id && space.dimensions === (dimensions ?? space.dimensions),
  );
  if (named.length <= 1) return named[0];
  const others = named.filter((space) => !isSpaceOf(space, own));
  if (others.length === 1) return others[0];
  throw new RagError(
    'INVALID_ARGUMENT',
    `The collection has ${id} at ${named.map((space) => space.dimensions).join(' and ')} dimensions. Say which to drop.`,
  );
}
