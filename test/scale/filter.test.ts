import { expect, test } from 'vitest';
import { node } from '../support/commands.js';
import { noServer, useDatabase } from '../support/rag.js';

const context = useDatabase();

test.skipIf(noServer)('a filter that expands works in a small heap, or is refused', async () => {
  const script = `
    const { createRag } = await import('pg-rag');
    const rag = createRag({ db: process.argv[1] });
    const docs = rag.collection('expanding');
    const key = 'k'.repeat(40_000);
    const values = Array.from({ length: 40_000 }, (_, at) => at);
    await docs.upsert([7, -1, [7], [-1]].map((value, id) => ({ id: 'd' + id, text: 'x', metadata: { [key]: value } })));
    let shared = [1];
    for (let depth = 0; depth < 30; depth++) shared = [shared, shared];
    const deep = Array(32).fill('a').join('.');
    const everyOperator = { $ne: 1, $gt: 'a', $gte: 1, $lt: 'b', $lte: 2, $in: [1, [2]], $nin: [3], $containsAny: [1] };
    const filters = [
      { [key]: { $in: values } },
      { [key]: { $nin: values } },
      { [key]: { $containsAny: values } },
      { [deep]: { $in: values } },
      { $or: Array(39).fill({ [deep]: everyOperator }) },
      { $or: Array(999).fill({ [deep]: everyOperator }) },
      { a: { $eq: shared } },
      { $or: Array(999).fill({ a: { $in: values } }) },
      { $or: Array(999).fill({ [key]: 1 }) },
      { a: { $in: Array(1e9) } },
    ];
    for (const filter of filters) console.log(await docs.count({ filter }).catch((error) => error.code));
    await rag.close();`;
  const { stdout, stderr } = await node(
    ['--max-old-space-size=128', '--input-type=module', '-e', script, context.url],
    { env: { FORCE_COLOR: '0' } },
  );
  expect(stdout.trim().split('\n'), stderr).toEqual(['1', '3', '1', '0', '0', ...Array(5).fill('LIMIT_EXCEEDED')]);
});
