/** The stable reasons for a {@link RagError}. docs/errors.md explains each. */
export type RagErrorCode =
  | 'INVALID_ARGUMENT'
  | 'INVALID_FILTER'
  | 'INVALID_VECTOR'
  | 'LIMIT_EXCEEDED'
  | 'NOT_FOUND'
  | 'PGVECTOR_MISSING'
  | 'PGVECTOR_TOO_OLD'
  | 'NOT_MIGRATED'
  | 'SCHEMA_TOO_NEW'
  | 'VECTORS_LOST'
  | 'UNSUPPORTED_DRIVER'
  | 'CONNECTION_FAILED'
  | 'PERMISSION_DENIED'
  | 'DATABASE_ERROR'
  | 'DATABASE_LOCKED'
  | 'SESSION_REQUIRED'
  | 'SETTINGS_MISMATCH'
  | 'EMBEDDER_MISMATCH'
  | 'EMBEDDER_REQUIRED'
  | 'EMBEDDER_NOT_READY'
  | 'PROVIDER_FAILED'
  | 'QUOTA_EXHAUSTED'
  | 'INDEX_BUILD_FAILED'
  | 'FOLLOWER_BROKEN'
  | 'DEPENDENCY_MISSING'
  | 'FILE_UNSUPPORTED'
  | 'FILE_UNREADABLE'
  | 'SOURCE_FAILED'
  | 'CALLBACK_FAILED'
  | 'ABORTED'
  | 'TIMEOUT';

/** Every failure of pg-rag. The message names the cause and the way out, and holds no document text or secret. */
export class RagError extends Error {
  override readonly name = 'RagError';
  readonly code: RagErrorCode;
  /** After a failed `upsert` or `sync`: the ids of the documents that are stored as they were given. */
  declare stored?: string[];

  constructor(code: RagErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** Wraps an error from someone else's code. Its message may quote user data, so it stays in `cause`. */
export function asRagError(error: unknown, code: RagErrorCode, what: string): RagError {
  if (error instanceof RagError) return error;
  return new RagError(code, `${what} See this error's cause.`, { cause: error });
}

/** Calls one of the caller's progress callbacks, if it was given. */
export function notify<Progress>(callback: ((progress: Progress) => void) | undefined, progress: Progress): void {
  try {
    callback?.(progress);
  } catch (error) {
    throw asRagError(error, 'CALLBACK_FAILED', 'onProgress threw.');
  }
}
