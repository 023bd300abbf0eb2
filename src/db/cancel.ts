// Stopping a running statement. A cancel request names a connection and not a statement, so one that arrives late
// stops whatever runs there next, which may be the app's.

import type { RagError } from '../errors.js';
import { abortError, sleep } from '../support/abort.js';
import type { Connection, Row, Statement } from './driver.js';
import { databaseError, sqlState } from './errors.js';
import { watchForSilence } from './silence.js';

const mostRequests = 4;
const repeatMs = 250;
// After an abort, a connection that has not answered in this time is left behind.
const abandonMs = 1250;
// A proxy may pass a request on after it has closed the socket that brought it. This is how late we allow for.
const longestLagMs = 1000;
// Postgres signals the backend and then its process group, so even a request that was seen to act can act again.
const secondSignalMs = 100;

/** Runs the statements, and stops them on an abort or if the network goes silent. The driver's errors become RagErrors. */
export async function runCancellable(
  connection: Connection,
  statements: Statement[],
  signal?: AbortSignal,
  onResult?: (rows: Row[]) => void,
): Promise<Row[][]> {
  let isRunning = true;
  let isAbandoned = false;
  let requesting: Promise<void> | undefined;
  let unaccounted = 0;
  let fail: (error: unknown) => void;
  let deadline: NodeJS.Timeout | undefined;
  const abandon = (error: RagError): void => {
    // The app's own connection cannot be closed, and its next statement must not come before our rollback.
    if (!connection.discard) return;
    isAbandoned = true;
    fail(error);
    connection.discard();
  };
  // A request that arrives between two statements of a batch is lost, so it is repeated.
  const cancel = async (): Promise<void> => {
    deadline = setTimeout(() => abandon(abortError(signal!)), connection.cancel ? abandonMs : 0);
    for (let round = 0; isRunning && connection.cancel && round < mostRequests; round++) {
      unaccounted++;
      requesting = connection.cancel();
      await requesting;
      await sleep(repeatMs);
    }
  };
  signal?.addEventListener('abort', cancel, { once: true });
  const stopWatching = watchForSilence(connection, abandon);
  try {
    return await new Promise((resolve, reject) => {
      fail = reject;
      connection.run(statements, onResult).then(resolve, reject);
    });
  } catch (error) {
    if (sqlState(error) === '57014' && !/timeout/.test((error as Error).message)) unaccounted--;
    // After a failover, a pool's connections would otherwise stay with the server that has become a standby.
    if (sqlState(error) === '25006') connection.retire?.();
    throw signal?.aborted ? abortError(signal) : databaseError(error);
  } finally {
    isRunning = false;
    stopWatching();
    clearTimeout(deadline);
    signal?.removeEventListener('abort', cancel);
    if (requesting && connection.retire) connection.retire();
    else if (requesting && !isAbandoned) {
      await requesting;
      // An idle connection ignores the request, so one that cannot be closed is left idle.
      await sleep(unaccounted > 0 ? longestLagMs : secondSignalMs);
    }
  }
}
