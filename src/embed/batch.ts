import { loadTokenCounter } from '../chunk/tokens.js';
import type { Metric } from '../db/pgvector.js';
import { RagError } from '../errors.js';
import type { Emit } from '../events.js';
import type { Embedder } from '../models.js';
import { modelFailure, throwIfAborted, untilAborted } from '../support/abort.js';
import { limiterFor } from '../support/concurrency.js';
import { contextFor } from '../support/previous-recipe.js';
import { isWorkerd } from '../support/runtime.js';
import { isTracing, traced } from '../support/tracing.js';
import { toVector } from './validate.js';

export interface EmbedContext {
  embedder: Embedder;
  emit: Emit;
  signal: AbortSignal | undefined;
  /** For `embedDocuments`. Default `document`. */
  purpose?: 'document' | 'query';
}

export interface EmbedInput {
  text: string;
  tokens: number;
}

/** Groups inputs, in order, into calls that are within each of the embedder's limits. */
function planCalls<Input extends EmbedInput>(embedder: Embedder, inputs: readonly Input[]): Input[][] {
  const { maxBatchSize = 96, maxBatchTokens = Infinity, maxBatchBytes = Infinity } = embedder;
  const calls: Input[][] = [];
  let tokens = 0;
  let bytes = 0;
  for (const input of inputs) {
    const size = Buffer.byteLength(input.text);
    const current = calls.at(-1);
    tokens += input.tokens;
    bytes += size;
    if (current && current.length < maxBatchSize && tokens <= maxBatchTokens && bytes <= maxBatchBytes) {
      current.push(input);
    } else {
      calls.push([input]);
      tokens = input.tokens;
      bytes = size;
    }
  }
  return calls;
}

/** One vector for each input. After a call fails no other starts. `onVector` hears of each, even if others fail. */
export async function embedDocuments(
  context: EmbedContext,
  metric: Metric,
  inputs: readonly EmbedInput[],
  onVector?: (at: number, vector: Float32Array) => void,
): Promise<Float32Array[]> {
  const limit = limiterFor(isWorkerd ? context : context.embedder, context.embedder.maxConcurrency ?? 4);
  const vectors: Float32Array[] = Array(inputs.length);
  let failure: unknown;
  const send = async (batch: (EmbedInput & { at: number })[]): Promise<void> => {
    try {
      if (failure) return;
      // One bad vector puts its whole reply in doubt.
      const reply = (await call(context, batch, context.purpose ?? 'document')).map((values) =>
        checked(context, values, metric),
      );
      for (const [place, { at }] of batch.entries()) {
        vectors[at] = reply[place]!;
        onVector?.(at, vectors[at]);
      }
    } catch (error) {
      failure ??= error;
    }
  };
  const calls = planCalls(
    context.embedder,
    inputs.map((input, at) => ({ ...input, at })),
  );
  await untilAborted(Promise.all(calls.map((batch) => limit(() => send(batch)))), context.signal);
  if (failure) throw failure;
  return vectors;
}

/** The embedder's own vector, checked but not normalised. A query does not wait behind documents. */
export async function embedQuery(context: EmbedContext, text: string): Promise<Float32Array> {
  // No text has more tokens than bytes, so the tokenizer, which is slow to start, is needed only if the count matters.
  const bytes = Buffer.byteLength(text);
  const needsCount = !context.emit.isUnheard || isTracing() || bytes > (context.embedder.maxInputTokens ?? Infinity);
  const tokens = needsCount ? (await loadTokenCounter())(text) : bytes;
  checkInputSize(context.embedder, tokens, 'The query');
  const [vector] = await call(context, [{ text, tokens }], 'query');
  checked(context, vector!, 'cosine');
  return Float32Array.from(vector!);
}

const checked = ({ embedder }: EmbedContext, vector: ArrayLike<number>, metric: Metric): Float32Array =>
  toVector(vector, embedder.dimensions, metric, `A vector from ${embedder.id}`);

/** Some servers cut a long input without a word, so it is refused here. */
export function checkInputSize({ id, maxInputTokens = Infinity }: Embedder, tokens: number, what: string): void {
  if (tokens > maxInputTokens) {
    throw new RagError('LIMIT_EXCEEDED', `${what} has ${tokens} tokens, and ${id} reads at most ${maxInputTokens}.`);
  }
}

async function call(
  { embedder, emit, signal }: EmbedContext,
  inputs: EmbedInput[],
  purpose: 'document' | 'query',
): Promise<ArrayLike<number>[]> {
  throwIfAborted(signal);
  const started = performance.now();
  const texts = inputs.map(({ text }) => text);
  const tokens = inputs.reduce((sum, input) => sum + input.tokens, 0);
  let vectors: ArrayLike<number>[];
  try {
    vectors = await traced('embed', { embedder: embedder.id, purpose, texts: texts.length, tokens }, () =>
      untilAborted(embedder.embed(texts, contextFor(embedder.id, { purpose, signal })), signal),
    );
  } catch (error) {
    throw modelFailure(error, `The embedder ${embedder.id}`, signal);
  }
  if (!Array.isArray(vectors) || vectors.length !== inputs.length) {
    const count = Array.isArray(vectors) ? vectors.length : 'no array of';
    throw new RagError(
      'INVALID_VECTOR',
      `The embedder ${embedder.id} gave ${count} vectors for ${inputs.length} texts.`,
    );
  }
  emit({
    type: 'embed',
    embedder: embedder.id,
    purpose,
    texts: inputs.length,
    tokens,
    durationMs: performance.now() - started,
  });
  return Array.from(vectors);
}
