import { expect, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { useDatabase } from '../../support/rag.js';

const context = useDatabase();

test('counts obey the filter as hits do, after a write that knew nothing of the sketches', async () => {
  const docs = context.collection({ embedder: hashEmbedder({ dimensions: 64 }) });
  await docs.upsert(
    Array.from({ length: 12 }, (_, n) => ({
      id: `d${n}`,
      metadata: { access: 'public', name: `d${n}` },
      chunks: Array.from({ length: 100 }, (_, at) => ({ text: `report ${n} part ${at}` })),
    })),
  );
  await docs.index.ensure({ type: 'hnsw' });
  await context.query(`update rag.documents set metadata = metadata || '{"access": "secret"}' where id = 'd3'`);
  for (const mode of ['vector', 'hybrid'] as const) {
    const page = await docs.searchDocuments('report 3 part 7', {
      mode,
      limit: 1,
      offset: 1,
      filter: { access: 'public' },
      facets: ['access', 'name'],
    });
    expect(page.facets.access).toEqual([{ value: 'public', count: page.total }]);
    expect(page.facets.name.map(({ value }) => value)).not.toContain('d3');
  }
});
