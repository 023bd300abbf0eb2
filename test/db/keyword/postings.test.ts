import { expect, test } from 'vitest';
import { ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();

test.each(['1,200.50', 'costs 1,200.50', 'annual plan -"free trial"'])(
  'no keystroke of %s empties the results',
  async (query) => {
    const docs = context.collection();
    await docs.upsert([
      { id: 'plan', text: 'The annual plan costs 1,200.50 a year.' },
      { id: 'trial', text: 'There is a free trial.' },
    ]);
    for (let length = 1; length <= query.length; length++) {
      const typed = query.slice(0, length);
      const hits = await docs.search(typed, { mode: 'keyword', syntax: 'web', match: 'all', prefix: true });
      expect(ids(hits), typed).toContain('plan');
    }
  },
);

test('the doctor reports a sequence that is behind, and numbers that were used again', async () => {
  const docs = context.collection();
  const messages = async () =>
    (await context.rag.doctor()).findings
      .filter(({ code, collection }) => code === 'NUMBERS_REUSED' && collection === docs.name)
      .map(({ message }) => message);
  await docs.upsert({ id: 'old', text: 'Refunds take five days.' });
  expect(await messages()).toEqual([]);
  await context.query("select setval('rag.document_numbers', max(number), false) from rag.documents");
  expect(await messages()).toEqual([expect.stringContaining('is behind')]);
  await docs.upsert({ id: 'new', text: 'Parcels arrive within a week.' });
  expect(await messages()).toEqual([expect.stringContaining('the number of another')]);
});
