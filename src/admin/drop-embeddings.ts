// The end of a change of model: one space goes, and no chunk is left without a vector for it.
import { quote } from '../check.js';
import type { Space } from '../db/catalog.js';
import { isSpaceOf, peek, pinned, type Scope, type Target, write } from '../db/scope.js';
import { join, sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { tidyLeftovers } from '../indexes/leftovers.js';
import { pendingChunks } from '../ingest/pending.js';
import { isEmbedded } from '../ingest/write.js';
import type { Embedder } from '../models.js';
import { alter, existing } from './collections.js';
import { catchUp } from './reembed.js';

const rowsPerDelete = 10_000;

/** Returns false if the collection has no such space. */
export async function dropEmbeddings(
  given: Scope,
  embedderId: string,
  dimensions: number | undefined,
): Promise<boolean> {
  const scope = await pinned({ ...given, embedder: undefined });
  const own = given.embedder;
  const spaces = (await peek(scope))?.collection.spaces ?? [];
  const doomed = chooseSpace(spaces, embedderId, dimensions, own);
  if (!doomed) return false;
  // What the old version of the app wrote during the deploy has vectors only in the space that is about to go.
  const survivor = spaces.find((space) => space !== doomed && space.state === 'ready' && isSpaceOf(space, own));
  if (survivor) await catchUp({ ...scope, embedder: own }, {});

  // Handles are refused from here on, and the rows go in batches, so that writers never wait long.
  await alter(scope, undefined, async (tx, target) => {
    const others = target.collection.spaces.filter(({ id, state }) => id !== doomed.id && state === 'ready');
    if (doomed.state === 'ready' && others.length === 0) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `${embedderId} is the only ready embedder of ${quote(scope.name)}. Call reembed() first, or drop the collection.`,
      );
    }
    if (doomed.state === 'ready') await refuseOnlyVectors(tx, target, doomed, others, survivor !== undefined);
    await tx.query(sql`update rag.spaces set state = 'filling', index = null where id = ${doomed.id}`);
  });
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
  await alter(scope, undefined, async (tx, target) => {
    while (await deleteSome(tx, target));
    await tx.query(
      sql`delete from rag.claims where collection_id = ${target.collection.id} and space_id = ${doomed.id}`,
    );
    await tx.query(sql`delete from rag.spaces where id = ${doomed.id}`);
  });
  return true;
}

async function refuseOnlyVectors(
  tx: Transaction,
  target: Target,
  doomed: Space,
  others: Space[],
  hasCaughtUp: boolean,
): Promise<void> {
  const lacksOthers = join(
    others.map((space) => pendingChunks(target, space)),
    ' and ',
  );
  const [row] = await tx.query<{ count: number; example: string }>(sql`
    select count(*)::float8 as count, min(document_id) as example from rag.chunks
    where ${lacksOthers} and ${isEmbedded({ ...target, space: doomed })}`);
  if (row!.count === 0) return;
  const next = others.at(-1)!.embedder;
  const remedy = hasCaughtUp
    ? `${next} refuses them, or an app still writes with the old embedder. Mend or delete those documents, and try again.`
    : `Call dropEmbeddings on a handle with ${next}, which embeds them first.`;
  throw new RagError(
    hasCaughtUp ? 'EMBEDDER_NOT_READY' : 'EMBEDDER_REQUIRED',
    `Chunks whose only vector is from ${doomed.embedder}: ${row!.count}, as in document ${quote(row!.example)}. ${remedy}`,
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
