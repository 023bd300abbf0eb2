import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { completions } from '../../support/chat.js';
import { cli, folderWith } from '../../support/commands.js';
import { demand, reply, serve } from '../../support/http.js';
import { llamaStandIn } from '../../support/llama-server.js';
import { noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();

const policies = [
  { id: 'refunds', text: 'Refunds take five days.' },
  { id: 'shipping', text: 'Parcels take a week.' },
];

describe.skipIf(noServer)('commands', () => {
  const jsonLines = (items: object[]) => items.map((item) => JSON.stringify(item)).join('\n');

  test('eval compares modes, fails under --min-ndcg, and writes a report in which text stays text', async () => {
    const docs = context.collection();
    await docs.upsert(policies);
    const cwd = folderWith({
      'cases.jsonl': jsonLines([
        { query: 'refunds', relevant: ['refunds'] },
        { query: '<script>alert(1)</script>', relevant: ['<img src=x>'] },
      ]),
    });
    const run = (...args: string[]) =>
      cli(['eval', 'cases.jsonl', '--collection', docs.name, '--database-url', context.url, ...args], { cwd });
    const passing = await run('--min-ndcg', '0.5', '--report', 'report.html');
    expect(passing).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/keyword +0\.500[\s\S]*vector[\s\S]*hybrid[\s\S]*alpha +0 +0\.1/),
      stderr: expect.stringContaining('lacks 1 relevant document'),
    });
    const report = readFileSync(join(cwd, 'report.html'), 'utf8');
    expect(report).toContain('&#60;script&#62;alert(1)');
    expect(report).not.toMatch(/<script|<img|https?:/);
    expect(await run('--min-ndcg', '0.6')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('under --min-ndcg 0.6'),
    });
  });

  test('eval weighs a reranker with one call a question, and its thresholds do what it says', async () => {
    const docs = context.collection();
    await docs.upsert(policies);
    const api = await serve(({ path, body }, response) => {
      demand(path === '/v1/rerank' && body.model === 'm', 'wrong path or model');
      const results = body.documents.map((text, index) => ({ index, relevance_score: Number(text.includes('week')) }));
      reply(response, 200, { results });
    });
    const [answerable, others] = [
      ['refunds', 'refunds how soon'],
      ['zebra stripes', 'take the bus'],
    ];
    const cwd = folderWith({
      'cases.jsonl': jsonLines(answerable.map((query) => ({ query, relevant: ['shipping'] }))),
      'others.jsonl': jsonLines([{ query: others[0] }, { _id: 1, text: others[1] }]),
    });
    const run = (...args: string[]) =>
      cli([...args, '--collection', docs.name, '--database-url', context.url], { cwd });
    const rerank = ['--rerank', 'compatible:m', '--rerank-url', `${api.url}/v1/rerank`];
    const { stdout } = await run('eval', 'cases.jsonl', ...rerank, '--unanswerable', 'others.jsonl', '--json');
    const { modes, rerankSweep, declining } = JSON.parse(stdout);
    expect([api.requests.length, modes.hybrid.ndcg, rerankSweep[0], rerankSweep.at(-1)]).toEqual([
      2,
      1,
      { rerankWeight: 0, ndcg: 1 / Math.log2(3) },
      { rerankWeight: 1, ndcg: 1 },
    ]);
    expect([declining.thresholds[0].turnedAway, declining.thresholds.at(-1).turnedAway]).toEqual([0, 1]);
    for (const { declineBelow, kept, turnedAway } of declining.thresholds) {
      const keptOf = async (questions: string[]) =>
        (await Promise.all(questions.map((one) => docs.context(one, { declineBelow })))).filter(({ text }) => text)
          .length / 2;
      expect([await keptOf(answerable), 1 - (await keptOf(others))]).toEqual([kept, turnedAway]);
    }

    expect((await run('search', 'refunds', ...rerank)).stdout).toMatch(/^1\. shipping/);
    expect((await run('search', 'refunds', ...rerank, '--rerank-weight', '0.1')).stdout).toMatch(/^1\. refunds/);
    expect(await run('search', 'a', '--rerank-weight', '0.1')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('needs --rerank'),
    });
    const declined = await run(
      'ask',
      'zebra',
      '--decline-below',
      '0.9',
      '--no-answer',
      'Ask us.',
      '--chat-base-url',
      api.url,
    );
    expect(declined.stdout).toMatch(/^Ask us\./);
  });

  test('eval loads a BEIR folder into a collection of its own', async () => {
    const cwd = folderWith({
      'set/corpus.jsonl': jsonLines(policies.map(({ id, text }) => ({ _id: id, title: '', text }))),
      'set/queries.jsonl': jsonLines([
        { _id: 'q1', text: 'parcels' },
        { _id: 'unjudged', text: 'a' },
      ]),
      'set/qrels/test.tsv': 'query-id\tcorpus-id\tscore\r\nq1\tshipping\t1\r\n',
    });
    const { stdout } = await cli(['eval', 'set', '--embedder', 'none', '--json', '--database-url', context.url], {
      cwd,
    });
    expect(JSON.parse(stdout).modes).toMatchObject({ keyword: { ndcg: 1, cases: { length: 1 } } });
    expect(await context.rag.collection('beir-set').count()).toBe(2);
  });

  test.each([
    ['ask', 'dog'],
    ['eval', 'cases.jsonl'],
  ])("%s names the flag that fits a prompt into a small model's context", async (...command) => {
    const docs = context.collection({});
    await docs.upsert(['a', 'b', 'c', 'd'].map((id) => ({ id, text: `${id} ${'dog '.repeat(400)}` })));
    const cwd = folderWith({ 'cases.jsonl': jsonLines([{ query: 'dog', relevant: ['a'] }]) });
    const chat = ['--model', 'small', '--chat-base-url', await llamaStandIn('chat')];
    const run = (...args: string[]) =>
      cli([...command, ...chat, ...args, '--collection', docs.name, '--database-url', context.url], { cwd });
    expect(await run()).toMatchObject({ code: 1, stderr: expect.stringContaining('Lower --context-tokens') });
    expect(await run('--context-tokens', '500')).toMatchObject({ code: 0 });
  });

  test('ask streams an answer with its sources', async () => {
    const docs = context.collection();
    await docs.upsert(policies);
    const api = await serve(completions(() => 'Five days\x1b[2J [1].'));
    const args = ['ask', 'refunds?', '--collection', docs.name, '--database-url', context.url];
    expect((await cli(args, { env: { OPENAI_BASE_URL: `${api.url}/v1` } })).stdout).toBe(
      'Five days\ufffd[2J [1].\n\n[1] refunds\n',
    );
    expect(await cli(args)).toMatchObject({ code: 2, stderr: expect.stringContaining('OPENAI_API_KEY') });
  });
});

test.skipIf(noServer)('ask uses a compatible server with its own key, and prints no reasoning', async () => {
  const docs = context.collection({});
  await docs.upsert([
    { id: 'refunds', text: 'Refunds take five days.' },
    { id: 'cards', text: 'Card refunds are quicker.' },
  ]);
  const api = await serve(completions(() => 'Maybe [2].\n</think>\nFive [1].'));
  const args = [
    'ask',
    'refunds in five days?',
    '--collection',
    docs.name,
    '--database-url',
    context.url,
    '--model',
    'qwen3',
  ];
  const keys = { OPENAI_API_KEY: 'for-embedding', CHAT_API_KEY: 'for-chat' };
  expect(await cli([...args, '--chat-base-url', `${api.url}/v1`], { env: keys })).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^Five \[1\]\.\n\n\[1\] refunds[^\n]*\n$/),
  });
  await cli(args, { env: { ...keys, OPENAI_BASE_URL: `${api.url}/v1` } });
  expect(api.requests.map(({ headers, body }) => [body.model, headers.authorization])).toEqual([
    ['qwen3', 'Bearer for-chat'],
    ['qwen3', 'Bearer for-embedding'],
  ]);
});
