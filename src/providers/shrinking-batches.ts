import { RagError } from '../errors.js';
import { halves } from '../support/concurrency.js';
import { failureIn, type HttpFailure, isTooLong, reasonOf } from './retry.js';
import { inWindows, type TextWindow } from './windows.js';

type Request<Result> = (texts: string[]) => Promise<Result[]>;

// If so short a text is refused, a reranker's query fills the input, and smaller windows would only multiply the calls.
const shortestHalved = 100;

/**
 * Fits requests to a server's limits. It finds how many texts the server takes at once, by halving the batches that it
 * refuses as too large. A text that is too long by itself is sent in windows, whose results are given to `merge`.
 */
export class ShrinkingBatches<Result> {
  constructor(
    public size: number,
    private readonly merge: (windows: TextWindow<Result>[]) => Result,
  ) {}

  async send(texts: string[], request: Request<Result>): Promise<Result[]> {
    const results: Result[] = [];
    let size = this.size;
    while (results.length < texts.length) {
      const some = texts.slice(results.length, results.length + Math.min(size, this.size));
      try {
        results.push(...(await this.sendLongTextsApart(some, request)));
      } catch (error) {
        if (some.length === 1 || !mayBeTooLarge(error)) throw error;
        size = Math.ceil(some.length / 2);
      }
    }
    // Only after every text went through, since the refusal may have been about one of them.
    this.size = Math.min(this.size, size);
    return results;
  }

  // Few servers say which text is too long, so it is found by halving.
  private async sendLongTextsApart(texts: string[], request: Request<Result>): Promise<Result[]> {
    if (texts.length === 1)
      return [
        this.merge(
          await inWindows(texts[0]!, async (part) => (await request([part]))[0]!, hasLongText, shortestHalved),
        ),
      ];
    try {
      return await request(texts);
    } catch (error) {
      if (!hasLongText(error)) throw error;
      const results: Result[] = [];
      for (const half of halves(texts)) results.push(...(await this.sendLongTextsApart(half, request)));
      return results;
    }
  }
}

const refusalIn = (error: unknown): HttpFailure =>
  error instanceof RagError && error.code === 'PROVIDER_FAILED' ? failureIn(error.cause) : {};

/** A request that knows its model's limit throws `LIMIT_EXCEEDED` without asking the server. */
const hasLongText = (error: unknown): boolean =>
  (error instanceof RagError && error.code === 'LIMIT_EXCEEDED') || isTooLong(refusalIn(error));

function mayBeTooLarge(error: unknown): boolean {
  const failure = refusalIn(error);
  if (isTooLong(failure)) return false;
  if (failure.status !== 400 && failure.status !== 422) return failure.status === 413;
  // An app's own client may have dropped the reason.
  return /^$|batch|too many|per.request|at most \d+ items|item count|input token count/i.test(reasonOf(failure));
}
