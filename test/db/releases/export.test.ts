// A release's export is still a backup.
import { expect, test } from 'vitest';
import { emptyDatabase } from '../../support/rag.js';
import { expectFound, expectHealthy, open, releases } from '../../support/release.js';

// The order of namespaces follows the database's collation.
const key = ({ namespace, id }) => JSON.stringify([namespace, id]);
const records = (text: string) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line))
    .sort((a, b) => key(a).localeCompare(key(b)));

test.each(releases)('the export of $name imports whole, and is exported again with nothing lost', async (release) => {
  const database = await emptyDatabase();
  const { rag } = database;
  await rag.migrate();
  const lines = release.text('export.jsonl.br').split(/(?<=\n)/);
  const { documents, chunks } = release.recorded.stats.handbook;
  expect(await rag.importCollection(lines)).toMatchObject({ name: 'handbook', documents, chunks });

  let exported = '';
  for await (const text of rag.exportCollection('handbook')) exported += text;
  expect(records(exported)).toMatchObject(records(lines.join('')));

  const scopes = release.recorded.scopes.filter(({ collection }) => collection === 'handbook');
  await expectFound(rag, scopes);
  for (const scope of scopes)
    expect(await open(rag, scope).upsert(scope.inputs)).toMatchObject({ unchanged: scope.count, embedded: 0 });
  await expectHealthy(database);
});
