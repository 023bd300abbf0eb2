import type { Sql } from '../db/sql.js';
import { nothing, raw, sql } from '../db/sql.js';
import type { ChunkRow } from '../store/chunks.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { documentVersion, forEachRow, keyed, longDocument, matchesDocument } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { resultBudget } from '../support/limits.js';
import type { KeyedHit } from './options.js';

interface Piece extends ChunkKey {
  position: number;
  start: number;
  end: number;
  /** Null after a `data:` URL, which no passage may hold. */
  spaceBefore: string | null;
  tableHeader: string | null;
  text: string;
}

/** Consecutive chunks of one document, with the hits among them. */
interface Run<Meta> {
  hits: KeyedHit<Meta>[];
  from: number;
  to: number;
}

type Wanted = Pick<ChunkRow, 'documentId' | 'version' | 'chunkCount'> & { position: number };

const piecesPerStatement = 500;
const placeOf = ({ documentId, position }: Pick<Piece, 'documentId' | 'position'>): string =>
  `${position} ${documentId}`;

/** Widens each hit by `reach` chunks on each side. Passages that then touch become one, in the better one's place. */
export async function addNeighbors<Meta>(
  store: NamespaceStore,
  found: KeyedHit<Meta>[],
  reach: number,
  signal: AbortSignal | undefined,
): Promise<KeyedHit<Meta>[]> {
  if (found.length === 0) return found;
  const ranks = new Map(found.map((hit, rank) => [hit, rank]));
  const runs = findRuns(found, reach);
  const wantedIn = ({ hits, from, to }: Run<Meta>): Wanted[] => {
    const { documentId, version, chunkCount } = hits[0]!;
    return Array.from({ length: to - from + 1 }, (_, at) => ({ documentId, version, chunkCount, position: from + at }));
  };
  const pieces = (await store.read(signal, (tx) => readPieces(tx, runs.flatMap(wantedIn))))!;
  const passages = runs.flatMap((run) => {
    const own = wantedIn(run).map((wanted) => pieces.get(placeOf(wanted)));
    // Hits whose document has changed since stay as they were found.
    const isUnchanged =
      own.every(Boolean) && run.hits.every((hit) => own[hit.chunkIndex - run.from]!.chunkId === hit.chunkId);
    if (!isUnchanged) return run.hits.map((hit) => ({ hit, rank: ranks.get(hit)! }));
    return unbroken(own as Piece[]).flatMap((part) => {
      const hits = run.hits.filter(
        ({ chunkIndex }) => chunkIndex >= part[0]!.position && chunkIndex <= part.at(-1)!.position,
      );
      if (hits.length === 0) return [];
      const best = hits.reduce((a, b) => (ranks.get(a)! < ranks.get(b)! ? a : b));
      const { tableHeader: _, ...rest } = best;
      return { hit: { ...rest, ...stitch(part) }, rank: ranks.get(best)! };
    });
  });
  return passages.sort((a, b) => a.rank - b.rank).map(({ hit }) => hit);
}

function findRuns<Meta>(found: KeyedHit<Meta>[], reach: number): Run<Meta>[] {
  const byDocument = new Map<string, Run<Meta>[]>();
  for (const hit of found.toSorted((a, b) => a.chunkIndex - b.chunkIndex)) {
    const [from, to] = [Math.max(0, hit.chunkIndex - reach), Math.min(hit.chunkCount - 1, hit.chunkIndex + reach)];
    const runs = byDocument.get(hit.documentId) ?? [];
    byDocument.set(hit.documentId, runs);
    const last = runs.at(-1);
    if (last && from <= last.to + 1) {
      last.hits.push(hit);
      last.to = to;
    } else runs.push({ hits: [hit], from, to });
  }
  return [...byDocument.values()].flat();
}

/** No index has a chunk's position, so a short document is scanned, and a long one's list of chunks gives the keys. */
async function readPieces(tx: NamespaceTransaction, wanted: Wanted[]): Promise<Map<string, Piece>> {
  const pieces = new Map<string, Piece>();
  const spend = resultBudget();
  const read = async (some: Wanted[], byKey: boolean): Promise<void> => {
    for (const slice of slices(some, piecesPerStatement)) {
      for (const piece of await tx.query<Piece>(selectPieces(tx, slice, byKey))) {
        spend(piece.text.length);
        pieces.set(placeOf(piece), piece);
      }
    }
  };
  // Citus cannot push the lookup down.
  if (!tx.collection.distribution)
    await read(
      wanted.filter(({ chunkCount }) => chunkCount > longDocument),
      true,
    );
  // This also finds the chunks of a long document that an earlier version wrote without the list.
  await read(
    wanted.filter((one) => !pieces.has(placeOf(one))),
    false,
  );
  return pieces;
}

function selectPieces(tx: NamespaceTransaction, wanted: Wanted[], byKey: boolean): Sql {
  const documents = new Map<string, { version: string; positions: number[] }>();
  for (const { documentId, version, position } of wanted) {
    if (!documents.has(documentId)) documents.set(documentId, { version, positions: [] });
    documents.get(documentId)!.positions.push(position);
  }
  const keys = keyed(tx, [...documents], {
    document_id: ['text', ([id]) => id],
    version: ['text', ([, { version }]) => version],
    positions: ['text', ([, { positions }]) => `{${positions}}`],
  });
  // Concatenating copies the list into memory, where otherwise each subscript would fetch it again.
  const list = byKey ? raw("chunk_ids || '{}'::uuid[] as list") : raw('1');
  const listed = byKey ? raw('unnest(k.positions::int[]) as place,') : nothing;
  const isWanted = raw(byKey ? 'id = list[place + 1] and position = place' : 'position = any(k.positions::int[])');
  return sql`
    select k.document_id as "documentId", chunks.id as "chunkId", position, start_offset as start, end_offset as end,
      case when strpos(space_before, 'data:') = 0 then space_before end as "spaceBefore",
      table_header as "tableHeader", text
    from ${keys},
      lateral (
        select ${list} from rag.documents
        where ${matchesDocument('documents')} and ${documentVersion} = k.version ${forEachRow(tx)}) documents, ${listed}
      lateral (select * from rag.chunks where ${matchesDocument('chunks')} and ${isWanted} ${forEachRow(tx)}) chunks`;
}

function unbroken(pieces: Piece[]): Piece[][] {
  const parts: Piece[][] = [];
  for (const piece of pieces) {
    if (parts.length === 0 || piece.spaceBefore === null) parts.push([]);
    parts.at(-1)!.push(piece);
  }
  return parts;
}

function stitch(pieces: Piece[]): Pick<ChunkRow, 'text' | 'start' | 'end' | 'tableHeader'> {
  const [first, ...rest] = pieces;
  let { text, end } = first!;
  for (const piece of rest) {
    text += piece.start >= end ? piece.spaceBefore + piece.text : piece.text.slice(end - piece.start);
    end = Math.max(end, piece.end);
  }
  const { start, tableHeader } = first!;
  return { text, start, end, ...(tableHeader !== null && { tableHeader }) };
}
