// Compiles migrations/ into a module, so that rag.migrate() reads no file and bundlers cannot lose the SQL.
import { writeFileSync } from 'node:fs';
import { readMigrationFiles } from 'drizzle-orm/migrator';

const migrations = readMigrationFiles({ migrationsFolder: 'migrations' }).map(({ folderMillis, hash, sql }) => ({
  createdAt: folderMillis,
  hash,
  statements: sql.map((statement) => statement.trim()),
}));

// drizzle-kit 1.0 tells migrations apart by the second.
if (new Set(migrations.map(({ createdAt }) => Math.floor(createdAt / 1000))).size < migrations.length) {
  console.error('Two migrations were generated in the same second. Generate the newer one again.');
  process.exit(1);
}

// The first three are older than the marks. Without its mark, a migration would lock out every earlier version.
for (const { createdAt, statements } of migrations.slice(3)) {
  const text = statements.join('\n');
  const mark = (kind) => `INSERT INTO "rag"."options" VALUES ('migration ${createdAt}', '${kind}');`;
  const revise = 'UPDATE "rag"."collections" SET revision = gen_random_uuid();';
  if (text.includes(mark('compatible')) || (text.includes(mark('breaking')) && text.includes(revise))) continue;
  console.error(`End the new migration with\n  ${mark('compatible')}\nor with\n  ${revise}\n  ${mark('breaking')}`);
  process.exit(1);
}

writeFileSync(
  'src/db/migrations.generated.ts',
  `// Written by \`npm run generate\` from migrations/. Do not edit.
export const migrations: { createdAt: number; hash: string; statements: string[] }[] = ${JSON.stringify(migrations, null, 2)};
`,
);
