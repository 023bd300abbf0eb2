// Writes the migrations as drizzle-kit 1.0 reads them, a folder each, into dist/migrations.
//
// That version goes by a migration's name, which the other routes do not record, and cuts its time to the second, which
// they would take for an older migration. So each file consults and writes the ledger as the other routes do, and a
// trigger turns the row that drizzle-kit then adds into the name of the row that is there.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { guarded, takeLock } from '../dist/db/migrate.js';
import { migrations } from '../dist/db/migrations.generated.js';

const createTrigger = `DO $trigger$ BEGIN
IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = '"rag"."migrations"'::regclass AND tgname = 'name_migration') THEN
  CREATE OR REPLACE FUNCTION "rag"."name_migration"() RETURNS trigger LANGUAGE plpgsql AS $function$ BEGIN
    UPDATE "rag"."migrations" SET name = NEW.name WHERE created_at / 1000 = NEW.created_at / 1000;
    IF FOUND THEN RETURN NULL; END IF;
    RETURN NEW;
  END $function$;
  CREATE TRIGGER name_migration BEFORE INSERT ON "rag"."migrations"
    FOR EACH ROW WHEN (NEW.name IS NOT NULL) EXECUTE FUNCTION "rag"."name_migration"();
END IF;
END $trigger$;`;

const { entries } = JSON.parse(readFileSync('migrations/meta/_journal.json', 'utf8'));
for (const migration of migrations) {
  const { tag } = entries.find(({ when }) => when === migration.createdAt);
  const second = new Date(migration.createdAt).toISOString().replace(/\D/g, '').slice(0, 14);
  const folder = `dist/migrations/${tag.replace(/^\d+/, second)}`;
  mkdirSync(folder, { recursive: true });
  const statements = [takeLock, createTrigger, guarded(migration)];
  writeFileSync(`${folder}/migration.sql`, `${statements.join('\n--> statement-breakpoint\n')}\n`);
}
