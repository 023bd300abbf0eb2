import { type Sql, sql } from '../db/sql.js';
import type { Scope } from '../store/access.js';
import { read } from '../store/access.js';
import { documentMeets } from '../store/candidates.js';
import type { ChunkKey } from '../store/keys.js';
import { chunkKeyColumns, keyed, keyOf, matchesChunk, sameDocument } from '../store/keys.js';
import type { KeyedHit } from './options.js';

interface Piece {
  position: number;
  start: number;
  end: number;
  spaceBefore: string;
  text: string;
}

type Surroundings<Meta> = ChunkKey &
  Pick<KeyedHit<Meta>, 'chunkIndex' | 'title' | 'metadata' | 'headings' | 'page'> & { pieces: Piece[] };

/** Widens each hit by `reach` chunks on each side. Passages that then touch become one, in the better one's place. */
export async function addNeighbors<Meta>(
  scope: Scope,
  found: KeyedHit<Meta>[],
  reach: number,
  condition: Sql | undefined,
  signal: AbortSignal | undefined,
): Promise<KeyedHit<Meta>[]> {
  // Each hit is read again with its neighbours, in one statement, so a passage is of one version of its document.
  const rows = await read(scope, signal, async (tx, target) =>
    target && found.length > 0
      ? tx.queryAndFinish<Surroundings<Meta>>(sql`
          select k.document_id as "documentId", k.chunk_id as "chunkId", position as "chunkIndex", title, metadata, headings, page, (
            select json_agg(json_build_object(
              'position', near.position, 'start', start_offset, 'end', end_offset, 'spaceBefore', space_before, 'text', text))
            from rag.chunks near
            where near.collection_id = chunks.collection_id and near.namespace = chunks.namespace
              and near.document_id = chunks.document_id
              and abs(near.position - chunks.position) <= ${reach}) as pieces
          from ${keyed(target, found, chunkKeyColumns)}, rag.chunks, rag.documents
          where ${matchesChunk('chunks')} and ${sameDocument('documents', 'chunks')} and ${documentMeets(target, 'chunks', condition)}`)
      : [],
  );
  const surroundings = new Map(rows.map((row) => [keyOf(row), row]));

  const passages: { hit: KeyedHit<Meta>; pieces: Piece[] }[] = [];
  for (const hit of found) {
    // A hit whose document has changed since stays as it was found.
    const { pieces = [], ...current } = surroundings.get(keyOf(hit)) ?? {};
    const touches = (other: (typeof passages)[number]): boolean =>
      other.hit.documentId === hit.documentId &&
      other.pieces.some((a) => pieces.some((b) => Math.abs(a.position - b.position) <= 1));
    const [first, ...bridged] = passages.filter(touches);
    if (!first) passages.push({ hit: { ...hit, ...current }, pieces });
    else
      first.pieces.push(
        ...pieces,
        ...bridged.flatMap((other) => passages.splice(passages.indexOf(other), 1)[0]!.pieces),
      );
  }
  return passages.map(({ hit, pieces }) => (pieces.length === 0 ? hit : { ...hit, ...stitch(pieces) }));
}

function stitch(pieces: Piece[]): { text: string; start: number; end: number } {
  const [first, ...rest] = pieces.toSorted((a, b) => a.position - b.position);
  let { text, end } = first!;
  for (const piece of rest) {
    text += piece.start >= end ? piece.spaceBefore + piece.text : piece.text.slice(end - piece.start);
    end = Math.max(end, piece.end);
  }
  return { text, start: first!.start, end };
}
