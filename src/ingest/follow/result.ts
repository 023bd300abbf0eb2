/** What `catchUp` or `follow` did. */
export interface CatchUpResult {
  /** Documents. */
  added: number;
  updated: number;
  unchanged: number;
  deleted: number;
  /** Texts sent to the embedder, and their length in cl100k tokens. */
  embedded: number;
  tokens: number;
  /** Rows that could not be stored, or that have a chunk which the embedder refuses. */
  failed: { namespace: string | null; documentId: string; message: string }[];
  /** Changes that were still queued at the end: after the signal, newer than the call, or held by another worker. */
  remaining: number;
}
