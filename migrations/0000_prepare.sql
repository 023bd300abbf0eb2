-- The lock that every route takes, so that racing processes migrate one at a time.
SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
-- The ledger lives in this schema, so it may exist already.
CREATE SCHEMA IF NOT EXISTS "rag";
--> statement-breakpoint
DO $$
DECLARE
  installed record;
BEGIN
  IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'vector') THEN
    BEGIN
      CREATE EXTENSION vector;
    EXCEPTION WHEN OTHERS THEN
      RAISE EXCEPTION USING ERRCODE = 'RG001', MESSAGE = format(
        'pg-rag needs the pgvector extension and could not create it (%s). Install pgvector 0.8 or later on the server, then run CREATE EXTENSION vector as a superuser.',
        SQLERRM);
    END;
  END IF;
  SELECT extversion, extnamespace, extnamespace::regnamespace::text AS schema INTO installed FROM pg_extension WHERE extname = 'vector';
  IF substring(installed.extversion FROM '^\d+\.\d+') IS NULL
    OR string_to_array(substring(installed.extversion FROM '^\d+\.\d+'), '.')::int[] < ARRAY[0, 8] THEN
    RAISE EXCEPTION USING ERRCODE = 'RG002', MESSAGE = format(
      'pg-rag needs pgvector 0.8 or later, and this database has %s. Upgrade the package on the server, then run ALTER EXTENSION vector UPDATE.',
      installed.extversion);
  END IF;
  IF NOT has_schema_privilege(installed.extnamespace, 'USAGE') THEN
    RAISE EXCEPTION USING ERRCODE = '42501', MESSAGE = format('it lacks USAGE on pgvector''s schema, %s', installed.schema);
  END IF;
  -- pgvector may sit outside search_path. The change ends with this transaction.
  PERFORM set_config('search_path', installed.schema, true);
END
$$;
