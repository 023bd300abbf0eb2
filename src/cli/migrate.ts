import { migrationSql } from '../index.js';
import type { Command } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { counted, print, printJson } from './output.js';

export const migrate: Command = {
  usage: 'migrate',
  summary: 'Create or update the tables in the schema "rag"',
  flags: { sql: { help: 'print the SQL instead of running it' }, ...databaseFlags },
  async run(args) {
    args.expectNoWords();
    if (args.has('sql')) return void print(migrationSql());
    const result = await withRag(args, { creates: true }, (rag) => rag.migrate());
    if (args.has('json')) printJson(result);
    else print(result.applied > 0 ? `Applied ${counted(result.applied, 'migration')}.` : 'The database is up to date.');
  },
};
