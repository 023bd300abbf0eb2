SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
SET LOCAL lock_timeout = '10s';
--> statement-breakpoint
LOCK TABLE "rag"."collections" IN SHARE UPDATE EXCLUSIVE MODE;
--> statement-breakpoint
SET LOCAL lock_timeout = '250ms';
--> statement-breakpoint
CREATE TABLE "rag"."changes" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"ids" text[] NOT NULL,
	"at" timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);
--> statement-breakpoint
CREATE TABLE "rag"."followers" (
	"collection_id" integer PRIMARY KEY NOT NULL,
	"definition" jsonb NOT NULL,
	"predicate" text NOT NULL,
	"columns" text[] NOT NULL,
	"version" uuid DEFAULT gen_random_uuid() NOT NULL,
	"is_active" boolean DEFAULT true NOT NULL,
	"ended_at" timestamp with time zone,
	"shape" text,
	"is_scanning" boolean DEFAULT false NOT NULL,
	"scanned_to" text
);
--> statement-breakpoint
CREATE TABLE "rag"."queue" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"document_id" text NOT NULL,
	"key" uuid NOT NULL,
	"at" timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
	"version" integer DEFAULT 0 NOT NULL,
	"holder" uuid,
	"until" timestamp with time zone,
	"error" text,
	CONSTRAINT "queue_pkey" PRIMARY KEY("collection_id","key")
);
--> statement-breakpoint
CREATE TABLE "rag"."removals" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"document_id" text NOT NULL,
	"transaction_id" bigint DEFAULT txid_current() NOT NULL
);
--> statement-breakpoint
CREATE TABLE "rag"."truncations" (
	"collection_id" integer NOT NULL,
	"at" timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);
--> statement-breakpoint
ALTER TABLE "rag"."followers" ADD CONSTRAINT "followers_collection_id_collections_id_fk" FOREIGN KEY ("collection_id") REFERENCES "rag"."collections"("id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "changes_at_idx" ON "rag"."changes" USING btree ("collection_id","at");--> statement-breakpoint
CREATE INDEX "queue_at_idx" ON "rag"."queue" USING btree ("collection_id","at") WHERE error is null;--> statement-breakpoint
CREATE INDEX "removals_document_idx" ON "rag"."removals" USING btree ("collection_id","namespace","document_id");--> statement-breakpoint
CREATE INDEX "truncations_collection_idx" ON "rag"."truncations" USING btree ("collection_id");
--> statement-breakpoint
SELECT "rag"."adopt_table"(('rag.' || name)::regclass) FROM unnest(ARRAY['followers', 'changes', 'removals', 'truncations', 'queue']) AS name;
--> statement-breakpoint
-- Compressing the ids would slow the app's bulk writes.
ALTER TABLE "rag"."changes" ALTER COLUMN "ids" SET STORAGE EXTERNAL;
--> statement-breakpoint
-- A trigger that names a column would stop the app from retyping or dropping it. So triggers pass whole rows, and ask
-- this first. It is declared immutable so that Postgres calls it once for a statement, and not once for each row.
CREATE FUNCTION "rag"."has_columns"(relation regclass, names text[]) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  name text;
  ignored boolean;
BEGIN
  -- Unlike a query of pg_attribute, this sees the table as it is now, whatever the transaction's snapshot.
  FOREACH name IN ARRAY names LOOP
    ignored := pg_catalog.has_column_privilege(relation, name, 'SELECT');
  END LOOP;
  RETURN true;
EXCEPTION WHEN undefined_column THEN
  RETURN false;
END
$$;
--> statement-breakpoint
-- The statement that queues the rows of source, and hides their documents if removes is true. A key that is too long
-- for the index of removals is too long for a document too.
-- The collation keeps apart namespaces that the column's own would call equal.
CREATE FUNCTION "rag"."queueing_sql"(collection integer, key_column text, namespace_column text, source text, removes boolean)
RETURNS text LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT format($sql$
    WITH places AS (SELECT coalesce(%2$I::text, '') AS id, coalesce(%3$s::text, '(default)') COLLATE "C" AS namespace FROM %4$s AS source) %5$s
    INSERT INTO rag.changes (collection_id, namespace, ids)
    SELECT %1$s, namespace, array_agg(id) FROM (SELECT *, row_number() OVER () / 5000 AS part FROM places) parts
    GROUP BY namespace, part$sql$,
    collection, key_column, coalesce(quote_ident(namespace_column), 'NULL'), source,
    CASE WHEN removes THEN format($sql$, hidden AS (
      INSERT INTO rag.removals (collection_id, namespace, document_id)
      SELECT %s, namespace, id FROM places WHERE octet_length(namespace) + octet_length(id) <= 2000)$sql$, collection) END)
$$;
--> statement-breakpoint
-- The same after a followed column has changed. It finds a renamed key by its number, which holds only while the table
-- is the one that was followed and not a restored copy. If the rows cannot be told apart, it hides every document.
CREATE FUNCTION "rag"."fallback_sql"(
  collection integer, relation regclass, followed oid, names text[], numbers smallint[], source text, removes boolean)
RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  FOR place IN 1 .. cardinality(names) LOOP
    CONTINUE WHEN rag.has_columns(relation, ARRAY[names[place]]);
    names[place] := (
      SELECT attname FROM pg_attribute WHERE attrelid = followed AND attnum = numbers[place] AND NOT attisdropped
        AND (followed = relation OR followed IN (SELECT relid FROM pg_partition_ancestors(relation))));
    IF names[place] IS NULL OR NOT rag.has_columns(relation, ARRAY[names[place]]) THEN
      RETURN format('INSERT INTO rag.truncations SELECT %s FROM %s AS source WHERE %L LIMIT 1', collection, source, removes);
    END IF;
  END LOOP;
  RETURN rag.queueing_sql(collection, names[1], names[2], source, removes);
END
$$;
--> statement-breakpoint
-- The table that has a collection's triggers, whatever it is called now.
CREATE FUNCTION "rag"."followed_table"(collection integer) RETURNS regclass LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT tgrelid::regclass FROM pg_trigger
  WHERE tgfoid = to_regproc('rag.follower_' || collection) AND tgname = format('pg_rag_%s_update', collection) AND tgparentid = 0
$$;
--> statement-breakpoint
-- Each trigger that a collection needs on a table and its partitions, with its state, which is null if it is missing.
-- One that writes to a parent or a child would pass by counts as missing.
CREATE FUNCTION "rag"."follower_triggers"(collection integer, root regclass)
RETURNS TABLE (relation regclass, event text, state text, version text) LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT relid, event, tgenabled::text, pg_trigger.xmin::text
  FROM (SELECT root AS relid UNION SELECT relid FROM pg_partition_tree(root) WHERE isleaf) tree
    CROSS JOIN unnest(ARRAY['insert', 'update', 'delete', 'truncate']) AS event
    LEFT JOIN pg_trigger ON tgrelid = relid AND tgname = format('pg_rag_%s_%s', collection, event)
      AND NOT (tgnewtable IS NOT NULL AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = relid))
      AND NOT EXISTS (SELECT FROM pg_inherits JOIN pg_class ON pg_class.oid = inhparent WHERE inhparent = relid AND relkind = 'r')
$$;
--> statement-breakpoint
-- A name as it is stored, with or without its schema, or else as SQL would read it.
CREATE FUNCTION "rag"."find_table"(name text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN coalesce(to_regclass(quote_ident(name)),
    (SELECT to_regclass(format('%I.%I', part[1], part[2])) FROM regexp_match(name, '^([^.]+)[.](.+)$') AS part WHERE part IS NOT NULL),
    to_regclass(name));
EXCEPTION WHEN invalid_name OR syntax_error OR feature_not_supported THEN
  RETURN NULL;
END
$$;
--> statement-breakpoint
CREATE FUNCTION "rag"."is_following"(collection integer, wanted jsonb) RETURNS boolean LANGUAGE sql STABLE AS $$
  SELECT EXISTS (
    SELECT FROM rag.followers, rag.followed_table(collection) AS root
    WHERE collection_id = collection AND is_active AND definition = wanted AND root = rag.find_table(wanted ->> 'table')
      AND CASE WHEN root IS NOT NULL THEN rag.has_columns(root, columns) END
      AND NOT EXISTS (SELECT FROM rag.follower_triggers(collection, root) WHERE state IS NULL OR state NOT IN ('O', 'A')))
$$;
--> statement-breakpoint
-- Dropping the functions drops the triggers, and needs no right on the app's table.
CREATE FUNCTION "rag"."drop_triggers"(collection integer) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
BEGIN
  EXECUTE format('DROP FUNCTION IF EXISTS rag.follower_%1$s(), rag.follower_%1$s_changed(anyelement, anyelement) CASCADE', collection);
END
$$;
--> statement-breakpoint
-- The predicate of an index, in a form that means the same in every session.
CREATE FUNCTION "rag"."predicate_of"(partial regclass, OUT predicate text, OUT names text[]) LANGUAGE sql
SET search_path = pg_catalog, pg_temp SET datestyle = 'ISO' SET intervalstyle = 'iso_8601' SET standard_conforming_strings = on AS $$
  SELECT pg_get_expr(indpred, indrelid), ARRAY(
    SELECT attname::text FROM pg_depend JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
    WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = indrelid)
  FROM pg_index WHERE indexrelid = partial
$$;
--> statement-breakpoint
CREATE FUNCTION "rag"."create_triggers"(collection integer, root regclass, keys text[], predicate text, deciding text[], names text[])
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $create$
DECLARE
  fallback text := format('EXECUTE rag.fallback_sql(%s, TG_RELID, %s, %L, %L,', collection, root::oid, keys,
    ARRAY(SELECT (SELECT attnum FROM pg_attribute WHERE attrelid = root AND attname = name) FROM unnest(keys) AS name));
  place text := format($$%I::text, coalesce(%s::text, '(default)'), (%s) IS TRUE$$, keys[1], coalesce(quote_ident(keys[2]), 'NULL'), predicate);
  -- A statement's triggers fire only on the table that it names, but a row's fire in every partition, even a later one.
  is_by_row boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = root) OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = root);
  owner regrole := (SELECT relowner FROM pg_class WHERE oid = 'rag.documents'::regclass);
  target record;
  -- This is always true, but makes the triggers depend on the tables that they fill. A tool that drops those then drops
  -- the triggers too, and the app can still write.
  has_tables text := $$ARRAY['rag.changes'::regclass, 'rag.removals'::regclass, 'rag.truncations'::regclass] IS NOT NULL$$;
BEGIN
  -- No block that writes has an exception handler, because each would cost the app's transaction a subtransaction id.
  EXECUTE format($$CREATE FUNCTION rag.follower_%s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET row_security = off SET standard_conforming_strings = on AS %L$$, collection, format($body$
    #variable_conflict use_column
    DECLARE
      old_id text; old_namespace text; was_in boolean := false;
      new_id text; new_namespace text; is_in boolean := false;
      is_intact boolean := true;
    BEGIN
      IF TG_OP = 'TRUNCATE' AND TG_NARGS > 0 THEN
        BEGIN
          %2$s 'ONLY ' || TG_RELID::regclass, true);
        EXCEPTION WHEN insufficient_privilege THEN
          INSERT INTO rag.truncations VALUES (%1$s);
        END;
      ELSIF TG_OP = 'TRUNCATE' THEN
        INSERT INTO rag.truncations VALUES (%1$s);
      ELSIF TG_LEVEL = 'STATEMENT' AND NOT rag.has_columns(TG_RELID, %3$L) THEN
        %2$s 'changed_rows', TG_OP = 'DELETE');
      ELSIF TG_LEVEL = 'STATEMENT' AND TG_OP = 'INSERT' THEN
        %4$s;
      ELSIF TG_LEVEL = 'STATEMENT' THEN
        %5$s;
      ELSE
        BEGIN
          IF TG_OP <> 'INSERT' THEN SELECT %6$s INTO old_id, old_namespace, was_in FROM (SELECT %7$s) source; END IF;
          IF TG_OP <> 'DELETE' THEN SELECT %6$s INTO new_id, new_namespace, is_in FROM (SELECT %8$s) source; END IF;
        EXCEPTION WHEN OTHERS THEN
          -- This session's plan may be from before a column was retyped.
          BEGIN
            IF TG_OP <> 'INSERT' THEN EXECUTE %9$L INTO old_id, old_namespace, was_in USING OLD; END IF;
            IF TG_OP <> 'DELETE' THEN EXECUTE %9$L INTO new_id, new_namespace, is_in USING NEW; END IF;
          EXCEPTION WHEN OTHERS THEN
            is_intact := false;
          END;
        END;
        IF NOT is_intact THEN
          IF TG_OP <> 'INSERT' THEN %2$s '(SELECT ($1).*)', true) USING OLD; END IF;
          IF TG_OP <> 'DELETE' THEN %2$s '(SELECT ($1).*)', false) USING NEW; END IF;
          RETURN NULL;
        END IF;
        IF TG_OP = 'DELETE' OR was_in AND (NOT is_in OR (old_id, old_namespace) IS DISTINCT FROM (new_id, new_namespace)) THEN
          INSERT INTO rag.changes (collection_id, namespace, ids) VALUES (%1$s, old_namespace, ARRAY[coalesce(old_id, '')]);
          IF octet_length(old_namespace) + octet_length(old_id) <= 2000 THEN
            INSERT INTO rag.removals (collection_id, namespace, document_id)
            VALUES (%1$s, old_namespace, old_id);
          END IF;
        END IF;
        IF is_in THEN
          INSERT INTO rag.changes (collection_id, namespace, ids) VALUES (%1$s, new_namespace, ARRAY[coalesce(new_id, '')]);
        END IF;
      END IF;
      RETURN NULL;
    END$body$, collection, fallback, keys,
    rag.queueing_sql(collection, keys[1], keys[2], 'changed_rows', false),
    rag.queueing_sql(collection, keys[1], keys[2], 'changed_rows', true), place,
    (SELECT string_agg(format('OLD.%1$I AS %1$I', name), ', ') FROM unnest(deciding) AS name),
    (SELECT string_agg(format('NEW.%1$I AS %1$I', name), ', ') FROM unnest(deciding) AS name),
    format('SELECT %s FROM (SELECT ($1).*) source', place)));

  -- Postgres inlines this. Comparing bytes works for every type, and sees a change that a collation would call equal.
  EXECUTE format('CREATE FUNCTION rag.follower_%s_changed(anyelement, anyelement) RETURNS boolean LANGUAGE sql AS %L', collection,
    (SELECT format('SELECT pg_catalog.record_image_ne(ROW(%s), ROW(%s))',
      string_agg(format('($1).%I', name), ', '), string_agg(format('($2).%I', name), ', ')) FROM unnest(names) AS name));
  EXECUTE format('GRANT EXECUTE ON FUNCTION rag.follower_%1$s, rag.follower_%1$s_changed TO PUBLIC', collection);
  EXECUTE format('ALTER FUNCTION rag.follower_%s OWNER TO %s', collection, owner);
  EXECUTE format('ALTER FUNCTION rag.follower_%s_changed OWNER TO %s', collection, owner);

  FOR target IN SELECT * FROM rag.follower_triggers(collection, root) WHERE relation = root OR event = 'truncate' ORDER BY relation <> root LOOP
    EXECUTE format('CREATE TRIGGER pg_rag_%1$s_%2$s %3$s %2$s ON %4$s %5$s WHEN (%6$s) EXECUTE FUNCTION rag.follower_%1$s(%7$s)',
      collection, target.event, CASE target.event WHEN 'truncate' THEN 'BEFORE' ELSE 'AFTER' END, target.relation,
      CASE
        WHEN target.event = 'truncate' THEN 'FOR EACH STATEMENT'
        WHEN target.event = 'update' OR is_by_row THEN 'FOR EACH ROW'
        ELSE format('REFERENCING %s TABLE AS changed_rows FOR EACH STATEMENT', CASE target.event WHEN 'insert' THEN 'NEW' ELSE 'OLD' END)
      END,
      CASE target.event
        WHEN 'update' THEN format('CASE WHEN rag.has_columns(%L::regclass, %L::text[]) THEN rag.follower_%s_changed(OLD.*, NEW.*) ELSE %s END',
          root, names, collection, has_tables)
        ELSE has_tables
      END, CASE WHEN target.relation <> root THEN '''partition''' END);
  END LOOP;
END
$create$;
--> statement-breakpoint
-- Records that a collection follows a table, and installs the triggers. follow() and its printed SQL both call this.
CREATE FUNCTION "rag"."follow"(collection_name text, wanted jsonb, replaces boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  collection integer;
  root regclass := rag.find_table(wanted ->> 'table');
  keys text[] := array_remove(ARRAY[wanted ->> 'id', wanted ->> 'namespace'], NULL);
  -- The columns that decide whether and where a row is stored, and all that are read.
  deciding text[];
  names text[];
  condition text := 'true';
  scratch text;
  problem text;
BEGIN
  PERFORM pg_advisory_xact_lock(1885827682, hashtext(collection_name));
  SELECT id INTO STRICT collection FROM rag.collections WHERE name = collection_name;
  IF rag.is_following(collection, wanted) THEN RETURN; END IF;

  SELECT CASE
    WHEN relkind IS NULL THEN 'there is no such table'
    WHEN relkind NOT IN ('r', 'p') OR relpersistence = 't' OR relnamespace = 'rag'::regnamespace
      THEN 'it is not an ordinary or partitioned table of the app. For a view, use sync()'
    WHEN relpersistence = 'u' THEN 'it is unlogged, so a crash would empty it and fire no trigger'
    WHEN relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = root) THEN 'other tables inherit from it'
    WHEN EXISTS (SELECT FROM rag.options WHERE name = 'distributed_by')
      THEN 'pg-rag''s tables are distributed by Citus. Use upsert() and delete() in the app''s transactions'
  END, quote_ident(relname) INTO problem, scratch FROM (SELECT) one LEFT JOIN pg_class ON oid = root;
  IF problem IS NULL AND to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL THEN
    SELECT 'it is a Citus table' INTO problem FROM pg_catalog.pg_dist_partition WHERE logicalrelid = root;
  END IF;

  IF problem IS NULL AND wanted ->> 'where' IS NOT NULL THEN
    -- A partial index takes just the conditions that a trigger can follow: those that depend on the row alone.
    BEGIN
      EXECUTE format('CREATE TEMPORARY TABLE %s (LIKE %s)', scratch, root);
      EXECUTE format('CREATE INDEX pg_rag_where ON pg_temp.%s ((1)) WHERE (%s%s)', scratch, wanted ->> 'where', chr(10));
      SELECT coalesce(parsed.predicate, 'true'), parsed.names INTO condition, deciding FROM rag.predicate_of('pg_temp.pg_rag_where'::text::regclass) parsed;
      EXECUTE format('DROP TABLE pg_temp.%s', scratch);
      EXECUTE format('SELECT FROM %s AS source WHERE %s LIMIT 0', root, condition);
    EXCEPTION
      WHEN insufficient_privilege THEN RAISE;
      WHEN syntax_error_or_access_rule_violation OR feature_not_supported OR data_exception THEN
        problem := format('where must be a condition on the row alone, with no subquery and no function such as now() (%s)', SQLERRM);
    END;
  END IF;

  deciding := ARRAY(SELECT DISTINCT unnest(keys || deciding));
  names := ARRAY(
    SELECT DISTINCT name FROM unnest(deciding || (wanted ->> 'title') || ARRAY(
      SELECT jsonb_array_elements_text(wanted -> 'text') UNION SELECT value FROM jsonb_each_text(wanted -> 'metadata'))) AS name
    WHERE name IS NOT NULL ORDER BY 1);
  problem := coalesce(problem, (
    SELECT min(CASE
      WHEN attname IS NULL THEN format('it has no column %I', name)
      WHEN attgenerated = 'v' THEN format('%I is a virtual column, which a trigger cannot see. Make it STORED', name)
      WHEN name = keys[1] AND NOT attnotnull THEN format('the id column %I may be null. Make it NOT NULL', name)
      -- As text, other types depend on the settings of the session that writes.
      WHEN name = ANY (keys) AND NOT (typcategory IN ('S', 'E')
          OR coalesce(nullif(typbasetype, 0), atttypid) = ANY ('{int2, int4, int8, numeric, uuid}'::regtype[]))
        THEN format('%I has the type %s, but an id or a namespace must be text, an integer, a numeric, a uuid or an enum', name, atttypid::regtype)
      END)
    FROM unnest(names) AS name
      LEFT JOIN pg_attribute ON attrelid = root AND attname = name AND attnum > 0 AND NOT attisdropped
      LEFT JOIN pg_type ON pg_type.oid = atttypid));

  IF problem IS NULL AND NOT replaces THEN
    -- What an earlier follower wrote can be made again, but anything else may be the only copy.
    EXECUTE format($sql$
      SELECT format('the collection has documents that are no rows of it, such as %%s. Use another collection, or pass replace: true to delete them', to_json(min(id)))
      FROM rag.documents
      WHERE collection_id = $1 AND NOT EXISTS (SELECT FROM %s AS source WHERE source.%I::text = documents.id)
        AND updated_at > coalesce((SELECT coalesce(ended_at, 'infinity') FROM rag.followers WHERE collection_id = $1), '-infinity')
      HAVING count(*) > 0$sql$, root, keys[1]) INTO problem USING collection;
  END IF;
  IF problem IS NOT NULL THEN
    RAISE EXCEPTION 'Cannot follow %: %.', wanted ->> 'table', problem USING ERRCODE = 'RG003';
  END IF;

  INSERT INTO rag.followers (collection_id, definition, predicate, columns) VALUES (collection, wanted, condition, names)
  ON CONFLICT (collection_id) DO UPDATE SET definition = wanted, predicate = condition, columns = names,
    version = DEFAULT, is_active = true, ended_at = NULL, shape = NULL;
  UPDATE rag.collections SET revision = gen_random_uuid() WHERE id = collection;
  PERFORM rag.drop_triggers(collection);
  PERFORM rag.create_triggers(collection, root, keys, condition, deciding, names);
END
$$;
--> statement-breakpoint
DO $$
DECLARE
  added regprocedure;
BEGIN
  FOR added IN SELECT oid FROM pg_proc WHERE pronamespace = 'rag'::regnamespace AND proname IN ('has_columns', 'queueing_sql', 'fallback_sql',
      'followed_table', 'follower_triggers', 'find_table', 'is_following', 'drop_triggers', 'predicate_of', 'create_triggers', 'follow') LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', added);
    EXECUTE format('ALTER FUNCTION %s OWNER TO %s', added, (SELECT relowner::regrole FROM pg_class WHERE oid = 'rag.documents'::regclass));
  END LOOP;
END
$$;
--> statement-breakpoint
INSERT INTO "rag"."options" VALUES ('migration 1797760728738', 'compatible');
