// Compiled by docs.test.ts against the built package. Each line under a directive must fail to compile.
import type { Collection } from 'pg-rag';

interface Meta {
  team: 'support' | 'sales';
  year: number;
  tags?: string[];
  author: { name: string; joined: Date };
}
declare const docs: Collection<Meta>;
declare const untyped: Collection;

await docs.search('q', { filter: { team: 'sales', year: { $gte: 2025, $nin: [2026] }, tags: { $contains: 'a' } } });
await docs.search('q', {
  filter: { $or: [{ 'author.name': 'Kim' }, { $not: { 'author.joined': { $lt: new Date() } } }] },
});
await untyped.search('q', { filter: { anything: { $in: [1] }, 'a.b': null } });
await docs.count({ filter: { tags: { $containsAny: ['a', 'b'] }, 'author.name': new Date() } });
(await docs.search('q'))[0]?.metadata.year satisfies number | undefined;

// @ts-expect-error A misspelt key.
await docs.count({ filter: { yaer: 2025 } });
// @ts-expect-error A misspelt path.
await docs.count({ filter: { 'author.nmae': 'Kim' } });
// @ts-expect-error A misspelt key, nested.
await docs.delete({ filter: { $or: [{ yaer: 2025 }] } });
// @ts-expect-error A wrong value type.
await docs.count({ filter: { year: '2025' } });
// @ts-expect-error A value outside the union.
await docs.count({ filter: { team: { $in: ['legal'] } } });
// @ts-expect-error An unknown operator.
await docs.count({ filter: { year: { $inn: [1] } } });
// @ts-expect-error Not an array.
await docs.count({ filter: { year: { $contains: 1 } } });
// @ts-expect-error Not a list of items.
await docs.count({ filter: { tags: { $containsAny: 'a' } } });
// @ts-expect-error Wrong metadata.
await docs.upsert({ id: 'a', text: 'a', metadata: { year: '2025' } });
// @ts-expect-error A misspelt field.
await docs.index.ensureField('yaer', 'number');
