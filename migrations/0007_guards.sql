SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
SET LOCAL lock_timeout = '10s';
--> statement-breakpoint
LOCK TABLE "rag"."followers", "rag"."changes", "rag"."removals", "rag"."truncations" IN SHARE UPDATE EXCLUSIVE MODE;
--> statement-breakpoint
SET LOCAL lock_timeout = '250ms';
--> statement-breakpoint
ALTER TABLE "rag"."followers" ADD COLUMN "table_name" text;
--> statement-breakpoint
-- This table stays empty. Each followed table is recorded as a constraint trigger on it, which names that table after
-- FROM. Only pg-rag's owner can create such a record. It survives a rename and a restore, and goes with its table.
CREATE TABLE "rag"."followed_tables" ("id" integer PRIMARY KEY);
--> statement-breakpoint
SELECT "rag"."adopt_table"('rag.followed_tables');
--> statement-breakpoint
CREATE OR REPLACE FUNCTION "rag"."followed_table"(collection integer) RETURNS regclass LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT tgconstrrelid::regclass FROM pg_trigger WHERE tgrelid = 'rag.followed_tables'::regclass AND tgname = 'follower_' || collection
$$;
--> statement-breakpoint
-- The name under which a table was followed, if another table has it now. Unlike to_regclass, this needs no right on the schema.
CREATE FUNCTION "rag"."displaced_name"(collection integer) RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT table_name FROM rag.followers, parse_ident(table_name) AS part, pg_namespace JOIN pg_class ON relnamespace = pg_namespace.oid
  WHERE collection_id = collection AND nspname = part[1]::name AND relname = part[2]::name AND relkind IN ('r', 'p')
    AND pg_class.oid <> rag.followed_table(collection)
$$;
--> statement-breakpoint
CREATE OR REPLACE FUNCTION "rag"."is_following"(collection integer, wanted jsonb) RETURNS boolean LANGUAGE sql STABLE AS $$
  SELECT EXISTS (
    SELECT FROM rag.followers, rag.followed_table(collection) AS root
    WHERE collection_id = collection AND is_active AND definition = wanted AND root = rag.find_table(wanted ->> 'table')
      AND rag.displaced_name(collection) IS NULL AND CASE WHEN root IS NOT NULL THEN rag.has_columns(root, columns) END
      AND NOT EXISTS (SELECT FROM rag.follower_triggers(collection, root) WHERE state IS NULL OR state NOT IN ('O', 'A')))
$$;
--> statement-breakpoint
-- A SECURITY DEFINER function works only while it belongs to the owner of the tables.
CREATE FUNCTION "rag"."adopt_functions"() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  owner regrole := (SELECT relowner FROM pg_class WHERE oid = 'rag.documents'::regclass);
  stray regprocedure;
BEGIN
  FOR stray IN SELECT oid FROM pg_proc WHERE pronamespace = 'rag'::regnamespace AND proowner <> owner
      AND (proname ~ '^follower_[0-9]+$' OR proname IN ('adopt_functions', 'adopt_table', 'chunk_count', 'create_triggers', 'displaced_name', 'drop_triggers',
        'fallback_sql', 'find_table', 'follow', 'followed_table', 'follower_triggers', 'has_columns', 'install_follower', 'is_following',
        'keyword_matches', 'matching_chunks', 'predicate_of', 'queueing_sql', 'require_reader', 'storage_type')) LOOP
    EXECUTE format('ALTER FUNCTION %s OWNER TO %s', stray, owner);
  END LOOP;
END
$$;
--> statement-breakpoint
-- Inside a SECURITY DEFINER function, this refuses a caller who could not read the table itself.
CREATE FUNCTION "rag"."require_reader"(relation regclass) RETURNS boolean LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT has_table_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), relation, 'SELECT') THEN
    RAISE EXCEPTION 'permission denied for table %', relation USING ERRCODE = '42501';
  END IF;
  RETURN true;
END
$$;
--> statement-breakpoint
CREATE OR REPLACE FUNCTION "rag"."chunk_count"(collection integer) RETURNS numeric
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(sum(chunk_count), 0) FROM rag.terms WHERE rag.require_reader('rag.terms') AND collection_id = collection AND term = ''
$$;
--> statement-breakpoint
-- Under a policy, Postgres uses no GIN index, because @@ is not leakproof. This function runs as the tables' owner to
-- use it, applies the policy's own condition itself, and gives only row addresses, which are read under the policy.
CREATE FUNCTION "rag"."matching_chunks"(collection integer, query tsquery) RETURNS SETOF tid
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT ctid FROM rag.chunks
  WHERE rag.require_reader('rag.chunks') AND tsv @@ query AND collection_id + 0 = collection AND namespace = current_setting('rag.namespace', true)
$$;
--> statement-breakpoint
-- Earlier versions call it by this name, and their setRowSecurity() creates and drops that function, as any role that
-- may. The schema's owner can drop it where it could not replace it.
DROP FUNCTION IF EXISTS "rag"."keyword_matches";
--> statement-breakpoint
CREATE FUNCTION "rag"."keyword_matches"(collection integer, query tsquery) RETURNS SETOF tid LANGUAGE sql STABLE AS $$
  SELECT rag.matching_chunks(collection, query)
$$;
--> statement-breakpoint
-- The name of a type, or of the type inside it if it is a domain or an array.
CREATE FUNCTION "rag"."storage_type"(outermost oid) RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  WITH RECURSIVE nested AS (
    SELECT typname, typbasetype, typelem, typlen, 0 AS depth FROM pg_type WHERE oid = outermost
    UNION ALL
    SELECT inner_type.typname, inner_type.typbasetype, inner_type.typelem, inner_type.typlen, depth + 1 FROM nested, pg_type inner_type
    WHERE inner_type.oid = CASE WHEN nested.typbasetype <> 0 THEN nested.typbasetype WHEN nested.typlen = -1 THEN nested.typelem END)
  SELECT typname::text FROM nested ORDER BY depth DESC LIMIT 1
$$;
--> statement-breakpoint
-- The triggers call no function but their own, because Postgres checks the writer's right to execute any other.
CREATE OR REPLACE FUNCTION "rag"."create_triggers"(collection integer, root regclass, keys text[], predicate text, deciding text[], names text[])
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $create$
DECLARE
  fallback text := format('EXECUTE rag.fallback_sql(%s, TG_RELID, %s, %L, %L,', collection, root::oid, keys,
    ARRAY(SELECT (SELECT attnum FROM pg_attribute WHERE attrelid = root AND attname = name) FROM unnest(keys) AS name));
  place text := format($$%I::text, coalesce(%s::text, '(default)'), (%s) IS TRUE$$, keys[1], coalesce(quote_ident(keys[2]), 'NULL'), predicate);
  is_partitioned boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = root);
  -- A statement's triggers fire only on the table that it names, but a row's fire in every partition, even a later one.
  is_by_row boolean := is_partitioned OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = root);
  target record;
  -- This is always true, but makes the triggers depend on the tables that they fill. A tool that drops those then drops
  -- the triggers too, and the app can still write.
  has_tables text := $$ARRAY['rag.changes'::regclass, 'rag.removals'::regclass, 'rag.truncations'::regclass] IS NOT NULL$$;
  -- Comparing bytes works for every type, and sees a change that a collation would call equal. From Postgres 17, a
  -- large value that the update has left where it was need not be read. %I would leave PL/pgSQL's keywords unquoted.
  is_unchanged text := (
    SELECT format('record_image_eq(ROW(%s), ROW(%s))', string_agg(format(value, 'OLD', quoted), ', '), string_agg(format(value, 'NEW', quoted), ', '))
    FROM unnest(names) AS name LEFT JOIN pg_attribute ON attrelid = root AND attname = name, LATERAL (
      SELECT '"' || replace(name, '"', '""') || '"' AS quoted, CASE WHEN attlen = -1 AND to_regproc('pg_column_toast_chunk_id') IS NOT NULL
        THEN 'CASE WHEN pg_column_toast_chunk_id(OLD.%2$s) = pg_column_toast_chunk_id(NEW.%2$s) THEN NULL ELSE %1$s.%2$s END'
        ELSE '%1$s.%2$s' END AS value) patterns);
BEGIN
  -- It is created twice, because its body holds its own OID.
  EXECUTE format($$CREATE FUNCTION rag.follower_%s() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN END'$$, collection);
  -- No block that writes has an exception handler, because each would cost the app's transaction a subtransaction id.
  EXECUTE format($$CREATE OR REPLACE FUNCTION rag.follower_%s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET row_security = off SET standard_conforming_strings = on AS %L$$, collection, format($body$
    #variable_conflict use_column
    DECLARE
      old_id text; old_namespace text; was_in boolean := false;
      new_id text; new_namespace text; is_in boolean := false;
      is_intact boolean := true;
    BEGIN
      IF TG_OP = 'UPDATE' THEN
        BEGIN
          IF %10$s THEN RETURN NULL; END IF;
        EXCEPTION WHEN OTHERS THEN
          -- A followed column has been renamed, dropped or retyped, so the row counts as changed.
        END;
      END IF;
      IF (CASE WHEN has_schema_privilege('rag', 'USAGE')
          THEN NOT has_table_privilege('rag.changes', 'INSERT') OR row_security_active('rag.changes') ELSE true END) THEN
        RAISE WARNING 'pg-rag cannot queue this change, because its tables have a new owner. Run pg-rag doctor.';
        RETURN NULL;
      END IF;
      -- On a table of someone else's, what follows would run their casts as pg-rag's owner. The OIDs hold until a
      -- restore, and unlike rag.followed_table they also serve a transaction whose snapshot is older than the trigger.
      IF (CASE WHEN to_regprocedure('rag.follower_%1$s()')::oid = %12$s THEN TG_RELID <> %11$s ELSE true END) THEN
        IF NOT EXISTS (
          SELECT FROM (SELECT TG_RELID AS relid UNION ALL SELECT relid FROM pg_partition_ancestors(TG_RELID)) tree
          WHERE relid = CASE WHEN to_regprocedure('rag.follower_%1$s()')::oid = %12$s THEN %11$s ELSE rag.followed_table(%1$s)::oid END) THEN
          -- A detached partition keeps its TRUNCATE trigger.
          IF TG_OP = 'TRUNCATE' THEN RETURN NULL; END IF;
          RAISE EXCEPTION 'rag.follower_%1$s() works only on the table that its collection follows' USING ERRCODE = '42501';
        END IF;
      END IF;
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
        EXCEPTION WHEN OTHERS OR assert_failure THEN
          -- This session's plan may be from before a column was retyped.
          BEGIN
            IF TG_OP <> 'INSERT' THEN EXECUTE %9$L INTO old_id, old_namespace, was_in USING OLD; END IF;
            IF TG_OP <> 'DELETE' THEN EXECUTE %9$L INTO new_id, new_namespace, is_in USING NEW; END IF;
          EXCEPTION WHEN OTHERS OR assert_failure THEN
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
    format('SELECT %s FROM (SELECT ($1).*) source', place),
    is_unchanged, format('%s::oid', root::oid), format('%s::oid', to_regproc('rag.follower_' || collection)::oid)));
  EXECUTE format('ALTER FUNCTION rag.follower_%s OWNER TO %s', collection, (SELECT relowner::regrole FROM pg_class WHERE oid = 'rag.documents'::regclass));
  -- Firing a trigger takes no right on its function, but adding a partition does, whoever owns the table by then.
  IF is_partitioned THEN
    EXECUTE format('GRANT EXECUTE ON FUNCTION rag.follower_%s TO PUBLIC, %s', collection, (SELECT relowner::regrole FROM pg_class WHERE oid = root));
  ELSE
    EXECUTE format('REVOKE EXECUTE ON FUNCTION rag.follower_%s FROM PUBLIC', collection);
  END IF;
  EXECUTE format('CREATE CONSTRAINT TRIGGER follower_%1$s AFTER INSERT ON rag.followed_tables FROM %2$s FOR EACH ROW EXECUTE FUNCTION rag.follower_%1$s()',
    collection, root);
  FOR target IN SELECT * FROM rag.follower_triggers(collection, root) WHERE relation = root OR event = 'truncate' ORDER BY relation <> root LOOP
    EXECUTE format('CREATE TRIGGER pg_rag_%1$s_%2$s %3$s %2$s ON %4$s %5$s WHEN (%6$s) EXECUTE FUNCTION rag.follower_%1$s(%7$s)',
      collection, target.event, CASE target.event WHEN 'truncate' THEN 'BEFORE' ELSE 'AFTER' END, target.relation,
      CASE
        WHEN target.event = 'truncate' THEN 'FOR EACH STATEMENT'
        WHEN target.event = 'update' OR is_by_row THEN 'FOR EACH ROW'
        ELSE format('REFERENCING %s TABLE AS changed_rows FOR EACH STATEMENT', CASE target.event WHEN 'insert' THEN 'NEW' ELSE 'OLD' END)
      END,
      has_tables, CASE WHEN target.relation <> root THEN '''partition''' END);
  END LOOP;
END
$create$;
--> statement-breakpoint
-- Records that a collection follows a table, and installs the triggers. The app's statements queue behind one that
-- waits to lock its table, so this gives up soon.
CREATE FUNCTION "rag"."install_follower"(collection_name text, wanted jsonb, replaces boolean) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '250ms' AS $$
DECLARE
  collection integer;
  root regclass := rag.find_table(wanted ->> 'table');
  qualified_name text := (SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class WHERE oid = root);
  keys text[] := array_remove(ARRAY[wanted ->> 'id', wanted ->> 'namespace'], NULL);
  prose text[] := ARRAY(SELECT jsonb_array_elements_text(wanted -> 'text')) || (wanted ->> 'title');
  -- The columns that decide whether and where a row is stored, and all that are read.
  deciding text[];
  names text[];
  condition text := 'true';
  earlier rag.followers;
  is_same_table boolean;
  scratch text;
  problem text;
BEGIN
  PERFORM pg_advisory_xact_lock(1885827682, hashtext(collection_name));
  SELECT id INTO STRICT collection FROM rag.collections WHERE name = collection_name;
  IF rag.is_following(collection, wanted) THEN RETURN; END IF;
  SELECT * INTO earlier FROM rag.followers WHERE collection_id = collection;
  -- No name is recorded for a table that was missing when this migration ran.
  is_same_table := (rag.followed_table(collection) = root
    OR coalesce(earlier.table_name = qualified_name, earlier.definition -> 'table' = wanted -> 'table')) IS TRUE;
  SELECT CASE
    WHEN relkind IS NULL THEN 'there is no such table'
    WHEN relkind NOT IN ('r', 'p') OR relpersistence = 't' OR relnamespace = 'rag'::regnamespace
      THEN 'it is not an ordinary or partitioned table of the app. For a view, use sync()'
    WHEN relpersistence = 'u' THEN 'it is unlogged, so a crash would empty it and fire no trigger'
    WHEN relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = root) THEN 'other tables inherit from it'
    WHEN EXISTS (SELECT FROM rag.options WHERE name = 'distributed_by')
      THEN 'pg-rag''s tables are distributed by Citus. Use upsert() and delete() in the app''s transactions'
    WHEN earlier.is_active AND NOT is_same_table AND NOT replaces
      THEN format('the collection already follows %s. Use another collection, or pass replace: true to delete the documents of that table', earlier.definition ->> 'table')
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
    -- Postgres reads such a word as a time once, so it is missing when Postgres prints the condition.
    problem := coalesce(problem, (
      SELECT format('where must not depend on the time, and %L would be fixed at this moment. Follow every row, and filter by date when you search', lower(word))
      FROM (VALUES (wanted ->> 'where', 1), (condition, -1)) AS forms (form, sign),
        regexp_matches(form, $re$--[^\n]*|/\*(?:[^*]|\*(?!/))*\*/|"[^"]*"|(\m[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|\$\w*\$(?:[^$]|\$(?!\w*\$))*\$\w*\$)$re$, 'g') AS token,
        regexp_matches(token[1], '(?<![a-z])(now|today|tomorrow|yesterday)(?![a-z])', 'gi') AS words, unnest(words) AS word
      GROUP BY lower(word) HAVING sum(sign) > 0 LIMIT 1));
  END IF;
  deciding := ARRAY(SELECT DISTINCT unnest(keys || deciding));
  names := ARRAY(
    SELECT DISTINCT name FROM unnest(deciding || prose || ARRAY(SELECT value FROM jsonb_each_text(wanted -> 'metadata'))) AS name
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
      WHEN name = ANY (prose) AND rag.storage_type(atttypid) IN ('json', 'jsonb', 'bytea', 'hstore', 'tsvector')
        THEN format('%I has the type %s, whose syntax would be indexed as text. Add a stored generated column that holds the text, and follow that', name, atttypid::regtype)
      END)
    FROM unnest(names) AS name
      LEFT JOIN pg_attribute ON attrelid = root AND attname = name AND attnum > 0 AND NOT attisdropped
      LEFT JOIN pg_type ON pg_type.oid = atttypid));
  IF problem IS NULL AND NOT replaces THEN
    -- What an earlier follower of this table wrote can be made again, but anything else may be the only copy.
    EXECUTE format($sql$
      SELECT format('the collection has documents that are no rows of it, such as %%s. Use another collection, or pass replace: true to delete them', to_json(min(id)))
      FROM rag.documents
      WHERE collection_id = $1 AND updated_at > $2 AND NOT EXISTS (SELECT FROM %s AS source WHERE source.%I::text = documents.id)
      HAVING count(*) > 0$sql$, root, keys[1])
    INTO problem USING collection, CASE WHEN is_same_table THEN coalesce(earlier.ended_at, 'infinity') ELSE '-infinity' END;
  END IF;
  IF problem IS NOT NULL THEN
    RAISE EXCEPTION 'Cannot follow %: %.', wanted ->> 'table', problem USING ERRCODE = 'RG003';
  END IF;
  INSERT INTO rag.followers (collection_id, definition, predicate, columns, table_name) VALUES (collection, wanted, condition, names, qualified_name)
  ON CONFLICT (collection_id) DO UPDATE SET definition = wanted, predicate = condition, columns = names, table_name = qualified_name,
    version = DEFAULT, is_active = true, ended_at = NULL, shape = NULL;
  UPDATE rag.collections SET revision = gen_random_uuid() WHERE id = collection;
  PERFORM rag.drop_triggers(collection);
  PERFORM rag.create_triggers(collection, root, keys, condition, deciding, names);
END
$$;
--> statement-breakpoint
-- The SQL that followSql() prints calls this, so it is in users' own migrations and its arguments can never change.
CREATE OR REPLACE FUNCTION "rag"."follow"(collection_name text, wanted jsonb, replaces boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  FOR attempt IN 0 .. 3 LOOP
    PERFORM pg_sleep(2 ^ attempt - 1);
    BEGIN
      PERFORM rag.install_follower(collection_name, wanted, replaces);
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
-- Existing followers get the new triggers. Dropping a function also drops any trigger that someone else has put it in.
DO $$
DECLARE
  follower rag.followers;
  root regclass;
  keys text[];
  always text[];
  denied regclass;
  statement text;
BEGIN
  FOR follower IN SELECT * FROM rag.followers ORDER BY collection_id LOOP
    -- Any role could imitate the triggers, so the table must also be the one that the function or the definition
    -- names, or belong to a role that may write documents anyway.
    SELECT tgrelid INTO root
    FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid JOIN pg_class ON pg_class.oid = tgrelid
    WHERE tgfoid = to_regproc('rag.follower_' || follower.collection_id) AND tgname = format('pg_rag_%s_update', follower.collection_id)
      AND tgparentid = 0 AND relpersistence = 'p' AND (
        prosrc LIKE format('%%TG_RELID, %s,%%', tgrelid) OR tgrelid = rag.find_table(follower.definition ->> 'table')
        OR has_table_privilege(relowner, 'rag.documents', 'INSERT'))
    ORDER BY pg_trigger.oid LIMIT 1;
    -- This session's search_path may find another table under a name that has no schema.
    UPDATE rag.followers SET table_name = (
      SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class
      WHERE oid = coalesce((SELECT oid FROM pg_class WHERE oid = root AND relname = follower.definition ->> 'table'),
        rag.find_table(follower.definition ->> 'table'), root))
    WHERE collection_id = follower.collection_id;
    always := ARRAY(
      SELECT format('ALTER TABLE %s ENABLE ALWAYS TRIGGER pg_rag_%s_%s', relation, follower.collection_id, event)
      FROM rag.follower_triggers(follower.collection_id, root) WHERE state = 'A');
    SELECT relation INTO denied FROM rag.follower_triggers(follower.collection_id, root) JOIN pg_class ON oid = relation
    WHERE state = 'A' AND follower.is_active AND NOT pg_has_role(relowner, 'USAGE') LIMIT 1;
    IF FOUND THEN
      RAISE EXCEPTION 'this migration replaces pg-rag''s triggers on %, and only that table''s owner can set them to ENABLE ALWAYS again, so migrate as a member of both roles',
        denied USING ERRCODE = '42501';
    END IF;
    PERFORM rag.drop_triggers(follower.collection_id);
    CONTINUE WHEN root IS NULL OR NOT follower.is_active;
    SELECT relation INTO denied FROM rag.follower_triggers(follower.collection_id, root) WHERE NOT has_table_privilege(relation, 'TRIGGER') LIMIT 1;
    IF FOUND THEN
      RAISE EXCEPTION 'this migration replaces pg-rag''s triggers on %, so the role % needs TRIGGER on that table', denied, current_user USING ERRCODE = '42501';
    END IF;
    keys := array_remove(ARRAY[follower.definition ->> 'id', follower.definition ->> 'namespace'], NULL);
    PERFORM rag.create_triggers(follower.collection_id, root, keys, follower.predicate,
      ARRAY(SELECT name FROM unnest(follower.columns) AS name WHERE name = ANY (keys) OR strpos(follower.predicate, quote_ident(name)) > 0),
      follower.columns);
    FOREACH statement IN ARRAY always LOOP
      EXECUTE statement;
    END LOOP;
  END LOOP;
END
$$;
--> statement-breakpoint
-- A function whose follower is gone has the same hole. It is emptied and not dropped, so that the doctor still finds
-- its triggers and deletes what they have queued.
DO $$
DECLARE
  orphan regprocedure;
BEGIN
  FOR orphan IN SELECT oid FROM pg_proc WHERE pronamespace = 'rag'::regnamespace AND proname ~ '^follower_[0-9]+$'
      AND proname::text NOT IN (SELECT 'follower_' || collection_id FROM rag.followers) LOOP
    EXECUTE format('CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql AS %L', orphan, 'BEGIN RETURN NULL; END');
  END LOOP;
END
$$;
--> statement-breakpoint
-- These tables have no primary key. Without a replica identity, a publication FOR ALL TABLES would block their deletes.
ALTER TABLE "rag"."changes" REPLICA IDENTITY FULL;
--> statement-breakpoint
ALTER TABLE "rag"."removals" REPLICA IDENTITY FULL;
--> statement-breakpoint
ALTER TABLE "rag"."truncations" REPLICA IDENTITY FULL;
--> statement-breakpoint
SELECT "rag"."adopt_functions"();
--> statement-breakpoint
REVOKE EXECUTE ON FUNCTION "rag"."adopt_functions", "rag"."adopt_table", "rag"."create_triggers", "rag"."drop_triggers", "rag"."fallback_sql",
  "rag"."follow", "rag"."install_follower", "rag"."predicate_of", "rag"."queueing_sql", "rag"."require_reader", "rag"."storage_type" FROM PUBLIC;
--> statement-breakpoint
GRANT EXECUTE ON FUNCTION "rag"."displaced_name", "rag"."keyword_matches", "rag"."matching_chunks" TO PUBLIC;
--> statement-breakpoint
INSERT INTO "rag"."options" VALUES ('migration 1798150957061', 'compatible');
