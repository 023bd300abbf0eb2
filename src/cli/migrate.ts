import { existsSync, readFileSync } from 'node:fs';
import { migrationSql } from '../index.js';
import { type Command, UsageError } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { counted, print, printJson } from './output.js';

const envFiles = ['.env', '.env.production', '.env.development'].flatMap((name) => [name, `${name}.local`]);
const namesDatabase = (file: string): boolean =>
  existsSync(file) && /^\s*(export\s+)?DATABASE_URL\s*=/m.test(readFileSync(file, 'utf8'));

export const migrate: Command = {
  usage: 'migrate',
  summary: 'Create or update the tables in the schema "rag"',
  flags: { sql: { help: 'print the SQL instead of running it' }, ...databaseFlags },
  async run(args) {
    args.expectNoWords();
    if (args.has('sql')) return void print(migrationSql());
    // The embedded database migrates itself, so a deploy step that reaches it has missed its server.
    const envFile =
      !process.env.DATABASE_URL && !args.has('database-url') && !args.has('data-dir') && envFiles.find(namesDatabase);
    if (envFile)
      throw new UsageError(
        `DATABASE_URL is in ${envFile}, which this command does not read. Set it in the environment, or give --database-url.`,
      );
    const result = await withRag(args, { creates: true }, (rag) => rag.migrate());
    if (args.has('json')) printJson(result);
    else print(result.applied > 0 ? `Applied ${counted(result.applied, 'migration')}.` : 'The database is up to date.');
  },
};
