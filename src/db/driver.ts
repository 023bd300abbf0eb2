import { RagError } from '../errors.js';
import { untilAborted } from '../support/abort.js';

export interface Statement {
  text: string;
  values: unknown[];
  /** Its result is wanted before those of the statements after it are ready. */
  isUrgent?: boolean;
}

/** Statements select only text, uuid, boolean, int, float8 and json, which every driver reads alike. */
export type Row = Record<string, unknown>;

export interface Connection {
  /**
   * Runs the statements in order, in one round trip where the driver can, and stops at the first error. A driver may
   * give each result to `onResult` as it comes, so that Node can work on it while Postgres runs the rest.
   */
  run(statements: Statement[], onResult?: (rows: Row[]) => void): Promise<Row[][]>;
  /** True when someone else has opened a transaction here, so that ours must be a savepoint. */
  inTransaction: boolean;
  /** True if each `run` is a read-only transaction of its own, so that nothing carries over to the next. */
  isStateless?: boolean;
  /** True if the last `run` ended in a rollback, which is what a COMMIT after an error does. */
  hasRolledBack?: boolean;
  /** Postgres settings that every transaction needs on this driver. */
  settings?: Readonly<Record<string, string>> | undefined;
  /** Asks the server to stop the running statement. Without it, an abort discards the connection. */
  cancel?(): Promise<void>;
  /** The backend's process id as the client was told it. A pooler in between makes one up. */
  processId?: number | undefined;
  /** Closes a pool's connection whose state is unknown. */
  discard?(): void;
  /** Opens a second connection to the same server, to ask whether this one has gone silent. */
  monitor?: Driver | undefined;
  /** How much the server has sent on it so far, where the driver tells. */
  bytesRead?(): number | undefined;
  /** Has a pool's connection closed when it is given back, so that nobody else gets it. */
  retire?(): void;
}

/** All that pg-rag needs from a database library. */
export interface Driver {
  /** Lends a connection, which nobody else uses until `work` ends. */
  connect<T>(work: (connection: Connection) => Promise<T>, signal?: AbortSignal): Promise<T>;
  /** True for one connection on which the app may send statements of its own, even in the middle of ours. */
  isShared?: boolean;
  /** True for a driver that has no interactive transactions, which every write needs. */
  isReadOnly?: boolean;
  /** Opens a connection to the same address outside the pool, which may have none to spare. */
  spare?: Driver | undefined;
  /** Ends what the driver itself opened. */
  close?(): Promise<void>;
}

export function requireWritable({ isReadOnly }: Driver): void {
  if (!isReadOnly) return;
  throw new RagError(
    'UNSUPPORTED_DRIVER',
    "This call writes, which takes an interactive transaction, and neon-http has none. Write to a table of your own that the collection follows, or use Neon's Pool (drizzle-orm/neon-serverless) for this call.",
  );
}

/** Waits for a pool's connection. One that comes after an abort goes straight back. */
export function borrow<Lent extends { release(): void }>(
  lending: Promise<Lent>,
  signal: AbortSignal | undefined,
): Promise<Lent> {
  return untilAborted(lending, signal).catch((error: unknown) => {
    lending.then((late) => late.release()).catch(() => {});
    throw error;
  });
}
