import { RagError } from '../errors.js';

/** The SQLSTATE of a server error, wrapped or not. */
export function sqlState(error: unknown): string | undefined {
  const source = error instanceof RagError ? error.cause : error;
  const code = (source as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' && /^[0-9A-Z]{5}$/.test(code) && code !== 'EPIPE' ? code : undefined;
}

export const notMigrated = (cause?: unknown): RagError =>
  new RagError(
    'NOT_MIGRATED',
    'This database lacks migrations that pg-rag needs. Call rag.migrate(), or run `npx pg-rag migrate`.',
    { cause },
  );

/** Turns an error from a driver into a RagError. */
export function databaseError(cause: unknown): RagError {
  if (cause instanceof RagError) return cause;
  const { message, code } = Object(cause) as { message?: string; code?: string };
  const detail = message || code || 'no reason given';
  const state = sqlState(cause);
  const fail = (ragCode: RagError['code'], text: string): RagError => new RagError(ragCode, text, { cause });

  if (/CERT|SIGNATURE/.test(String(code))) {
    return fail(
      'CONNECTION_FAILED',
      `The certificate of Postgres could not be verified (${detail}). With pg, sslmode=require verifies it too. For a private certificate authority, add sslrootcert=<file> to the URL or set NODE_EXTRA_CA_CERTS. To encrypt without verifying, use uselibpqcompat=true&sslmode=require.`,
    );
  }
  if (state === undefined || /^(08|28|57P|3D000|53300)/.test(state)) {
    return fail('CONNECTION_FAILED', `No working connection to Postgres (${detail}). Check the server and its URL.`);
  }
  // The message of a data exception quotes the value, which may be a document's.
  if (state.startsWith('22'))
    return fail(
      'DATABASE_ERROR',
      `Postgres reported ${state}: it could not use a value, as in a cast in where. See this error's cause.`,
    );
  switch (state) {
    case 'RG001':
      return fail('PGVECTOR_MISSING', detail);
    case 'RG002':
      return fail('PGVECTOR_TOO_OLD', detail);
    case 'RG003':
      return fail('INVALID_ARGUMENT', detail);
    case '25P01':
      return fail(
        'INVALID_ARGUMENT',
        'withTransaction needs an open transaction, and this one has ended or never began.',
      );
    case '25006':
      return fail('PERMISSION_DENIED', `This connection is read-only (${detail}). Send writes to the primary.`);
    case '42501':
      if (/row-level security|must be owner/.test(detail)) {
        return fail(
          'PERMISSION_DENIED',
          `Postgres refused this role (${detail}). Work on a whole collection or an index needs the role that owns the tables.`,
        );
      }
      return fail('PERMISSION_DENIED', `Postgres refused this role (${detail}). docs/migrations.md lists the grants.`);
    case '57014':
      return fail('TIMEOUT', `Postgres stopped the statement (${detail}).`);
    default:
      return fail('DATABASE_ERROR', `Postgres reported ${state}: ${detail}`);
  }
}
