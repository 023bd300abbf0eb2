// Stopping a running statement. A cancel request names a connection and not a statement, so one that arrives late
// stops whatever runs there next, which may be the app's.

import { abortError, sleep } from '../support/abort.js';
import type { Connection, Row, Statement } from './driver.js';
import { databaseError, sqlState } from './errors.js';

const mostRequests = 4;
const repeatMs = 250;
// A proxy may pass a request on after it has closed the socket that brought it. This is how late we allow for.
const longestLagMs = 1000;
// Postgres signals the backend and then its process group, so even a request that was seen to act can act again.
const secondSignalMs = 100;

/** Runs the statements, and stops them on an abort. The driver's errors become RagErrors. */
export async function runCancellable(
  connection: Connection,
  statements: Statement[],
  signal?: AbortSignal,
  onResult?: (rows: Row[]) => void,
): Promise<Row[][]> {
  let isRunning = true;
  let requesting: Promise<void> | undefined;
  let unaccounted = 0;
  // A request that arrives between two statements of a batch is lost, so it is repeated. A server that cannot be
  // reached at all is left behind by closing the connection.
  const cancel = async (): Promise<void> => {
    for (let round = 0; isRunning && connection.cancel && round < mostRequests; round++) {
      unaccounted++;
      requesting = connection.cancel();
      await requesting;
      await sleep(repeatMs);
    }
    if (isRunning) connection.discard?.();
  };
  signal?.addEventListener('abort', cancel, { once: true });
  try {
    return await connection.run(statements, onResult);
  } catch (error) {
    if (sqlState(error) === '57014' && !/timeout/.test((error as Error).message)) unaccounted--;
    throw signal?.aborted ? abortError(signal) : databaseError(error);
  } finally {
    isRunning = false;
    signal?.removeEventListener('abort', cancel);
    await requesting;
    // An idle connection ignores the request, so one that cannot be closed is left idle.
    if (requesting && connection.retire) connection.retire();
    else if (requesting) await sleep(unaccounted > 0 ? longestLagMs : secondSignalMs);
  }
}
