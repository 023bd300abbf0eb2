import { read, type Scope } from '../db/scope.js';
import { nothing, sql } from '../db/sql.js';
import { existing } from './collections.js';

interface Entry {
  namespace: string;
  id: string;
  chunkCount: number;
}

const chunksPerBatch = 1000;

/** Every document of a collection, in batches of one namespace and about a thousand chunks. */
export async function* documentBatches(
  scope: Scope,
  signal?: AbortSignal,
): AsyncGenerator<{ namespace: string; ids: string[] }> {
  for (let last: Entry | undefined; ; ) {
    const after = last ? sql`and (namespace, id) > (${last.namespace}, ${last.id})` : nothing;
    const entries = await read({ ...scope, spansNamespaces: true }, signal, (tx, target) =>
      tx.queryAndFinish<Entry>(sql`
        select namespace, id, chunk_count as "chunkCount" from rag.documents
        where collection_id = ${existing(scope, target).collection.id} ${after} order by namespace, id limit ${chunksPerBatch}`),
    );
    last = entries.at(-1);
    if (!last) return;
    let batch = { namespace: entries[0]!.namespace, ids: [] as string[] };
    let chunks = 0;
    for (const { namespace, id, chunkCount } of entries) {
      if (namespace !== batch.namespace || chunks >= chunksPerBatch) {
        yield batch;
        [batch, chunks] = [{ namespace, ids: [] }, 0];
      }
      batch.ids.push(id);
      chunks += chunkCount;
    }
    yield batch;
  }
}
