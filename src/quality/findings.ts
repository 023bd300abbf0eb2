/** What the doctor can find. docs/operations.md explains each. */
export type FindingCode =
  | 'PGVECTOR_FAULTS'
  | 'MIGRATIONS_PENDING'
  | 'SCHEMA_TOO_NEW'
  | 'SCHEMA_ON_PATH'
  | 'OWNER_CHANGED'
  | 'VECTORS_LOST'
  | 'INDEX_MISSING'
  | 'INDEX_INVALID'
  | 'INDEX_STALE'
  | 'INDEX_TOO_LARGE'
  | 'RECALL_BELOW_TARGET'
  | 'PENDING_EMBEDDINGS'
  | 'REBUILD_UNFINISHED'
  | 'ANALYSIS_OUTDATED'
  | 'FOLLOWER_BROKEN'
  | 'FOLLOWER_DISABLED'
  | 'FOLLOWER_BEHIND'
  | 'FOLLOWER_ORPHANED'
  | 'ROWS_FAILED'
  | 'TERMS_DRIFTED'
  | 'NUMBERS_REUSED'
  | 'WORDS_LEFT'
  | 'RECIPE_OUTDATED'
  | 'MODEL_CHANGED'
  | 'MODEL_UNCHECKED';

/** One fault, and what to do about it. */
export interface Finding {
  code: FindingCode;
  /** An `error` makes searches wrong or slow now. A `warning` may pass by itself, or is a risk. */
  severity: 'error' | 'warning';
  /** Null if it is about the whole database. */
  collection: string | null;
  message: string;
  fix: string;
}

export const finding =
  (collection: string | null) =>
  (severity: Finding['severity'], code: FindingCode, message: string, fix: string): Finding => ({
    code,
    severity,
    collection,
    message,
    fix,
  });
