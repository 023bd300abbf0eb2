// Compiled by docs.test.ts against the built package. Each line under a directive must fail to compile.
import type { Collection, Hit, StoredDocument } from 'pg-rag';

type Json = string | number | null | Json[] | { [key: string]: Json };
interface Meta {
  at: Date;
  maybe?: Date | null;
  history: { at: Date; by: 'kim' }[];
  span: [Date, number];
  extra: Json;
}
declare const dated: Collection<Meta>;
const { metadata } = (await dated.search('q'))[0]!;
metadata satisfies { at: string; maybe?: string | null; history: { at: string; by: 'kim' }[]; span: [string, number] };
metadata.extra satisfies Json;
await dated.count({ filter: { at: metadata.at, maybe: { $in: [metadata.at] } } });
// @ts-expect-error It is a string.
metadata.at.getTime();
// @ts-expect-error Nested too.
metadata.history[0]?.at.getTime();
// @ts-expect-error In a document too.
(await dated.get('a'))?.metadata.at.getTime();
// @ts-expect-error And in a list.
(await dated.list()).documents[0]?.metadata.at.getTime();
// @ts-expect-error There is no such key.
metadata.other;

// Generic code takes what it reads for the type that it was given.
export const first = async <M>(docs: Collection<M>): Promise<M> => (await docs.search('q'))[0]!.metadata;
export const team = <M extends { team: string }>(hit: Hit<M>): [string, M] => [hit.metadata.team, hit.metadata];
export const field = <M, K extends keyof M>(hit: Hit<M>, key: K): M[K] => hit.metadata[key];
export const relabel = <M>(hit: Hit<M>, given: M): Hit<M> => ({ ...hit, metadata: given });
export const keys = <M extends object>(hit: Hit<M>) => Object.keys({ ...hit.metadata });
export const copy = <M>(to: Collection<M>, { id, text, metadata }: StoredDocument<M>) =>
  to.upsert({ id, text, metadata });

declare const plain: Hit<{ team: string; extra: Json }>;
plain satisfies Hit;
plain satisfies Hit<unknown>;
plain satisfies Hit<{ team: string }>;
(await dated.search('q')) satisfies Hit<unknown>[];
declare const untyped: Hit;
untyped.metadata satisfies Record<string, unknown>;
declare const stamped: Hit<{ at: Date }>;
stamped satisfies Hit;
