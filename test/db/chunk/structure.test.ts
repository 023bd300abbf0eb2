import { describe, expect, test } from 'vitest';
import { chunkText } from '../../../src/index.js';
import { searchTool } from '../../../src/providers/ai-sdk.js';
import { PgRagRetriever } from '../../../src/providers/langchain.js';
import { recordingEmbedder, useDatabase } from '../../support/rag.js';
import { guide, load, table, tableHeader } from '../../support/structure.js';
import { seededRandom } from '../../support/synthetic.js';

const context = useDatabase();

describe('a data: URL', () => {
  const random = seededRandom(1);
  const payload = Buffer.from(Array.from({ length: 76_800 }, () => random() * 256)).toString('base64');
  const url = `data:image/png;base64,${payload}`;

  test.each([
    ['an image', `![Sales chart](${url})`, '![Sales chart]'],
    ['a reference', `![Sales chart][a]\n\n[a]: <${url}>`, '![Sales chart][a]'],
    ['an img tag', `<img alt="Sales chart" src="${url}" width="3">`, 'Sales chart'],
    ['wrapped lines', `<img src="${url.replace(/.{76}/g, '$&\n')}" alt="Sales chart">`, 'Sales chart'],
    ['an SVG', `![Sales chart](data:image/svg+xml,${encodeURIComponent(payload)})`, '![Sales chart]'],
    ['a table cell', `| a | b |\n|-|-|\n| ![](${url}) | Sales chart |`, 'Sales chart'],
  ])('in %s is neither embedded nor found', async (_name, image, kept) => {
    const text = `# Report\n\nWalruses come first.\n\n${image}\n\nPenguins come last.`;
    const embedder = recordingEmbedder();
    const docs = context.collection({ embedder });
    await docs.upsert([{ id: 'given', text }, ...(await load('a.md', text)).documents]);
    expect(embedder.texts.join('').length).toBeLessThan(300);
    for (const part of ['Walruses', kept, 'Penguins']) expect(embedder.texts.join('')).toContain(part);
    expect(await docs.search(payload.slice(400, 440), { mode: 'keyword', match: 'all' })).toEqual([]);
    expect((await docs.get('given'))!.text).toBe(text);
    const hits = await docs.search('walruses penguins', { neighbors: 2 });
    expect(hits).toHaveLength(4);
    for (const hit of hits) {
      expect(hit.text).toBe(text.slice(hit.start, hit.end));
      expect(hit.text).not.toContain('data:');
    }
  });

  test('stays out of headings, titles and table headers, and a short example stays in the text', async () => {
    const { text, title } = await load('a.md', `# ![](${url}) Report\n\n| ![](${url}) | b |\n|-|-|\n| 1 | 2 |`);
    expect(title).toBe('Report');
    const chunks = await chunkText(text, { maxTokens: 8 });
    expect(chunks.at(-1)).toMatchObject({ headings: ['Report'], tableHeader: '| ![]() | b |' });
    const example = 'Write `data:text/plain;base64,SGk=` there.';
    expect(await chunkText(example)).toMatchObject([{ text: example }]);
  });
});

describe('a row from the middle of a long table', () => {
  const keyword = { mode: 'keyword', limit: 1 } as const;

  test('has its column names in the hit, the context, the reranker and the adapters', async () => {
    const docs = context.collection();
    await docs.upsert(table);
    for (const options of [keyword, { ...keyword, neighbors: 1 }, { mode: 'vector', limit: 1 } as const]) {
      const [hit] = await docs.search('gasket 150', options);
      expect(hit.tableHeader).toBe(hit.text.includes(tableHeader) ? undefined : tableHeader);
    }
    expect(await docs.search('gasket', keyword)).toMatchObject([{ tableHeader }]);
    expect((await docs.search('gasket', { ...keyword, neighbors: 20 }))[0]).not.toHaveProperty('tableHeader');

    for (const word of ['gasket', 'washer'])
      for (const compress of [false, true]) {
        const { text } = await docs.context(word, { ...keyword, compress });
        expect(text.split(tableHeader)).toEqual([expect.any(String), expect.stringContaining(word)]);
      }

    const seen: string[] = [];
    const rerank = async (_query, texts) => texts.map((text) => seen.push(text));
    await docs.search('gasket', { ...keyword, rerank: { id: 'recording', rerank } });
    expect(seen[0]).toContain(`Parts\n${tableHeader}\n`);

    const found = await searchTool(docs, keyword).execute!({ query: 'gasket' }, { toolCallId: '1', messages: [] });
    expect(found).toMatchObject([{ tableHeader }]);
    const [document] = await new PgRagRetriever({ collection: docs, search: keyword }).invoke('gasket');
    expect(document.pageContent.split('\n')[0]).toBe(tableHeader);
  });
});

test('a stored document keeps its chunks until its text changes or it is reconfigured', async () => {
  const text = guide('<Tabs>\n```ts\nconst a = 1;\n\nconst b = 2;\n```\n</Tabs>');
  const documents = ['edited', 'kept'].map((id) => ({ id, text }));
  const docs = context.rag.collection('earlier');
  // The first release made one chunk of this text. It is stored so, with the hash of the Markdown.
  await docs.upsert([
    { id: 'model', text },
    ...documents.map(({ id }) => ({ id, chunks: [{ text, headings: ['Guide', 'Install'] }] })),
  ]);
  await context.query(`update rag.documents set format = 'markdown',
    content_hash = (select content_hash from rag.documents where id = 'model') where id in ('edited', 'kept')`);
  const sections = async (id: string) => (await docs.get(id))!.chunks.map(({ headings }) => headings.at(-1));

  expect(await docs.upsert(documents)).toMatchObject({ unchanged: 2 });
  await docs.upsert([
    { id: 'kept', text, metadata: { seen: true } },
    { id: 'edited', text: `${text} Or six.` },
  ]);
  expect([await sections('kept'), await sections('edited')]).toEqual([['Install'], ['Install', 'Billing']]);
  await docs.reconfigure({ chunking: { maxTokens: 512 } });
  expect(await sections('kept')).toEqual(['Install', 'Billing']);
});
