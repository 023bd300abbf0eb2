// The in-memory model. A round is right if some order of its calls, true to real time, gives what is stored. A call is
// atomic only for each document, so each document has its own order, except that all agree on the order of the syncs.
import { ids, label, names, namespaces, type Version } from './world.js';

/** What a call does if it succeeds. A `delete` is narrowed by each field that it has. */
export type Effect =
  | { kind: 'put'; name: string; version: Version }
  | { kind: 'delete'; name: string; namespace?: string; ids?: string[]; group?: number }
  | { kind: 'swap'; names: [string, string] };

/** A call as it happened. */
export interface Call {
  client: number;
  text: string;
  effects: Effect[];
  /** For a sync: its namespace. */
  syncs?: string;
  /** In an app's transaction, these are the times of the whole transaction. */
  start: number;
  end: number;
  transaction?: object;
  outcome: 'running' | 'done' | 'failed' | 'in doubt' | 'rolled back';
  error?: Error & { code?: string; stored?: string[] };
  /** The versions that it read. */
  saw: Version[];
}

/** The versions that each collection holds. */
export type Contents = Record<string, Version[]>;

/** One document's version in each collection. */
type Cells = Record<string, Version | undefined>;
type Step = { call: Call; effect: Effect; isSure: boolean };

const cellsOf = (contents: Contents, namespace: string, id: string): Cells =>
  Object.fromEntries(
    names.map((name) => [name, contents[name]?.find((one) => one.namespace === namespace && one.id === id)]),
  );
const show = (cells: Cells) => names.map((name) => `${name}: ${cells[name] ? label(cells[name]) : 'none'}`).join(', ');

function touches(effect: Effect, namespace: string, id: string) {
  if (effect.kind === 'put') return effect.version.namespace === namespace && effect.version.id === id;
  return effect.kind === 'swap' || ((effect.namespace ?? namespace) === namespace && (effect.ids ?? [id]).includes(id));
}

function apply(cells: Cells, effect: Effect): Cells {
  if (effect.kind === 'put') return { ...cells, [effect.name]: effect.version };
  if (effect.kind === 'swap') {
    const [first, second] = effect.names;
    return { ...cells, [first]: cells[second], [second]: cells[first] };
  }
  const isSpared = effect.group !== undefined && cells[effect.name]?.group !== effect.group;
  return isSpared ? cells : { ...cells, [effect.name]: undefined };
}

/** A failed call acknowledges the documents in `error.stored`. Its other effects may happen at any later time, or not. */
function stepsOf(calls: Call[], namespace: string, id: string): Step[] {
  return calls.flatMap((call) =>
    call.effects
      .filter((effect) => call.outcome !== 'rolled back' && touches(effect, namespace, id))
      .map((effect) => {
        const isListed = call.outcome === 'failed' && effect.kind === 'put' && !!call.error?.stored?.includes(id);
        return { call, effect, isSure: call.outcome === 'done' || isListed };
      }),
  );
}

/** Searches the orders of one document's steps. `calls` are listed as they began. */
function canReach(from: Cells, to: Cells, steps: Step[], syncOrder: Call[]) {
  const mask = (wanted: (step: Step, at: number) => boolean) =>
    steps.reduce((bits, step, at) => (wanted(step, at) ? bits | (1n << BigInt(at)) : bits), 0n);
  const sure = mask(({ isSure }) => isSure);
  const earlier = steps.map(({ call }, place) =>
    mask(
      ({ call: other, isSure }, at) =>
        isSure &&
        (other.end < call.start ||
          (other.client === call.client && at < place) ||
          (syncOrder.includes(other) && syncOrder.indexOf(other) < syncOrder.indexOf(call))),
    ),
  );
  const goal = show(to);
  const tried = new Set<string>();
  const visit = (cells: Cells, done: bigint): boolean => {
    const state = show(cells);
    if ((done & sure) === sure && state === goal) return true;
    if (tried.has(`${done} ${state}`)) return false;
    tried.add(`${done} ${state}`);
    return steps.some(({ effect, isSure }, at) => {
      const bit = 1n << BigInt(at);
      if (done & bit || earlier[at] & ~done) return false;
      const next = apply(cells, effect);
      return (isSure || show(next) !== state) && visit(next, done | bit);
    });
  };
  return visit(from, 0n);
}

function* orders(calls: Call[]): Generator<Call[]> {
  if (calls.length === 0) yield [];
  for (const first of calls.filter(({ start }) => !calls.some(({ end }) => end < start)))
    for (const rest of orders(calls.filter((call) => call !== first))) yield [first, ...rest];
}

/** What no order of the calls can explain. */
export function unexplained(before: Contents, calls: Call[], after: Contents): string[] {
  return namespaces.flatMap((namespace) => {
    const documents = ids.map((id) => {
      const [from, to] = [cellsOf(before, namespace, id), cellsOf(after, namespace, id)];
      const steps = stepsOf(calls, namespace, id);
      return {
        change: `${namespace}/${id} from (${show(from)}) to (${show(to)})`,
        fits: (syncOrder: Call[]) => canReach(from, to, steps, syncOrder),
      };
    });
    const syncs = calls.filter(({ syncs, outcome }) => syncs === namespace && outcome === 'done');
    for (const order of orders(syncs)) if (documents.every(({ fits }) => fits(order))) return [];
    const wrong = documents.filter(({ fits }) => !fits([]));
    if (wrong.length > 0) return wrong.map(({ change }) => `No order of the calls takes ${change}.`);
    return `The syncs did not take turns: ${documents.map(({ change }) => change).join('; ')}.`;
  });
}

/** Reads of a version that was gone before the round, was not yet written, or was never committed. */
export function impossibleReads(before: Contents, calls: Call[]): string[] {
  const key = (version: Version) => `${version.namespace}/${version.id} ${label(version)}`;
  return calls.flatMap((reader) => {
    const written = calls
      .filter(({ start }) => start < reader.end)
      .filter(({ outcome, transaction }) => outcome !== 'rolled back' || transaction === reader.transaction)
      .flatMap(({ effects }) => effects.flatMap((effect) => (effect.kind === 'put' ? effect.version : [])));
    const possible = new Set([...Object.values(before).flat(), ...written].map(key));
    return reader.saw.filter((one) => !possible.has(key(one))).map((one) => `${reader.text} read ${key(one)}.`);
  });
}
