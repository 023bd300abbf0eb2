// Written by `npm run generate` from migrations/. Do not edit.
export const migrations: { createdAt: number; hash: string; statements: string[] }[] = [
  {
    "createdAt": 1797733348558,
    "hash": "249b72b3663b8060879d8776d22e86b998b9b3252aa68aceff7e32b3742c7f06",
    "statements": [
      "-- The lock that every route takes, so that racing processes migrate one at a time.\nSELECT pg_advisory_xact_lock(1885827681, 0);",
      "-- The ledger lives in this schema, so it may exist already.\nCREATE SCHEMA IF NOT EXISTS \"rag\";",
      "DO $$\nDECLARE\n  installed record;\nBEGIN\n  IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'vector') THEN\n    BEGIN\n      CREATE EXTENSION vector;\n    EXCEPTION WHEN OTHERS THEN\n      RAISE EXCEPTION USING ERRCODE = 'RG001', MESSAGE = format(\n        'pg-rag needs the pgvector extension and could not create it (%s). Install pgvector 0.8 or later on the server, then run CREATE EXTENSION vector as a superuser.',\n        SQLERRM);\n    END;\n  END IF;\n  SELECT extversion, extnamespace, extnamespace::regnamespace::text AS schema INTO installed FROM pg_extension WHERE extname = 'vector';\n  IF substring(installed.extversion FROM '^\\d+\\.\\d+') IS NULL\n    OR string_to_array(substring(installed.extversion FROM '^\\d+\\.\\d+'), '.')::int[] < ARRAY[0, 8] THEN\n    RAISE EXCEPTION USING ERRCODE = 'RG002', MESSAGE = format(\n      'pg-rag needs pgvector 0.8 or later, and this database has %s. Upgrade the package on the server, then run ALTER EXTENSION vector UPDATE.',\n      installed.extversion);\n  END IF;\n  IF NOT has_schema_privilege(installed.extnamespace, 'USAGE') THEN\n    RAISE EXCEPTION USING ERRCODE = '42501', MESSAGE = format('it lacks USAGE on pgvector''s schema, %s', installed.schema);\n  END IF;\n  -- pgvector may sit outside search_path. The change ends with this transaction.\n  PERFORM set_config('search_path', installed.schema, true);\nEND\n$$;"
    ]
  },
  {
    "createdAt": 1797733350098,
    "hash": "7565a1c751cec4952674079ef1b9da6f2a918406e13433609fb3bfaa3db1ab85",
    "statements": [
      "CREATE TABLE \"rag\".\"chunks\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"document_id\" text NOT NULL,\n\t\"id\" uuid NOT NULL,\n\t\"position\" integer NOT NULL,\n\t\"start_offset\" integer NOT NULL,\n\t\"end_offset\" integer NOT NULL,\n\t\"page\" integer,\n\t\"term_count\" integer NOT NULL,\n\t\"tsv\" \"tsvector\" NOT NULL,\n\t\"headings\" jsonb NOT NULL,\n\t\"table_header\" text,\n\t\"space_before\" text NOT NULL,\n\t\"text\" text NOT NULL,\n\tCONSTRAINT \"chunks_pkey\" PRIMARY KEY(\"collection_id\",\"namespace\",\"document_id\",\"id\")\n);",
      "CREATE TABLE \"rag\".\"claims\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"space_id\" integer NOT NULL,\n\t\"content_id\" uuid NOT NULL,\n\t\"until\" timestamp with time zone NOT NULL,\n\t\"failed\" boolean NOT NULL,\n\tCONSTRAINT \"claims_pkey\" PRIMARY KEY(\"collection_id\",\"namespace\",\"space_id\",\"content_id\")\n);",
      "CREATE TABLE \"rag\".\"collections\" (\n\t\"id\" integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name \"rag\".\"collections_id_seq\" INCREMENT BY 1 MINVALUE 1 MAXVALUE 2147483647 START WITH 1 CACHE 1),\n\t\"name\" text NOT NULL,\n\t\"language\" text NOT NULL,\n\t\"metric\" text NOT NULL,\n\t\"max_tokens\" integer NOT NULL,\n\t\"overlap_tokens\" integer NOT NULL,\n\t\"previous_language\" text,\n\t\"revision\" uuid DEFAULT gen_random_uuid() NOT NULL,\n\tCONSTRAINT \"collections_name_unique\" UNIQUE(\"name\")\n);",
      "CREATE TABLE \"rag\".\"documents\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"id\" text NOT NULL,\n\t\"chunk_count\" integer NOT NULL,\n\t\"metadata\" jsonb NOT NULL,\n\t\"content_hash\" uuid NOT NULL,\n\t\"updated_at\" timestamp with time zone DEFAULT now() NOT NULL,\n\t\"format\" text NOT NULL,\n\t\"title\" text,\n\t\"text\" text NOT NULL,\n\tCONSTRAINT \"documents_pkey\" PRIMARY KEY(\"collection_id\",\"namespace\",\"id\")\n);",
      "CREATE TABLE \"rag\".\"embeddings\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"document_id\" text NOT NULL,\n\t\"chunk_id\" uuid NOT NULL,\n\t\"space_id\" integer NOT NULL,\n\t\"embedding\" halfvec NOT NULL,\n\tCONSTRAINT \"embeddings_pkey\" PRIMARY KEY(\"collection_id\",\"namespace\",\"document_id\",\"chunk_id\",\"space_id\")\n);",
      "CREATE TABLE \"rag\".\"options\" (\n\t\"name\" text PRIMARY KEY NOT NULL,\n\t\"value\" text NOT NULL\n);",
      "CREATE TABLE \"rag\".\"query_log\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"at\" timestamp with time zone DEFAULT now() NOT NULL,\n\t\"id\" uuid DEFAULT gen_random_uuid() NOT NULL,\n\t\"question\" text,\n\t\"best_similarity\" double precision,\n\t\"hits\" jsonb NOT NULL,\n\t\"passages\" jsonb,\n\t\"duration_ms\" double precision NOT NULL,\n\tCONSTRAINT \"query_log_pkey\" PRIMARY KEY(\"collection_id\",\"namespace\",\"at\",\"id\")\n);",
      "CREATE TABLE \"rag\".\"spaces\" (\n\t\"id\" integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name \"rag\".\"spaces_id_seq\" INCREMENT BY 1 MINVALUE 1 MAXVALUE 2147483647 START WITH 1 CACHE 1),\n\t\"collection_id\" integer NOT NULL,\n\t\"embedder\" text NOT NULL,\n\t\"dimensions\" integer NOT NULL,\n\t\"state\" text NOT NULL,\n\t\"index\" jsonb,\n\tCONSTRAINT \"spaces_embedder_unique\" UNIQUE(\"collection_id\",\"embedder\",\"dimensions\")\n);",
      "CREATE TABLE \"rag\".\"terms\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"term\" text collate \"C\" NOT NULL,\n\t\"chunk_count\" bigint NOT NULL,\n\t\"term_count\" bigint NOT NULL\n);",
      "ALTER TABLE \"rag\".\"chunks\" ADD CONSTRAINT \"chunks_document_fk\" FOREIGN KEY (\"collection_id\",\"namespace\",\"document_id\") REFERENCES \"rag\".\"documents\"(\"collection_id\",\"namespace\",\"id\") ON DELETE cascade ON UPDATE no action;",
      "ALTER TABLE \"rag\".\"embeddings\" ADD CONSTRAINT \"embeddings_chunk_fk\" FOREIGN KEY (\"collection_id\",\"namespace\",\"document_id\",\"chunk_id\") REFERENCES \"rag\".\"chunks\"(\"collection_id\",\"namespace\",\"document_id\",\"id\") ON DELETE cascade ON UPDATE no action;",
      "ALTER TABLE \"rag\".\"spaces\" ADD CONSTRAINT \"spaces_collection_id_collections_id_fk\" FOREIGN KEY (\"collection_id\") REFERENCES \"rag\".\"collections\"(\"id\") ON DELETE cascade ON UPDATE no action;",
      "CREATE INDEX \"chunks_content_idx\" ON \"rag\".\"chunks\" USING btree (\"id\",\"collection_id\",\"namespace\",\"document_id\");",
      "CREATE INDEX \"chunks_tsv_idx\" ON \"rag\".\"chunks\" USING gin (\"tsv\");",
      "CREATE INDEX \"documents_metadata_idx\" ON \"rag\".\"documents\" USING gin (\"metadata\" jsonb_path_ops) WITH (fastupdate=false);",
      "CREATE INDEX \"terms_term_idx\" ON \"rag\".\"terms\" USING btree (\"collection_id\",\"namespace\",\"term\");",
      "CREATE INDEX \"terms_totals_idx\" ON \"rag\".\"terms\" USING btree (\"collection_id\",\"namespace\") WHERE term = '';"
    ]
  },
  {
    "createdAt": 1797733351689,
    "hash": "d96d8c4253f80647e2d20ce01dd6d85cc19a3e6ed52c9dcea45b47f2a382b6ff",
    "statements": [
      "-- Storage settings that a Drizzle schema cannot express. What a search reads for every candidate stays in the row.\nALTER TABLE \"rag\".\"embeddings\" ALTER COLUMN \"embedding\" SET STORAGE MAIN, SET (toast_tuple_target = 8160);",
      "ALTER TABLE \"rag\".\"chunks\" ALTER COLUMN \"tsv\" SET STORAGE MAIN, SET (toast_tuple_target = 8160);",
      "-- Filters read metadata only, so a long text moves out of line first, and uncompressed, which is faster to write.\nALTER TABLE \"rag\".\"documents\" ALTER COLUMN \"metadata\" SET STORAGE MAIN, ALTER COLUMN \"text\" SET STORAGE EXTERNAL;",
      "-- This table has no primary key. Without a replica identity, a publication FOR ALL TABLES would block its deletes.\nALTER TABLE \"rag\".\"terms\" REPLICA IDENTITY FULL;",
      "-- No plan depends on statistics of these columns, and gathering them would be most of the work of ANALYZE.\nALTER TABLE \"rag\".\"chunks\" ALTER COLUMN \"tsv\" SET STATISTICS 0, ALTER COLUMN \"text\" SET STATISTICS 0;",
      "ALTER TABLE \"rag\".\"documents\" ALTER COLUMN \"text\" SET STATISTICS 0;"
    ]
  },
  {
    "createdAt": 1797756182086,
    "hash": "52f84f71c5a468944b985ec0ecb8ef24fbb85b89190f96cecf1009e5981b1750",
    "statements": [
      "SELECT pg_advisory_xact_lock(1885827681, 0);",
      "-- This lock blocks no read or write, and waits long enough for autovacuum to give way.\nSET LOCAL lock_timeout = '10s';",
      "LOCK TABLE \"rag\".\"collections\", \"rag\".\"documents\", \"rag\".\"spaces\" IN SHARE UPDATE EXCLUSIVE MODE;",
      "-- While ALTER TABLE waits for its own lock, searches wait behind it. So it gives up soon, and can be run again.\nSET LOCAL lock_timeout = '250ms';",
      "CREATE TABLE \"rag\".\"leases\" (\n\t\"name\" text NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"holder\" uuid NOT NULL,\n\t\"until\" timestamp with time zone NOT NULL,\n\tCONSTRAINT \"leases_pkey\" PRIMARY KEY(\"name\",\"namespace\")\n);",
      "ALTER TABLE \"rag\".\"collections\" ADD COLUMN \"settings_version\" integer DEFAULT 0 NOT NULL;",
      "ALTER TABLE \"rag\".\"documents\" ADD COLUMN \"chunk_ids\" uuid[];",
      "ALTER TABLE \"rag\".\"spaces\" ADD COLUMN \"server\" text;",
      "-- Gives a new table the owner, grants and row security of rag.documents, so that every role keeps working.\nCREATE FUNCTION \"rag\".\"adopt_table\"(added regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$\nDECLARE\n  model record;\n  given record;\nBEGIN\n  SELECT relowner, relacl, relrowsecurity INTO model FROM pg_class WHERE oid = 'rag.documents'::regclass;\n  FOR given IN SELECT * FROM aclexplode(model.relacl) WHERE grantee <> model.relowner LOOP\n    EXECUTE format('GRANT %s ON %s TO %s', given.privilege_type, added,\n      CASE WHEN given.grantee = 0 THEN 'PUBLIC' ELSE given.grantee::regrole::text END);\n  END LOOP;\n  IF model.relrowsecurity THEN\n    EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', added);\n    EXECUTE format('CREATE POLICY one_namespace ON %s USING (namespace = current_setting(%L, true))', added, 'rag.namespace');\n  END IF;\n  EXECUTE format('ALTER TABLE %s OWNER TO %s', added, model.relowner::regrole);\nEND\n$$;",
      "SELECT \"rag\".\"adopt_table\"('rag.leases');",
      "-- Under row security, this lets the app's role find out that the vector index needs no work.\nCREATE FUNCTION \"rag\".\"chunk_count\"(collection integer) RETURNS numeric\nLANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$\n  SELECT coalesce(sum(chunk_count), 0) FROM rag.terms WHERE collection_id = collection AND term = ''\n$$;",
      "GRANT EXECUTE ON FUNCTION \"rag\".\"chunk_count\" TO PUBLIC;",
      "DO $$\nDECLARE\n  owner regrole := (SELECT relowner FROM pg_class WHERE oid = 'rag.documents'::regclass);\nBEGIN\n  EXECUTE format('ALTER FUNCTION rag.chunk_count OWNER TO %s', owner);\n  EXECUTE format('ALTER FUNCTION rag.adopt_table OWNER TO %s', owner);\nEND\n$$;",
      "-- For a role named rag, the first migration creates pgvector in this schema, where removing pg-rag would drop the\n-- app's own vector columns. It is moved only if this transaction created it: running processes remember its schema.\nDO $$\nBEGIN\n  IF EXISTS (SELECT FROM pg_extension WHERE extname = 'vector' AND extnamespace = 'rag'::regnamespace AND age(xmin) <= 0)\n    AND has_schema_privilege(to_regnamespace('public'), 'CREATE') THEN\n    ALTER EXTENSION vector SET SCHEMA public;\n  END IF;\nEND\n$$;",
      "INSERT INTO \"rag\".\"options\" VALUES ('migration 1797756182086', 'compatible');"
    ]
  },
  {
    "createdAt": 1797757552950,
    "hash": "d31475b6b6da967464897678b79b33b55decf388c1abec2586b32cdbef705fc2",
    "statements": [
      "SELECT pg_advisory_xact_lock(1885827681, 0);",
      "SET LOCAL lock_timeout = '10s';",
      "LOCK TABLE \"rag\".\"collections\", \"rag\".\"chunks\" IN SHARE UPDATE EXCLUSIVE MODE;",
      "SET LOCAL lock_timeout = '250ms';",
      "ALTER TABLE \"rag\".\"collections\" ADD COLUMN \"analysis\" integer DEFAULT 1 NOT NULL;",
      "ALTER TABLE \"rag\".\"collections\" ADD COLUMN \"unfinished\" jsonb;",
      "ALTER TABLE \"rag\".\"chunks\" ADD COLUMN \"stop_words\" \"tsvector\";",
      "INSERT INTO \"rag\".\"options\" VALUES ('migration 1797757552950', 'compatible');"
    ]
  },
  {
    "createdAt": 1797758952652,
    "hash": "68f947b7ee618e12e342717fc1cb2009ea7b8f509e976742818ff88e32831517",
    "statements": [
      "SELECT pg_advisory_xact_lock(1885827681, 0);",
      "SET LOCAL lock_timeout = '10s';",
      "LOCK TABLE \"rag\".\"spaces\" IN SHARE UPDATE EXCLUSIVE MODE;",
      "SET LOCAL lock_timeout = '250ms';",
      "CREATE TABLE \"rag\".\"sketches\" (\n\t\"collection_id\" integer NOT NULL,\n\t\"namespace\" text NOT NULL,\n\t\"document_id\" text NOT NULL,\n\t\"chunk_id\" uuid NOT NULL,\n\t\"space_id\" integer NOT NULL,\n\t\"bits\" \"varbit\" NOT NULL,\n\t\"metadata\" jsonb,\n\tCONSTRAINT \"sketches_pkey\" PRIMARY KEY(\"collection_id\",\"namespace\",\"document_id\",\"chunk_id\",\"space_id\")\n);",
      "ALTER TABLE \"rag\".\"spaces\" ADD COLUMN \"center\" text;",
      "CREATE INDEX \"sketches_metadata_idx\" ON \"rag\".\"sketches\" USING gin (\"metadata\" jsonb_path_ops) WITH (fastupdate=false);",
      "CREATE INDEX \"sketches_large_idx\" ON \"rag\".\"sketches\" USING btree (\"collection_id\",\"namespace\") WHERE metadata is null;",
      "SELECT \"rag\".\"adopt_table\"('rag.sketches');",
      "INSERT INTO \"rag\".\"options\" VALUES ('migration 1797758952652', 'compatible');"
    ]
  }
];
