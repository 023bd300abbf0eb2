import { RagError } from '../errors.js';
import { type HttpFailure, reasonOf } from './retry.js';

/** Finds how many texts a server takes in one request, by halving those that it refuses as too large. */
export class ShrinkingBatches {
  constructor(public size: number) {}

  async send<Result>(texts: string[], request: (texts: string[]) => Promise<Result[]>): Promise<Result[]> {
    const results: Result[] = [];
    let size = this.size;
    while (results.length < texts.length) {
      const some = texts.slice(results.length, results.length + Math.min(size, this.size));
      try {
        results.push(...(await request(some)));
      } catch (error) {
        if (some.length === 1 || !mayBeTooLarge(error)) throw error;
        size = Math.ceil(some.length / 2);
      }
    }
    // Only after every text went through, since one text that is too long says nothing about batches.
    this.size = Math.min(this.size, size);
    return results;
  }
}

function mayBeTooLarge(error: unknown): boolean {
  if (!(error instanceof RagError) || error.code !== 'PROVIDER_FAILED') return false;
  const failure: HttpFailure = Object(error.cause);
  if (failure.status !== 400 && failure.status !== 422) return failure.status === 413;
  // An app's own client may have dropped the reason.
  return /^$|batch|too many|per.request|at most \d+ items/i.test(reasonOf(failure));
}
