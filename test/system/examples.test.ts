import { expect, test } from 'vitest';
import { completions } from '../support/chat.js';
import { node } from '../support/commands.js';
import { serve } from '../support/http.js';

test('the demo finds the right section for each question', async () => {
  const { stdout } = await node(['examples/demo.mjs']);
  expect(stdout.match(/(?<=^\? .*\n {2}).*/gm)).toEqual([
    "migrations.md > Grants for the app's role",
    'search.md > Filters > Ranges of numbers and dates',
    'ingestion.md > When an upsert fails',
    'embedders.md > Mistral, Ollama and other compatible servers',
  ]);
});

test('the question-answering example cites with a model, and shows the context without', async () => {
  const api = await serve(completions(() => 'Usage and row grants [1].'));
  const answered = await node(['examples/ask.mjs'], {
    env: { OPENAI_API_KEY: 'key', OPENAI_BASE_URL: `${api.url}/v1` },
  });
  expect(answered.stdout).toMatch(/grants \[1\]\.\n\[1\] migrations\.md\n$/);
  expect((await node(['examples/ask.mjs'])).stdout).toContain('<source number="1" title="Migrations"');
});

test('the evaluation example measures three modes', async () => {
  expect((await node(['examples/evaluate.mjs'])).stdout).toMatch(/keyword +nDCG (0\.[6-9]|1).*\nvector.*\nhybrid/);
});
