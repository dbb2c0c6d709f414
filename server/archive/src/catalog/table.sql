-- A table as it is now and as the archive last saw it, in one snapshot. :table is its oid.
WITH RECURSIVE below (rel) AS (
    SELECT :table::oid
    UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = rel
), above (rel) AS (
    SELECT inhparent FROM pg_inherits WHERE inhrelid = :table
    UNION SELECT inhparent FROM pg_inherits JOIN above ON inhrelid = rel
)
SELECT json_build_object(
    'id', t.id,
    'stored', t.shape,
    'traits', json_build_object(
        'is_table', c.relkind IN ('r', 'p') AND c.relpersistence <> 't',
        'is_internal', c.oid < 16384 OR c.relnamespace::regnamespace::text ~ ':any_home',
        'is_child', EXISTS (TABLE above),
        'has_odd_children', EXISTS (
            SELECT FROM below JOIN pg_class k ON k.oid = rel
            WHERE k.oid <> c.oid AND NOT (k.relispartition AND k.relkind IN ('r', 'p'))),
        'is_secured', row_security_active(c.oid),
        'archived_kin', (
            SELECT min(k.rel::text) FROM hmhybrid.archive_table k
            WHERE k.rel <> c.oid AND k.rel::oid IN (TABLE above UNION ALL TABLE below)
              AND EXISTS (SELECT FROM hmhybrid.archive_object
                          WHERE table_id = k.id AND fragment IS NULL AND state = 'live'))),
    'oid', c.oid::bigint,
    'name', c.oid::regclass::text,
    'files', (
        SELECT coalesce(json_object_agg(k.oid, k.relfilenode::bigint), '{}')
        FROM below JOIN pg_class k ON k.oid = rel WHERE k.relfilenode <> 0),
    'columns', ARRAY(
        SELECT json_build_object(
            'number', a.attnum,
            'name', a.attname,
            'type_name', format_type(a.atttypid, a.atttypmod),
            'type_oid', a.atttypid::bigint,
            'type_kind', y.typtype,
            'collation', nullif(a.attcollation, 0)::regcollation::text,
            'collation_version', CASE WHEN a.attcollation <> 0 THEN concat(
                (SELECT datcollate FROM pg_database WHERE datname = current_database()), ' ',
                pg_collation_actual_version(a.attcollation)) END,
            'not_null', a.attnotnull,
            'generated', (
                SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef
                WHERE adrelid = c.oid AND adnum = a.attnum AND a.attgenerated <> ''),
            'xmin', a.xmin::text,
            'default_oid', (
                SELECT oid::bigint FROM pg_attrdef WHERE adrelid = c.oid AND adnum = a.attnum),
            'added_with', ARRAY(
                SELECT DISTINCT array_to_string(m.attmissingval, '')
                FROM below JOIN pg_attribute m ON m.attrelid = rel
                WHERE m.attname = a.attname AND m.atthasmissing),
            'spelling', (
                WITH RECURSIVE inside (ty) AS (
                    SELECT a.atttypid
                    UNION
                    SELECT next FROM inside JOIN pg_type p ON p.oid = ty, LATERAL (
                        VALUES (p.typbasetype), (p.typelem)
                        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = p.typrelid
                        UNION ALL SELECT rngsubtype FROM pg_range
                                  WHERE p.oid IN (rngtypid, rngmultitypid)) n (next)
                    WHERE ty >= 16384)
                SELECT coalesce(json_object_agg(part, spelled), '{}') FROM (
                    SELECT 'label ' || e.oid, e.enumlabel::text
                    FROM inside JOIN pg_enum e ON e.enumtypid = ty
                    UNION ALL
                    SELECT 'fields ' || ty, string_agg(f.attnum::text, ',' ORDER BY f.attnum)
                    FROM inside JOIN pg_type p ON p.oid = ty
                    JOIN pg_attribute f ON f.attrelid = p.typrelid
                    WHERE f.attnum > 0 AND NOT f.attisdropped GROUP BY ty) parts (part, spelled)))
        FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid
        WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum))
FROM pg_class c LEFT JOIN hmhybrid.archive_table t ON t.rel = c.oid
WHERE c.oid = :table
