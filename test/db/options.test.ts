import { expect, test } from 'vitest';
import { chunkText, hashEmbedder, migrationSql } from '../../src/index.js';
import { aiSdkChat, aiSdkReranker } from '../../src/providers/ai-sdk.js';
import { embeddedDatabase } from '../../src/providers/embedded.js';
import { PgRagVectorStore } from '../../src/providers/langchain.js';
import { failure, useDatabase } from '../support/rag.js';

const context = useDatabase();
const unknown = { tenant: 'acme' };
const model = { async *stream() {} };

test('an unknown option is an error in every call', async () => {
  const docs = context.collection();
  const { name } = docs;
  await docs.upsert({ id: 'a', text: 'word' });
  const follow = { table: 't', id: 'id', text: 'body', ...unknown };
  // The arguments of each method. One that is not listed takes only options.
  const targets: [object, Record<string, unknown[]>][] = [
    [
      context.rag,
      {
        ...Object.fromEntries(
          ['collection', 'stats', 'exportCollection', 'dropCollection'].map((one) => [one, [name, unknown]]),
        ),
        search: [[docs], 'word', unknown],
        importCollection: [[], unknown],
        swapCollections: [name, 'other', unknown],
        setRowSecurity: [false, unknown],
        distribute: [{ by: 'namespace', ...unknown }],
      },
    ],
    [
      docs,
      {
        ...Object.fromEntries(
          ['namespace', 'get', 'search', 'searchDocuments', 'explain', 'similar', 'context', 'dropEmbeddings'].map(
            (one) => [one, ['a', unknown]],
          ),
        ),
        ...Object.fromEntries(['upsert', 'sync', 'evaluate'].map((one) => [one, [[], unknown]])),
        ...Object.fromEntries(['answer', 'streamAnswer'].map((one) => [one, ['a', { model, ...unknown }]])),
        withTransaction: [{}, unknown],
        delete: [{ ids: ['a'] }, unknown],
        follow: [follow],
        followSql: [follow],
        reembed: [{ to: hashEmbedder(), ...unknown }],
      },
    ],
    [docs.index, { ensureField: ['n', 'number', unknown], dropField: ['n', 'number', unknown] }],
    [docs.queryLog, { prune: [{ before: new Date(), ...unknown }] }],
  ];
  for (const [target, given] of targets) {
    for (const [method, { value }] of Object.entries(Object.getOwnPropertyDescriptors(Object.getPrototypeOf(target)))) {
      if (method === 'constructor' || typeof value !== 'function') continue;
      await failure(() => target[method](...(given[method] ?? [unknown])), 'INVALID_ARGUMENT', /unknown key "tenant"/);
    }
  }
  const store = new PgRagVectorStore(docs);
  for (const [call, ...before] of [
    [migrationSql],
    [hashEmbedder],
    [chunkText, 'text'],
    [embeddedDatabase, undefined],
    [aiSdkChat, 'model'],
    [aiSdkReranker, 'model'],
    [store.addDocuments.bind(store), []],
  ] as [(...all: unknown[]) => unknown, ...unknown[]][])
    await failure(() => call(...before, unknown), 'INVALID_ARGUMENT', /unknown key "tenant"/);
  // Frameworks pass a request's parameters as an instance of a class.
  const instance = Object.assign(new (class Query {})(), unknown);
  await failure(() => docs.clear(instance as never), 'INVALID_ARGUMENT', /unknown key "tenant"/);
  expect(await docs.count()).toBe(1);
  expect(await Promise.all([name].map(context.rag.stats, context.rag))).toMatchObject([{ documents: 1 }]);
});
