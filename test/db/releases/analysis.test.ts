// The first release's collections are on an older keyword analysis, until reconfigure() moves them.
import { expect, test } from 'vitest';
import { driftedTerms } from '../../support/rag.js';
import { expectFound, expectHealthy, firstRelease, open, useUpgradedDatabase } from '../../support/release.js';

const database = useUpgradedDatabase(firstRelease);

test('they find what they found before, during and after the move to the new analysis', async () => {
  const { rag } = database;
  const { scopes } = firstRelease.recorded;
  const collections = [...new Set(scopes.map(({ collection }) => collection))].map((name) =>
    open(rag, { ...scopes.find(({ collection }) => collection === name), namespace: null }),
  );
  const outdated = (findings) => findings.filter(({ code }) => code === 'ANALYSIS_OUTDATED');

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
  expect(outdated(await expectHealthy(database))).toEqual([]);
});
