import { untilAborted } from '../../abort.js';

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
