// An app may wrap an embedder that has two recipes. The wrapper's id, not the inner one, says which vectors are stored.

import type { Embedder } from '../models.js';

const storedAs = Symbol('the id that the vectors are stored under');
type Context = Parameters<Embedder['embed']>[1] & { [storedAs]?: string };

/** For each earlier recipe, the embedder that it was made for. */
const successors = new WeakMap<Embedder, Embedder>();
const previousOfCopies = new WeakMap<Embedder, Embedder>();

/** The context for a call whose vectors go with `id`. It reaches through any wrapper that passes it on. */
export const contextFor = (id: string, context: Context): Context => ({ ...context, [storedAs]: id });

/** Gives `current` its earlier recipe, which also makes the vectors for any id that does not name the current one. */
export function withPrevious(current: Embedder, previous: Embedder): Embedder {
  const { id, embed } = current;
  successors.set(previous, current);
  return Object.assign(current, {
    previous,
    embed: (texts: string[], context: Context) =>
      (context[storedAs] ?? id).includes(id) ? embed(texts, context) : previous.embed(texts, context),
  });
}

/** The earlier recipe. That of a copy, such as `{ ...embedder, embed }`, keeps what the copy changed. */
export function previousOf(embedder: Embedder): Embedder | undefined {
  const { previous } = embedder;
  const original = previous && successors.get(previous);
  if (!previous || !original || original === embedder) return previous;
  if (original.id !== embedder.id) return undefined;
  if (!previousOfCopies.has(embedder)) {
    previousOfCopies.set(embedder, {
      ...previous,
      ...embedder,
      id: previous.id,
      dimensions: embedder.dimensions === original.dimensions ? previous.dimensions : embedder.dimensions,
      previous: undefined,
      embed: (texts, context) => embedder.embed(texts, contextFor(previous.id, context)),
    });
  }
  return previousOfCopies.get(embedder);
}
