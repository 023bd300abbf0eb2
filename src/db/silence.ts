// Telling a long statement from a connection that has gone silent, which TCP alone cannot do behind a proxy.

import { RagError } from '../errors.js';
import { sleep, withTimeout } from '../support/abort.js';
import { thresholds } from '../support/thresholds.js';
import type { Connection, Driver } from './driver.js';
import { sql } from './sql.js';

const unreachable = ['ECONNREFUSED', 'EHOSTUNREACH', 'ENETUNREACH', 'ETIMEDOUT'];

/** Calls `onSilence` if the server neither answers nor works on the statement. Returns the function that stops it. */
export function watchForSilence(
  { monitor, processId, bytesRead }: Connection,
  onSilence: (error: RagError) => void,
): () => void {
  if (!monitor) return () => {};
  const { silenceMs } = thresholds;
  let stop: AbortController | undefined;
  const poll = async ({ signal }: AbortController): Promise<void> => {
    let received = bytesRead?.();
    // It takes two checks in a row, because an answer may be on its way during one.
    for (let failures = 0; ; ) {
      const pause = sleep(silenceMs / 2, signal).catch(() => {});
      const seemsSilent = await isSilent(monitor, processId, withTimeout(signal, silenceMs / 2)!);
      // On a slow link, the server is idle long before the last of a large answer arrives.
      const before = received;
      received = bytesRead?.();
      failures = seemsSilent && received === before ? failures + 1 : 0;
      if (signal.aborted) return;
      if (failures === 2) break;
      await (failures > 0 ? pause : sleep(silenceMs, signal));
    }
    const message = 'The connection to Postgres went silent, so it was closed. Check the network and the server.';
    onSilence(new RagError('CONNECTION_FAILED', message));
  };
  const timer = setTimeout(() => {
    stop = new AbortController();
    poll(stop).catch(() => {});
  }, silenceMs);
  return () => {
    clearTimeout(timer);
    stop?.abort();
  };
}

async function isSilent(monitor: Driver, processId: number | undefined, signal: AbortSignal): Promise<boolean> {
  // A pooler makes up the process id, so there any long statement of this role may be ours. Standbys may be many.
  const statement = sql`
    select not coalesce(
      bool_or(state not like 'idle%') filter (where pid = ${processId ?? 0}::int),
      bool_or(state not like 'idle%' and coalesce(xact_start, query_start) < now() - ${thresholds.silenceMs / 2000}::float8 * interval '1 s')
        or pg_is_in_recovery()) as "isSilent"
    from pg_stat_activity where usename = session_user and datname = current_database()`;
  let isConnected = false;
  try {
    return await monitor.connect(async (connection) => {
      isConnected = true;
      signal.addEventListener('abort', () => connection.discard?.(), { once: true });
      return (await connection.run([statement.compile()]))[0]![0]!.isSilent as boolean;
    }, signal);
  } catch (error) {
    // A server that refuses the login, or a pooler that keeps the statement waiting, is alive.
    return !isConnected && (signal.aborted || unreachable.includes((error as { code?: string }).code ?? ''));
  }
}
