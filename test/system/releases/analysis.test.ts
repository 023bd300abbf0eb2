// A release's collections have an older keyword index, until reconfigure() moves them.
import { describe, expect, test } from 'vitest';
import { driftedTerms, type TestDatabase } from '../../support/rag.js';
import {
  expectFound,
  expectHealthy,
  open,
  type Release,
  releases,
  useUpgradedDatabase,
} from '../../support/release.js';

describe.each(releases)('the collections of $name', (release) => {
  const database = useUpgradedDatabase(release);
  test('find what they found before, during and after the move to postings', () => move(database, release));
});

async function move(database: TestDatabase, release: Release) {
  const { rag } = database;
  const { scopes } = release.recorded;
  const collections = (await rag.collections()).map(({ name }) =>
    open(rag, { ...scopes.find(({ collection }) => collection === name), collection: name, namespace: null }),
  );
  const outdated = (findings) => findings.filter(({ code }) => code === 'ANALYSIS_OUTDATED');

  const indexes = async () =>
    (
      await database.query(
        "select indexname from pg_indexes where indexname in ('chunks_tsv_idx', 'chunks_number_idx', 'terms_stem_idx') order by 1",
      )
    ).map(({ indexname }) => indexname);
  expect(await indexes()).toEqual(['chunks_tsv_idx']);

  const before = outdated((await rag.doctor()).findings);
  // A rebuild that is under way has its own finding, with the same fix.
  for (const { name } of collections.filter(({ name }) => name !== 'reconfiguring'))
    expect(
      before.filter(({ collection }) => collection === name),
      name,
    ).toMatchObject([{ severity: 'warning', fix: expect.stringContaining('reconfigure') }]);

  // Stopped after its first batch, it leaves chunks of both analyses in a collection of several batches.
  for (const docs of collections) {
    const stop = new AbortController();
    await expect(
      docs.reconfigure({ signal: stop.signal, onProgress: () => stop.abort() }),
      docs.name,
    ).rejects.toThrow();
  }
  await expectFound(rag, scopes);
  expect(await driftedTerms(database)).toEqual([]);

  for (const docs of collections) {
    const { embedded } = await docs.reconfigure({});
    if (docs.name !== 'deferred') expect(embedded, docs.name).toBe(0);
  }
  await expectFound(rag, scopes);
  expect(await database.query('select from rag.chunks where number is null')).toEqual([]);
  expect(await indexes()).toEqual(['chunks_number_idx', 'terms_stem_idx']);
  expect(outdated(await expectHealthy(database))).toEqual([]);
}
