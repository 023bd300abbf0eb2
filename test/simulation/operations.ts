// The calls that clients make. To add one, add an entry: the runner and the model need no change.
import assert from 'node:assert/strict';
import type { Collection, Embedder, Hit, Rag, RagErrorCode } from '../../src/index.js';
import type { Effect } from './model.js';
import { chunkings, type Dice, documentOf, ids, label, languages, names, queries, type Version } from './world.js';

/** What a call is planned from. */
export interface Choice {
  dice: Dice;
  name: string;
  namespace: string;
  /** The documents that a delete must name. */
  doomed?: string[];
  /** A number that no other version has. */
  stamp(): number;
}

/** What a call runs on. `docs` has one of the collection's embedders, and `other` is the other one. */
export interface Handles {
  rag: Rag;
  docs: Collection<Version>;
  own: Embedder;
  other: Embedder;
  signal: AbortSignal | undefined;
  /** Tells the model of a version that was read. */
  saw(version: Version): void;
}

export interface Plan {
  detail?: string;
  effects?: Effect[];
  /** For a sync: its namespace. */
  syncs?: string;
  run(handles: Handles): Promise<unknown>;
}

export interface Operation {
  name: string;
  weight: number;
  /** Whether it can run in an app's transaction. */
  joins?: boolean;
  /** The least that a role needs, if that is not to write one namespace. Row security leaves `all rows` to the owner. */
  needs?: 'read' | 'all rows' | 'owner';
  /** Whether it needs the owner if the collection has an index. */
  buildsIndex?: boolean;
  takesSignal?: boolean;
  /** How it may fail with no fault, besides on a collection or an embedder that has changed. */
  refusals?: RagErrorCode[];
  plan(choice: Choice): Plan;
}

function planWrite({ dice, name, namespace, stamp }: Choice) {
  const versions = dice.some(ids).map((id): Version => {
    // One version recurs, so that some writes find nothing to change.
    const [revision, mark] = dice.chance(0.15) ? [0, 0] : [dice.below(4), stamp()];
    return { namespace, id, revision, stamp: mark, group: mark % 2 };
  });
  const embed = dice.chance(0.25) ? ('later' as const) : ('now' as const);
  return {
    documents: versions.map(documentOf),
    embed,
    detail: `${versions.map((version) => `${version.id}=${label(version)}`).join(' ')}, embed ${embed}`,
    effects: versions.map((version): Effect => ({ kind: 'put', name, version })),
  };
}

function checkHits(hits: Hit<Version>[], namespace: string, saw: Handles['saw']) {
  for (const { documentId, metadata, title, text, start, end } of hits) {
    const whole = documentOf(metadata);
    assert.deepEqual([metadata.namespace, metadata.id], [namespace, documentId], 'A hit is from another namespace.');
    assert.deepEqual([title, text], [whole.title, whole.text.slice(start, end)]);
    const versions = new Set(hits.filter((hit) => hit.documentId === documentId).map((hit) => label(hit.metadata)));
    assert.equal(versions.size, 1, `The hits mix versions of ${documentId}: ${[...versions]}.`);
    saw(metadata);
  }
}

export const operations: Operation[] = [
  {
    name: 'upsert',
    weight: 24,
    takesSignal: true,
    joins: true,
    plan(choice) {
      const { documents, embed, ...plan } = planWrite(choice);
      return { ...plan, run: ({ docs, signal }) => docs.upsert(documents, { embed, signal }) };
    },
  },
  {
    name: 'sync',
    weight: 16,
    takesSignal: true,
    joins: true,
    plan(choice) {
      const { dice, name, namespace } = choice;
      const { documents, embed, detail, effects } = planWrite(choice);
      const filter = dice.chance(0.2) ? { group: dice.below(2) } : undefined;
      const absent = ids.filter((id) => !documents.some((document) => document.id === id));
      return {
        detail: filter ? `${detail}, group ${filter.group}` : detail,
        effects: [...effects, { kind: 'delete', name, namespace, ids: absent, ...filter }],
        syncs: namespace,
        run: ({ docs, signal }) => docs.sync(documents, { embed, filter, signal }),
      };
    },
  },
  {
    name: 'delete',
    weight: 7,
    joins: true,
    plan({ dice, name, namespace, doomed }) {
      const which =
        doomed || dice.chance(0.5) ? { ids: doomed ?? dice.some(ids) } : { filter: { group: dice.below(2) } };
      return {
        detail: JSON.stringify(which),
        effects: [{ kind: 'delete', name, namespace, ids: which.ids, ...which.filter }],
        run: ({ docs }) => docs.delete(which),
      };
    },
  },
  {
    name: 'clear',
    weight: 1.5,
    joins: true,
    plan: ({ name, namespace }) => ({
      effects: [{ kind: 'delete', name, namespace }],
      run: ({ docs }) => docs.clear(),
    }),
  },
  {
    name: 'search',
    weight: 18,
    needs: 'read',
    takesSignal: true,
    joins: true,
    plan({ dice, namespace }) {
      const query = dice.pick(queries);
      const options = {
        mode: dice.pick(['hybrid', 'vector', 'keyword'] as const),
        neighbors: dice.pick([undefined, 1]),
        perDocument: dice.pick([undefined, undefined, 1, 2]),
        diversity: dice.pick([undefined, undefined, 0.3]),
        filter: dice.pick([undefined, undefined, { group: 1 }]),
      };
      return {
        detail: `${query} ${JSON.stringify(options)}`,
        async run({ docs, saw, signal }) {
          const hits = await docs.search(query, { ...options, signal });
          checkHits(hits, namespace, saw);
          assert(!options.filter || hits.every(({ metadata }) => metadata.group === 1), 'A hit is outside the filter.');
        },
      };
    },
  },
  {
    name: 'get',
    needs: 'read',
    weight: 2,
    joins: true,
    plan({ dice, namespace }) {
      const id = dice.pick(ids);
      return {
        detail: id,
        async run({ docs, saw }) {
          const stored = await docs.get(id);
          if (!stored) return;
          const { metadata, text, chunks } = stored;
          assert.deepEqual([metadata.namespace, metadata.id, text], [namespace, id, documentOf(metadata).text]);
          for (const chunk of chunks) assert.equal(chunk.text, text.slice(chunk.start, chunk.end));
          saw(metadata);
        },
      };
    },
  },
  {
    name: 'embedPending',
    weight: 5,
    needs: 'all rows',
    takesSignal: true,
    plan: () => ({ run: ({ docs, signal }) => docs.embedPending({ signal }) }),
  },
  {
    name: 'reembed',
    buildsIndex: true,
    needs: 'all rows',
    weight: 1.5,
    refusals: ['NOT_FOUND'],
    plan: () => ({ run: ({ docs, other }) => docs.reembed({ to: other }) }),
  },
  {
    name: 'dropEmbeddings',
    needs: 'all rows',
    weight: 3,
    refusals: ['NOT_FOUND', 'INVALID_ARGUMENT', 'EMBEDDER_REQUIRED'],
    plan: () => ({ run: ({ docs, other }) => docs.dropEmbeddings(other.id) }),
  },
  {
    name: 'reconfigure',
    needs: 'all rows',
    weight: 4,
    refusals: ['NOT_FOUND', 'INVALID_ARGUMENT'],
    plan({ dice }) {
      const options = {
        language: dice.pick([undefined, ...languages]),
        chunking: dice.pick([undefined, ...chunkings]),
      };
      return { detail: JSON.stringify(options), run: ({ docs }) => docs.reconfigure(options) };
    },
  },
  {
    name: 'swapCollections',
    needs: 'all rows',
    weight: 2,
    refusals: ['NOT_FOUND'],
    plan({ dice, name }) {
      const other = dice.pick(names.filter((one) => one !== name));
      return {
        detail: other,
        effects: [{ kind: 'swap', names: [name, other] }],
        run: ({ rag }) => rag.swapCollections(name, other),
      };
    },
  },
  {
    name: 'dropCollection',
    needs: 'all rows',
    weight: 0.8,
    plan: ({ name }) => ({ effects: [{ kind: 'delete', name }], run: ({ rag }) => rag.dropCollection(name) }),
  },
  {
    name: 'index.ensure',
    needs: 'owner',
    weight: 1.5,
    plan: () => ({ run: ({ docs }) => docs.index.ensure({ type: 'hnsw' }) }),
  },
  {
    name: 'index.rebuild',
    needs: 'owner',
    weight: 0.7,
    plan: () => ({ run: ({ docs }) => docs.index.rebuild({ type: 'hnsw' }) }),
  },
  { name: 'index.drop', needs: 'owner', weight: 0.7, plan: () => ({ run: ({ docs }) => docs.index.drop() }) },
];
