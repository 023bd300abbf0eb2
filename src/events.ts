/** What `onEvent` receives. No event holds document text or a question. */
export type RagEvent =
  | {
      type: 'search';
      collection: string;
      namespace: string | null;
      mode: SearchMode;
      hits: number;
      cached: boolean;
      durationMs: number;
    }
  | ({ type: 'upsert'; collection: string; namespace: string | null; durationMs: number } & UpsertResult)
  | {
      type: 'embed';
      embedder: string;
      purpose: 'document' | 'query';
      texts: number;
      tokens: number;
      durationMs: number;
    }
  | { type: 'rerank'; reranker: string; texts: number; durationMs: number }
  | { type: 'chat'; inputTokens: number; outputTokens: number; durationMs: number }
  | { type: 'index'; collection: string; action: 'built' | 'tuned'; recall: number | null; durationMs: number }
  | { type: 'warning'; code: WarningCode; collection: string; message: string; cause?: unknown };

export type WarningCode =
  | 'SCHEMA_ON_PATH'
  | 'NO_INDEX'
  | 'RECIPE_OUTDATED'
  | 'RECALL_BELOW_TARGET'
  | 'SLOW_BUILD'
  | 'INDEX_LEFT_BEHIND'
  | 'LOG_FAILED'
  | 'ANSWER_FAILED'
  | 'EMBED_FAILED'
  | 'ROW_FAILED'
  | 'BLANK_DOCUMENT'
  | 'WATCH_FAILED'
  | 'CACHE_FAILED'
  | 'FALLBACK';

/** `isUnheard` says that the app has no listener, so figures for it need not be worked out. */
export type Emit = ((event: RagEvent) => void) & { isUnheard?: boolean };

/** A listener that throws or rejects must not fail the work that it watches. */
export function createEmitter(listener: Emit | undefined): Emit {
  const report = (error: unknown): void => process.emitWarning(`pg-rag: onEvent threw: ${String(error)}`);
  const emit: Emit = (event) => {
    try {
      Promise.resolve(listener?.(event)).catch(report);
    } catch (error) {
      report(error);
    }
  };
  return Object.assign(emit, { isUnheard: !listener });
}

/** Which rankings a search uses. */
export type SearchMode = 'hybrid' | 'vector' | 'keyword';

/** What an `upsert` did. */
export interface UpsertResult {
  /** Documents that were new. */
  added: number;
  /** Documents whose content or metadata changed. */
  updated: number;
  unchanged: number;
  /** Chunks in the documents whose content was written. */
  chunks: number;
  /** Texts sent to the embedder. */
  embedded: number;
  /** Their length in cl100k tokens. */
  tokens: number;
}
