import { expect, test } from 'vitest';
import { createRag } from '../../../src/index.js';
import { embeddedDatabase } from '../../../src/providers/embedded.js';
import { folderWith } from '../../support/commands.js';
import { describeDrivers } from '../../support/conformance.js';
import { failure } from '../../support/rag.js';

describeDrivers(/PGlite/);

test('an embedded database keeps its data, and opens once at a time', async () => {
  const folder = folderWith();
  const first = embeddedDatabase(folder);
  await first.query('create table kept as select 1 as one');
  await failure(() => embeddedDatabase(folder), 'DATABASE_LOCKED');
  await first.close();
  const second = embeddedDatabase(folder);
  expect((await second.query('select * from kept')).rows).toEqual([{ one: 1 }]);
  await second.close();
});

test('a server without pgvector is named', async () => {
  const db = new (await import('@electric-sql/pglite')).PGlite();
  await failure(createRag({ db }).migrate(), 'PGVECTOR_MISSING', /Install pgvector/).finally(() => db.close());
});
