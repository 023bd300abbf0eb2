// What postgres.js and Bun.SQL have in common: a pool that reserves connections, and transactions with savepoints.

import { sleep } from '../../support/abort.js';
import { limiterFor } from '../../support/concurrency.js';
import type { Connection, Driver, Row, Statement } from '../driver.js';
import { borrow } from '../driver.js';

export interface ReservingPool<Session> {
  reserve(): Promise<Session & { release(): void }>;
}

export interface SavepointTransaction<Session> {
  savepoint<T>(work: (session: Session) => Promise<T>): Promise<T>;
}

export interface Answer {
  rows: Row[];
  command: string | null | undefined;
  processId?: number | undefined;
}

/** A statement that is on its way. */
export interface Sent {
  answer: Promise<Answer>;
  cancel: (() => unknown) | undefined;
}

/** Sent on its own, a BEGIN must not be cancelled: each statement behind it would then commit by itself. */
export const isBegin = (text: string): boolean => text.startsWith('begin ');

export interface Library<Session> {
  /** Sends the statements in order, without waiting between them. */
  send(session: Session, statements: Statement[]): Sent[];
  /** Whether the pool has taken the connection back after this error. Released too, it would be lent out while closed. */
  isReclaimedAfter?(error: unknown): boolean;
  settings?: Connection['settings'];
}

export function reservingDriver<Session>(
  pool: ReservingPool<Session>,
  library: Library<Session>,
  monitor?: Driver,
): Driver {
  return {
    async connect(work, signal) {
      const session = await borrow(pool.reserve(), signal);
      const connection = new ReservedConnection(session, library, false);
      let isDiscarded = false;
      const discard = (): void => {
        isDiscarded ||= !connection.isLost;
        connection.isLost = true;
      };
      try {
        return await work(Object.assign(connection, { monitor, discard }));
      } finally {
        if (isDiscarded) void releaseWhenAnswered(session, library);
        else if (!connection.isLost) session.release();
      }
    },
  };
}

/** These libraries cannot close one connection. It goes back to its pool if it ever answers again. */
async function releaseWhenAnswered<Session>(
  session: Session & { release(): void },
  library: Library<Session>,
): Promise<void> {
  try {
    await library.send(session, [{ text: 'rollback', values: [] }])[0]!.answer;
  } catch (error) {
    if (library.isReclaimedAfter?.(error)) return;
  }
  session.release();
}

// These libraries fail a whole transaction after any error in it, unless that came inside their own savepoint().
export function savepointDriver<Session>(tx: SavepointTransaction<Session>, library: Library<Session>): Driver {
  return {
    isShared: true,
    async connect(work) {
      // Wrapped, or the library would await each item of a result that is an array.
      const run = async (session: Session) => ({ result: await work(new ReservedConnection(session, library, true)) });
      return (await limiterFor(tx, 1)(() => tx.savepoint(run))).result;
    },
  };
}

class ReservedConnection<Session> implements Connection {
  readonly settings: Connection['settings'];
  processId: number | undefined;
  isLost = false;
  hasRolledBack = false;
  private unanswered: Sent[] = [];

  constructor(
    private readonly session: Session,
    private readonly library: Library<Session>,
    readonly inTransaction: boolean,
  ) {
    this.settings = library.settings;
  }

  async run(statements: Statement[], onResult?: (rows: Row[]) => void): Promise<Row[][]> {
    if (this.isLost) throw new Error('the connection was lost');
    this.hasRolledBack = false;
    const sent = this.library.send(this.session, statements);
    for (const { answer } of sent) answer.catch(() => {});
    this.unanswered = [...sent];
    const results: Row[][] = [];
    const errors: unknown[] = [];
    // After an error, Postgres refuses the rest of a transaction. Those answers are awaited too, so that none comes late.
    for (const { answer } of sent) {
      try {
        const { rows, command, processId } = await answer;
        this.processId = processId;
        this.hasRolledBack = command === 'ROLLBACK' && !this.inTransaction;
        if (errors.length > 0) continue;
        results.push(rows);
        onResult?.(rows);
      } catch (error) {
        this.isLost ||= this.library.isReclaimedAfter?.(error) ?? false;
        errors.push(error);
      } finally {
        this.unanswered.shift();
      }
      if (this.isLost) break;
    }
    if (errors.length > 0) throw errors[0];
    return results;
  }

  async cancel(): Promise<void> {
    // The libraries send a little later, and drop a statement that is cancelled before that, but not those behind it.
    await sleep(0);
    for (const { answer, cancel } of [...this.unanswered]) {
      await Promise.resolve(cancel ? cancel() : answer).catch(() => {});
      if (cancel) return;
    }
  }
}
