-- Version 1 of the hmhybrid schema. A released migration is never edited; add the next one.

-- One server writes at a time. Every append and flush checks that its epoch is still this one.
CREATE TABLE hmhybrid.lease (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    epoch bigint NOT NULL,
    holder text NOT NULL,
    expires_at timestamptz NOT NULL
);
INSERT INTO hmhybrid.lease VALUES (true, 0, '', 'epoch');

-- Commits up to this one are in their tables, or in hmhybrid.refused. Apart from the lease, so
-- that a flush never holds up a renewal.
CREATE TABLE hmhybrid.mark (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    flushed bigint NOT NULL
);
INSERT INTO hmhybrid.mark VALUES (true, 0);

-- Groups of acknowledged transactions that have yet to be flushed. Truncating the file would
-- need a lock that stalls appends.
CREATE TABLE hmhybrid.journal (
    last_seq bigint PRIMARY KEY,
    first_seq bigint NOT NULL,
    version smallint NOT NULL,
    payload bytea NOT NULL
) WITH (toast_tuple_target = 8160, vacuum_truncate = off, toast.vacuum_truncate = off);
ALTER TABLE hmhybrid.journal ALTER payload SET STORAGE EXTERNAL;

-- Acknowledged transactions that PostgreSQL would not take, and those that follow them.
CREATE TABLE hmhybrid.refused (
    seq bigint PRIMARY KEY,
    version smallint NOT NULL,
    record bytea NOT NULL,
    tables regclass[] NOT NULL,
    cause text NOT NULL
);

-- A table's columns at the time it was loaded, which give journal records their meaning.
CREATE TABLE hmhybrid.layout (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    rel regclass NOT NULL,
    rel_oid oid NOT NULL,            -- differs from rel once a dump is restored
    name text NOT NULL,
    column_names text[] NOT NULL,
    column_numbers smallint[] NOT NULL,
    column_types oid[] NOT NULL,     -- 0 where records hold text for another type
    key_columns smallint[] NOT NULL  -- places in those arrays, from 0
);

CREATE TABLE hmhybrid.pattern (
    name text PRIMARY KEY,
    sql text NOT NULL
);

-- Keys that others have written in cached tables. A NULL key stands for the whole table.
CREATE TABLE hmhybrid.change (
    layout bigint NOT NULL,
    key text[]
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- Capture stops when the first passes the second, which only a running server raises. They are
-- sequences because every snapshot sees those alike.
CREATE SEQUENCE hmhybrid.captured;
CREATE SEQUENCE hmhybrid.capture_limit;

-- Refuses writes that could contradict pending ones. Its first argument is the table's layout. As
-- a row trigger it refuses only changes to the columns whose numbers follow. The server's sessions
-- set hmhybrid.writer to the newest layout that the server knew of, followed by the layouts that it
-- has not paused for them.
CREATE FUNCTION hmhybrid.guard() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    layout bigint := TG_ARGV[0];
    permit bigint[] := nullif(current_setting('hmhybrid.writer', true), '');
    test text;
    unchanged boolean;
BEGIN
    IF layout <= permit[1] AND layout <> ALL (permit[2:]) THEN
        RETURN NULL;
    END IF;
    IF TG_LEVEL = 'ROW' THEN
        SELECT string_agg(format('record_image_eq(ROW(($1).%1$I), ROW(($2).%1$I))', attname), ' AND ')
        INTO test FROM pg_attribute
        WHERE attrelid = TG_RELID AND attnum = ANY (TG_ARGV[1:]::smallint[]) AND NOT attisdropped;
        EXECUTE 'SELECT ' || coalesce(test, 'true') INTO unchanged USING OLD, NEW;
        IF unchanged THEN
            RETURN NULL;
        END IF;
    END IF;
    RAISE object_in_use USING
        MESSAGE = format(
            CASE WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = TG_RELID AND tgname = 'Hmhybrid_keys')
                 THEN 'table "%s" is referred to by a table that is owned by hmhybrid'
                 ELSE 'table "%s" is owned by hmhybrid' END, TG_TABLE_NAME),
        DETAIL = 'The server holds writes in memory, and this one could contradict them.',
        HINT = 'Write through the server, list the table under write_through, or stop the server. '
               'After a crash, run `hmhybrid release`.',
        SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME;
END
$$;

-- Notes the keys that a statement wrote. Its arguments are the layout, then the numbers of the
-- key's columns, so that no ALTER TABLE can make it fail a write. It runs with the server's rights,
-- so it prints keys with concat, which calls no cast that a user could define.
CREATE FUNCTION hmhybrid.capture() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET extra_float_digits = 1
SET bytea_output = hex SET TimeZone = UTC SET IntervalStyle = postgres AS $$
DECLARE
    key_limit bigint := pg_sequence_last_value('hmhybrid.capture_limit');
    key text;
BEGIN
    SELECT CASE WHEN count(*) = TG_NARGS - 1 AND TG_NARGS > 1
                THEN format('ARRAY[%s]', string_agg(format('concat(%I)', a.attname), ',' ORDER BY k.n))
           END
    INTO key
    FROM unnest(TG_ARGV[1:]) WITH ORDINALITY k (attnum, n)
    JOIN pg_attribute a ON a.attrelid = TG_RELID AND a.attnum = k.attnum::smallint
    WHERE NOT a.attisdropped;

    EXECUTE format(
        'INSERT INTO hmhybrid.change SELECT $1, key FROM (%s) keys (key) '
        'WHERE nextval(''hmhybrid.captured'') <= $2',
        CASE
            WHEN key IS NULL OR TG_OP = 'TRUNCATE' THEN 'SELECT NULL::text[]'
            WHEN TG_OP = 'INSERT' THEN format('SELECT %s FROM new_rows', key)
            WHEN TG_OP = 'DELETE' THEN format('SELECT %s FROM old_rows', key)
            ELSE format('SELECT %1$s FROM old_rows UNION SELECT %1$s FROM new_rows', key)
        END)
    USING TG_ARGV[0]::bigint, key_limit;

    -- The server watches the limit as it is now, and so cannot see that an older one was passed.
    IF pg_sequence_last_value('hmhybrid.captured') > key_limit
        AND pg_sequence_last_value('hmhybrid.capture_limit') > key_limit
    THEN
        INSERT INTO hmhybrid.change VALUES (TG_ARGV[0]::bigint, NULL);
    END IF;
    RETURN NULL;
END
$$;

-- What the statement just parsed in this transaction can touch. Parsing has locked the relations
-- it names, through views and rules too. Functions and triggers can reach further.
-- far_reaching matches the names of the built-in functions that can.
CREATE FUNCTION hmhybrid.footprint(
    words text[], far_reaching text,
    OUT reads oid[], OUT writes oid[], OUT reads_any boolean, OUT writes_any boolean)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET jit = off AS $$
DECLARE
    first_user_oid constant oid := 16384;
BEGIN
    SELECT coalesce(array_agg(relation), '{}'),
           coalesce(array_agg(relation) FILTER (WHERE mode <> 'AccessShareLock'), '{}')
    INTO reads, writes
    FROM pg_locks
    WHERE pid = pg_backend_pid() AND locktype = 'relation' AND relation >= first_user_oid;

    -- Writes spread to partitions and children, and along foreign keys that have actions.
    WITH RECURSIVE written (rel) AS (
        SELECT unnest(writes)
        UNION
        SELECT next FROM written, LATERAL (
            SELECT inhrelid FROM pg_inherits WHERE inhparent = rel
            UNION ALL
            SELECT tgconstrrelid FROM pg_trigger t JOIN pg_constraint c ON c.oid = t.tgconstraint
            WHERE tgrelid = rel AND confrelid = rel
              AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'))) n (next))
    SELECT coalesce(array_agg(rel), '{}') INTO writes FROM written;

    WITH parts (classid, objid) AS (
        SELECT 'pg_rewrite'::regclass, oid FROM pg_rewrite WHERE ev_class = ANY (reads)
        UNION ALL SELECT 'pg_policy'::regclass, oid FROM pg_policy WHERE polrelid = ANY (reads)
        UNION ALL SELECT 'pg_attrdef'::regclass, oid FROM pg_attrdef WHERE adrelid = ANY (writes)
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint WHERE conrelid = ANY (writes)
        UNION ALL SELECT 'pg_constraint'::regclass, c.oid FROM pg_constraint c JOIN pg_type t ON t.oid = contypid
                  WHERE typname = ANY (words::name[])
    ), called AS (
        SELECT provolatile FROM pg_proc WHERE proname = ANY (words::name[]) AND oid >= first_user_oid
        UNION ALL
        SELECT (SELECT provolatile FROM pg_proc WHERE oid = d.refobjid)
        FROM parts JOIN pg_depend d USING (classid, objid)
        WHERE d.refclassid = 'pg_proc'::regclass AND d.refobjid >= first_user_oid
        UNION ALL
        -- Operators and casts have no name to look for. Those in C read no tables.
        SELECT 's' FROM (
            SELECT oprcode::oid FROM pg_operator WHERE oid >= first_user_oid
            UNION ALL SELECT castfunc FROM pg_cast WHERE oid >= first_user_oid) f (oid)
        JOIN pg_proc p USING (oid) JOIN pg_language l ON l.oid = p.prolang
        WHERE l.lanname NOT IN ('c', 'internal'))
    SELECT count(*) > 0, coalesce(bool_or(provolatile = 'v'), false)
    INTO reads_any, writes_any FROM called;

    reads_any := reads_any OR EXISTS (SELECT FROM pg_foreign_table WHERE ftrelid = ANY (reads));
    writes_any := writes_any OR EXISTS (
        SELECT FROM pg_trigger
        WHERE tgrelid = ANY (writes) AND NOT tgisinternal
          AND tgfoid NOT IN ('hmhybrid.guard'::regproc, 'hmhybrid.capture'::regproc));
    -- Nothing records a dependency on a built-in function. In WHERE, the test could be run on
    -- every rule of the database.
    SELECT writes_any OR coalesce(bool_or(pg_get_ruledef(oid) ~ far_reaching), false)
    INTO writes_any FROM pg_rewrite WHERE ev_class = ANY (reads);
END
$$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA hmhybrid FROM PUBLIC;
