SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
-- This lock blocks no read or write, and waits long enough for autovacuum to give way.
SET LOCAL lock_timeout = '10s';
--> statement-breakpoint
LOCK TABLE "rag"."collections", "rag"."documents", "rag"."spaces" IN SHARE UPDATE EXCLUSIVE MODE;
--> statement-breakpoint
-- While ALTER TABLE waits for its own lock, searches wait behind it. So it gives up soon, and can be run again.
SET LOCAL lock_timeout = '250ms';
--> statement-breakpoint
CREATE TABLE "rag"."leases" (
	"name" text NOT NULL,
	"namespace" text NOT NULL,
	"holder" uuid NOT NULL,
	"until" timestamp with time zone NOT NULL,
	CONSTRAINT "leases_pkey" PRIMARY KEY("name","namespace")
);
--> statement-breakpoint
ALTER TABLE "rag"."collections" ADD COLUMN "settings_version" integer DEFAULT 0 NOT NULL;--> statement-breakpoint
ALTER TABLE "rag"."documents" ADD COLUMN "chunk_ids" uuid[];--> statement-breakpoint
ALTER TABLE "rag"."spaces" ADD COLUMN "server" text;
--> statement-breakpoint
-- Gives a new table the owner, grants and row security of rag.documents, so that every role keeps working.
CREATE FUNCTION "rag"."adopt_table"(added regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  model record;
  given record;
BEGIN
  SELECT relowner, relacl, relrowsecurity INTO model FROM pg_class WHERE oid = 'rag.documents'::regclass;
  FOR given IN SELECT * FROM aclexplode(model.relacl) WHERE grantee <> model.relowner LOOP
    EXECUTE format('GRANT %s ON %s TO %s', given.privilege_type, added,
      CASE WHEN given.grantee = 0 THEN 'PUBLIC' ELSE given.grantee::regrole::text END);
  END LOOP;
  IF model.relrowsecurity AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = added AND attname = 'namespace') THEN
    EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', added);
    EXECUTE format('CREATE POLICY one_namespace ON %s USING (namespace = current_setting(%L, true))', added, 'rag.namespace');
  END IF;
  EXECUTE format('ALTER TABLE %s OWNER TO %s', added, model.relowner::regrole);
END
$$;
--> statement-breakpoint
SELECT "rag"."adopt_table"('rag.leases');
--> statement-breakpoint
-- Under row security, this lets the app's role find out that the vector index needs no work.
CREATE FUNCTION "rag"."chunk_count"(collection integer) RETURNS numeric
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(sum(chunk_count), 0) FROM rag.terms WHERE collection_id = collection AND term = ''
$$;
--> statement-breakpoint
GRANT EXECUTE ON FUNCTION "rag"."chunk_count" TO PUBLIC;
--> statement-breakpoint
DO $$
DECLARE
  owner regrole := (SELECT relowner FROM pg_class WHERE oid = 'rag.documents'::regclass);
BEGIN
  EXECUTE format('ALTER FUNCTION rag.chunk_count OWNER TO %s', owner);
  EXECUTE format('ALTER FUNCTION rag.adopt_table OWNER TO %s', owner);
END
$$;
--> statement-breakpoint
-- For a role named rag, the first migration creates pgvector in this schema, where removing pg-rag would drop the
-- app's own vector columns. It is moved only if this transaction created it: running processes remember its schema.
DO $$
BEGIN
  IF EXISTS (SELECT FROM pg_extension WHERE extname = 'vector' AND extnamespace = 'rag'::regnamespace AND age(xmin) <= 0)
    AND has_schema_privilege(to_regnamespace('public'), 'CREATE') THEN
    ALTER EXTENSION vector SET SCHEMA public;
  END IF;
END
$$;
--> statement-breakpoint
INSERT INTO "rag"."options" VALUES ('migration 1797756182086', 'compatible');
