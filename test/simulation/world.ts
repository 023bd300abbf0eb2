// What the simulation plays with. There is little of everything, so that calls collide.
import { hashEmbedder } from '../../src/index.js';
import { seededRandom } from '../support/synthetic.js';

export const names = ['a', 'b'];
/** As the tables spell them. The first is that of a handle that names none. */
export const namespaces = ['(default)', 'north'];
export const ids = ['d0', 'd1', 'd2', 'd3', 'd4'];
export const languages = ['english', 'simple'];
/** The first is the default. */
export const chunkings = [
  { maxTokens: 512, overlapTokens: 50 },
  { maxTokens: 24, overlapTokens: 0 },
  { maxTokens: 40, overlapTokens: 8 },
];
export const embedders = [16, 24].map((dimensions) => ({ ...hashEmbedder({ dimensions }), id: `hash-${dimensions}` }));

/** Versions with one `revision` have the same text, and differ only in their metadata. */
export type Version = { namespace: string; id: string; revision: number; stamp: number; group: number };

export const label = ({ revision, stamp }: Version) => `r${revision}.${stamp}`;

const topics = ['running rivers', 'painted houses', 'the sleeping foxes', 'burning candles'];
export const queries = [...topics, 'stories'];

/** The metadata is the version. Some paragraphs outlast a revision, so that chunks are kept and moved too. */
export function documentOf(version: Version) {
  const { namespace, id, revision } = version;
  const owner = namespace.replace(/\W/g, '');
  const paragraphs = [
    `Edition ${revision} of ${id} tells stories about ${topics[revision]} to the readers of ${owner}.`,
    `All the ${owner} stories were collected while the travellers waited for the morning trains.`,
    `Only ${id} of ${owner} has these closing stories, which were added to edition ${revision}.`,
  ].slice(0, revision === 0 ? 2 : 3);
  if (revision % 2) paragraphs.reverse();
  const title = revision === 3 ? `Revised ${id}` : 'Tales';
  return { id, title, text: paragraphs.join('\n\n'), format: 'text' as const, metadata: version };
}

export class Dice {
  readonly next: () => number;

  constructor(seed: number) {
    this.next = seededRandom(seed);
  }

  /** Dice of their own for work whose timing varies, so that it does not disturb these. */
  fork = () => new Dice(this.below(2 ** 32));
  below = (limit: number) => Math.floor(this.next() * limit);
  chance = (probability: number) => this.next() < probability;
  pick = <Item>(items: readonly Item[]) => items[this.below(items.length)];

  /** At least one. */
  some<Item>(items: readonly Item[]) {
    const sure = this.pick(items);
    return items.filter((item) => this.chance(0.35) || item === sure);
  }

  weighted<Item extends { weight: number }>(items: readonly Item[]) {
    let left = this.next() * items.reduce((sum, { weight }) => sum + weight, 0);
    return items.find(({ weight }) => {
      left -= weight;
      return left < 0;
    })!;
  }
}
