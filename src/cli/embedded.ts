// One process at a time may have an embedded database open, so commands take turns.

import { setTimeout as sleep } from 'node:timers/promises';
import type { PGlite } from '@electric-sql/pglite';
import { RagError } from '../index.js';
import { note } from './output.js';

const waitSeconds = 15;

/** The longest pause between two tries of a command that waits. */
export const retryMs = 100;

export async function openEmbedded(folder: string | undefined, signal: AbortSignal, waits: boolean): Promise<PGlite> {
  const { embeddedDatabase } = await import('../providers/embedded.js');
  const deadline = performance.now() + 1000 * waitSeconds;
  for (let tries = 0; !signal.aborted; tries++) {
    try {
      return embeddedDatabase(folder);
    } catch (error) {
      const isLocked = error instanceof RagError && error.code === 'DATABASE_LOCKED';
      if (!isLocked || !waits || performance.now() > deadline) throw error;
    }
    if (tries === 0) note(`Another process has the embedded database open. Waiting up to ${waitSeconds} seconds.`);
    // Two that try at the same moment both step back, so their pauses must differ.
    await sleep((retryMs * (1 + Math.random())) / 2);
  }
  throw new RagError('ABORTED', 'Interrupted before the embedded database was opened.');
}
