import { quote } from '../check.js';
import { inScope } from '../db/keys.js';
import { read, requireEmbedder, type Scope } from '../db/scope.js';
import { sql } from '../db/sql.js';
import { decodeVector } from '../db/vectors.js';
import { RagError } from '../errors.js';
import type { Hit, SearchOptions } from './options.js';
import { search } from './search.js';

/** Options of `similar`. */
export type SimilarOptions<Meta> = Pick<
  SearchOptions<Meta>,
  'limit' | 'filter' | 'where' | 'minSimilarity' | 'perDocument' | 'signal'
>;

/** A vector search with the mean of a document's vectors. */
export async function findSimilar<Meta>(scope: Scope, id: string, options: SimilarOptions<Meta>): Promise<Hit<Meta>[]> {
  requireEmbedder(scope, 'similar()');
  const [row] = await read(scope, options.signal, async (tx, target) => {
    if (!target) return [];
    const { pgvector } = target.collection;
    return tx.queryAndFinish<{ mean: string | null }>(sql`
      select ${pgvector.encoded(sql`${pgvector.schema}.avg(embedding::${pgvector.schema}.vector)`)} as mean from rag.embeddings
      where ${inScope('embeddings', target)} and document_id = ${id} and space_id = ${target.space!.id}`);
  });
  if (!row?.mean)
    throw new RagError('NOT_FOUND', `There is no document ${quote(id)} with an embedded chunk in this namespace.`);
  const others = { ...options, perDocument: options.perDocument ?? 1 };
  return (await search(scope, { vector: decodeVector(row.mean) }, others, { also: sql`documents.id <> ${id}` })).hits;
}
