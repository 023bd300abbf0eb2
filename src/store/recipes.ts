// Which of an embedder's recipes a collection is used with.

import type { Embedder } from '../models.js';
import { quote } from '../support/check.js';
import { previousOf } from '../support/previous-recipe.js';
import { type CollectionState, isSpaceOf, type Space } from './catalog.js';
import type { Handle } from './handle.js';

/** The embedder and its earlier recipes, newest first. */
export const recipesOf = (embedder: Embedder): Embedder[] =>
  [embedder, previousOf(embedder)].filter((recipe) => recipe !== undefined);

const isServed = (spaces: Space[], embedder: Embedder): boolean =>
  spaces.some((space) => space.state === 'ready' && isSpaceOf(space, embedder));

/** The newest recipe whose vectors are ready, or else the embedder itself. */
export const recipeFor = (spaces: Space[], embedder: Embedder): Embedder =>
  recipesOf(embedder).find((recipe) => isServed(spaces, recipe)) ?? embedder;

export const describeOutdated = (collection: string, { id, previous }: Embedder): [message: string, fix: string] => [
  `Collection ${quote(collection)} keeps the older recipe ${previous!.id}. The model is meant to be used as ${id}. Vectors that the app makes itself for this collection must come from embedder.previous.`,
  `Call reembed({ to }) with the same embedder, and then dropEmbeddings(${JSON.stringify(previous!.id)}).`,
];

/** The recipes that one call works with. Once it may hold vectors, it cannot change to another. */
export class RecipeChoice {
  private readonly chosen = new Map<Embedder, Embedder>();
  private isKept = false;

  of(embedder: Embedder | undefined): Embedder | undefined {
    return embedder && (this.chosen.get(embedder) ?? embedder);
  }

  /** Holds the choices made so far. `unchosen` is an embedder that was used as it is, for want of a collection. */
  keep(unchosen?: Embedder): void {
    this.isKept = true;
    if (unchosen) this.chosen.set(unchosen, this.of(unchosen)!);
  }

  /** False if the collection cannot be served with the recipe that is kept, so that the call must start over. */
  choose({ embedder, database, name }: Handle, { spaces }: CollectionState): boolean {
    if (!embedder?.previous) return true;
    const best = recipeFor(spaces, embedder);
    const kept = this.isKept ? this.chosen.get(embedder) : undefined;
    if (kept && kept !== best) return isServed(spaces, kept);
    this.chosen.set(embedder, best);
    const outdated = best === embedder ? undefined : spaces.find((space) => isSpaceOf(space, best));
    const { warnedRecipes } = database.catalog;
    if (outdated && !warnedRecipes.has(outdated.id)) {
      warnedRecipes.add(outdated.id);
      const message = describeOutdated(name, embedder).join(' ');
      database.emit({ type: 'warning', code: 'RECIPE_OUTDATED', collection: name, message });
    }
    return true;
  }
}
