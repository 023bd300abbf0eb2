// Compiles migrations/ into a module, so that rag.migrate() reads no file and bundlers cannot lose the SQL.
import { writeFileSync } from 'node:fs';
import { readMigrationFiles } from 'drizzle-orm/migrator';

const migrations = readMigrationFiles({ migrationsFolder: 'migrations' }).map(({ folderMillis, hash, sql }) => ({
  createdAt: folderMillis,
  hash,
  statements: sql.map((statement) => statement.trim()),
}));

writeFileSync(
  'src/db/migrations.generated.ts',
  `// Written by \`npm run generate\` from migrations/. Do not edit.
export const migrations: { createdAt: number; hash: string; statements: string[] }[] = ${JSON.stringify(migrations, null, 2)};
`,
);
