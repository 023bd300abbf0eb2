SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
SET LOCAL lock_timeout = '10s';
--> statement-breakpoint
LOCK TABLE "rag"."documents", "rag"."chunks", "rag"."sketches", "rag"."terms" IN SHARE UPDATE EXCLUSIVE MODE;
--> statement-breakpoint
SET LOCAL lock_timeout = '250ms';
--> statement-breakpoint
ALTER TABLE "rag"."documents" ADD COLUMN "number" bigint;
--> statement-breakpoint
ALTER TABLE "rag"."chunks" ADD COLUMN "number" bigint;
--> statement-breakpoint
ALTER TABLE "rag"."terms" ADD COLUMN "stem" text collate "C", ADD COLUMN "posting_count" integer NOT NULL DEFAULT 0, ADD COLUMN "postings" bytea;
--> statement-breakpoint
-- Version 0.1.0 does not read the compatibility marks. Without the default, its writes fail and change nothing.
ALTER TABLE "rag"."terms" ALTER COLUMN "posting_count" DROP DEFAULT;
--> statement-breakpoint
-- Postings do not compress. The free space lets a write add to a row without adding to the indexes.
ALTER TABLE "rag"."terms" ALTER COLUMN "postings" SET STORAGE EXTERNAL, ALTER COLUMN "postings" SET STATISTICS 0,
  SET (toast_tuple_target = 8160, fillfactor = 70);
--> statement-breakpoint
DO $$
DECLARE
  distribution text := (SELECT value FROM rag.options WHERE name = 'distributed_by');
BEGIN
  -- A chunk's number holds its document's in 43 bits. The grants that users have made do not cover sequences.
  CREATE SEQUENCE rag.document_numbers MAXVALUE 8796093022207;
  EXECUTE format('ALTER SEQUENCE rag.document_numbers OWNER TO %s', (SELECT relowner::regrole FROM pg_class WHERE oid = 'rag.documents'::regclass));
  GRANT USAGE ON SEQUENCE rag.document_numbers TO PUBLIC;
  IF distribution IS NOT NULL THEN
    -- Earlier versions did not keep sketches on Citus.
    TRUNCATE rag.sketches;
    UPDATE rag.spaces SET center = NULL, index = index - 'sketchDepth';
    PERFORM create_distributed_table('rag.sketches', CASE distribution WHEN 'namespace' THEN 'namespace' ELSE 'document_id' END, colocate_with => 'rag.documents');
  -- Indexing a table that has rows would lock it for long, so there reconfigure() builds these concurrently.
  ELSIF pg_relation_size('rag.documents') + pg_relation_size('rag.chunks') + pg_relation_size('rag.sketches') + pg_relation_size('rag.terms') = 0 THEN
    UPDATE rag.collections SET analysis = 3, previous_language = NULL, unfinished = NULL;
    DROP INDEX IF EXISTS rag.chunks_tsv_idx;
    CREATE INDEX documents_number_idx ON rag.documents (number);
    CREATE INDEX chunks_number_idx ON rag.chunks (number);
    CREATE INDEX terms_stem_idx ON rag.terms ((collection_id::bigint), namespace COLLATE "C", stem) WHERE stem IS NOT NULL;
    CREATE INDEX sketches_bits_idx ON rag.sketches (collection_id, namespace, space_id) INCLUDE (document_id, chunk_id, bits) WHERE length(bits) <= 8192;
  END IF;
END
$$;
--> statement-breakpoint
-- The SQL that version 0.2.0 printed creates its collection with that version's analysis, which an empty one need not keep.
CREATE OR REPLACE FUNCTION "rag"."follow"(collection_name text, wanted jsonb, replaces boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  FOR attempt IN 0 .. 3 LOOP
    PERFORM pg_sleep(2 ^ attempt - 1);
    BEGIN
      PERFORM rag.install_follower(collection_name, wanted, replaces);
      UPDATE rag.collections SET analysis = 3, revision = gen_random_uuid()
      WHERE name = collection_name AND analysis < 3 AND previous_language IS NULL AND rag.chunk_count(id) = 0;
      RETURN;
    EXCEPTION WHEN lock_not_available THEN
      -- The failed attempt has given up its place in the lock's queue.
    END;
  END LOOP;
  RAISE EXCEPTION 'Cannot follow %: another transaction has kept it, or the collection, locked for 12 seconds. Run this again when that has ended.',
    wanted ->> 'table' USING ERRCODE = 'lock_not_available';
END
$$;
--> statement-breakpoint
UPDATE "rag"."collections" SET revision = gen_random_uuid();
--> statement-breakpoint
INSERT INTO "rag"."options" VALUES ('migration 1798168928684', 'breaking');
