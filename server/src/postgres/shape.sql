-- For each table: a digest of everything in the catalog that could change an answer, and the
-- groups' triggers on it. It reads raw catalog columns, and so waits for no table lock.
SELECT c.oid, md5(concat(
    ROW(c.relname, c.relnamespace::regnamespace, c.relkind, c.relpersistence, c.relowner, c.relacl,
        c.relfilenode, c.relrowsecurity, c.relreplident, pg_table_is_visible(c.oid),
        pg_has_role(c.relowner, 'USAGE')),
    ARRAY(SELECT ROW(a.attnum, a.attname, a.atttypid, a.atttypmod, a.attnotnull, a.attcollation,
                     a.attidentity, a.attgenerated, a.attstorage,
                     CASE WHEN a.atttypid >= 16384 THEN (
                         SELECT ROW(t.xmin,
                             ARRAY(SELECT ROW(oid, enumlabel)::text FROM pg_enum
                                   WHERE enumtypid IN (b.oid, b.typelem) ORDER BY oid),
                             ARRAY(SELECT ROW(oid, xmin)::text FROM pg_constraint
                                   WHERE conrelid = 0 AND contypid = t.oid ORDER BY oid))::text
                         FROM pg_type t JOIN pg_type b ON b.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
                         WHERE t.oid = a.atttypid) END)::text
          FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 ORDER BY a.attnum),
    ARRAY(SELECT oid FROM pg_attrdef WHERE adrelid = c.oid ORDER BY 1),
    ARRAY(SELECT oid FROM pg_rewrite WHERE ev_class = c.oid ORDER BY 1),
    ARRAY(SELECT ROW(indexrelid, indexrelid::regclass, indisvalid, indisready)::text
          FROM pg_index WHERE indrelid = c.oid ORDER BY 1),
    ARRAY(SELECT ROW(oid, xmin)::text FROM pg_constraint WHERE conrelid = c.oid ORDER BY 1),
    -- Among these are the foreign keys that refer to the table.
    ARRAY(SELECT ROW(oid, xmin)::text FROM pg_trigger
          WHERE tgrelid = c.oid AND tgname NOT ILIKE 'hmhybrid\_%' ORDER BY 1),
    -- Operators and functions that PostgreSQL might choose over those that memory computes.
    ARRAY(SELECT oid FROM pg_operator WHERE oid >= 16384 AND oprleft < 16384 AND oprright < 16384
          AND oprname = ANY ($2::name[])
          ORDER BY 1),
    ARRAY(SELECT oid FROM pg_proc p WHERE oid >= 16384 AND 16384 > ALL (proargtypes)
          AND (SELECT true FROM pg_proc WHERE proname = p.proname AND oid < 16384 LIMIT 1) ORDER BY 1),
    EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid),
    EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
    EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid))),
    ARRAY(SELECT concat((SELECT pronamespace::regnamespace FROM pg_proc WHERE oid = tgfoid), '.', xmin)
          FROM pg_trigger WHERE tgrelid = c.oid AND tgname ILIKE 'hmhybrid\_%' ORDER BY tgname)
FROM unnest($1::oid[]) wanted (oid) JOIN pg_class c USING (oid)
