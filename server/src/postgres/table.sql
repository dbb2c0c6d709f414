-- One table's definition, and the reasons, if any, why memory cannot hold it or write it behind.
-- Columns that later versions of PostgreSQL added are read through to_jsonb.
WITH col AS (
    SELECT a.*, t.typtype, t.typstorage, coalesce(e.typtype, t.typtype) AS element_typtype,
           coalesce(e.typname, t.typname) AS element_typname
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_type e ON e.typarray = t.oid
    WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped
), idx AS (
    SELECT i.*, c.relname, (i.indkey::smallint[])[:i.indnkeyatts - 1] AS key
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid WHERE i.indrelid = $1
), plain AS (
    -- Whether the index's idea of equality is that of `=` on its columns.
    SELECT idx.*, indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
        AND (to_jsonb(idx) ->> 'indnullsnotdistinct') IS DISTINCT FROM 'true'
        AND NOT EXISTS (SELECT FROM pg_opclass WHERE oid = ANY (indclass) AND oid >= 16384)
        AND NOT EXISTS (SELECT FROM pg_opclass o, col
                        WHERE o.oid = ANY (indclass) AND o.opcname LIKE 'bpchar%'
                          AND attnum = ANY (key) AND atttypid IN ('text'::regtype, 'varchar'::regtype))
        AND NOT EXISTS (SELECT FROM pg_collation WHERE oid = ANY (indcollation) AND NOT collisdeterministic)
        AS is_plain_unique
    FROM idx
)
SELECT json_build_object(
    'name', c.relname,
    'sql_name', format('%s.%I', c.relnamespace::regnamespace, c.relname),
    'estimated_rows', greatest(c.reltuples, 0)::bigint,
    'columns', ARRAY(
        SELECT json_build_object(
            'name', attname, 'attnum', attnum, 'type', atttypid::bigint, 'typmod', atttypmod,
            'not_null', attnotnull,
            'default', CASE WHEN attidentity <> '' THEN 'nextval()' ELSE pg_get_expr(adbin, adrelid) END,
            'default_is_own_type', coalesce(starts_with(adbin::text, format('{CONST :consttype %s ', atttypid)), false))
        FROM col LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum ORDER BY attnum),
    'indexes', ARRAY(
        SELECT json_build_object(
            'name', relname, 'key', key, 'columns', indkey::smallint[], 'primary', indisprimary,
            'unique', indisunique, 'plain_unique', is_plain_unique AND indimmediate,
            'predicate', pg_get_expr(indpred, indrelid))
        FROM plain ORDER BY indexrelid),
    'checks', ARRAY(
        SELECT json_build_array(conname, pg_get_expr(conbin, conrelid)) FROM pg_constraint k
        WHERE conrelid = c.oid AND contype = 'c' AND (to_jsonb(k) ->> 'conenforced') IS DISTINCT FROM 'false'
        ORDER BY conname),
    'uncacheable', CASE
        WHEN c.relkind = 'p' OR EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent))
            THEN 'takes part in partitioning or inheritance'
        WHEN c.relkind <> 'r' THEN 'is a view or otherwise no ordinary table'
        WHEN c.oid < 16384 OR c.relnamespace = to_regnamespace('hmhybrid') THEN 'is a system table'
        WHEN c.relpersistence <> 'p' THEN 'is unlogged or temporary'
        WHEN c.relrowsecurity THEN 'has row security'
        WHEN NOT pg_has_role(c.relowner, 'USAGE') THEN format('belongs to %s, not to this role', c.relowner::regrole)
        WHEN NOT (has_table_privilege(c.oid, 'SELECT') AND has_table_privilege(c.oid, 'TRIGGER'))
            THEN 'lacks the SELECT or TRIGGER privilege'
        WHEN getdatabaseencoding() <> 'UTF8' THEN 'is in a database whose encoding is not UTF8'
        WHEN EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid) THEN 'is fed by a subscription'
        WHEN EXISTS (SELECT FROM col JOIN pg_collation l ON l.oid = attcollation WHERE NOT collisdeterministic)
            THEN 'has a nondeterministic collation'
        ELSE (SELECT format('has the column "%s" of type %s', attname, atttypid::regtype) FROM col
              WHERE typtype IN ('c', 'd') OR element_typtype IN ('c', 'd')
                 OR element_typname ~ '^(reg|aclitem$)' LIMIT 1)
    END,
    'unownable', CASE
        WHEN EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND c.oid IN (conrelid, confrelid))
            THEN 'takes part in a foreign key'
        WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal
                     AND NOT starts_with(tgname, 'hmhybrid_')) THEN 'has triggers'
        WHEN c.relhasrules THEN 'has rules'
        WHEN EXISTS (SELECT FROM idx WHERE indisexclusion) THEN 'has an exclusion constraint'
        WHEN EXISTS (SELECT FROM idx WHERE indexprs IS NOT NULL) THEN 'has an index on an expression'
        WHEN EXISTS (SELECT FROM col WHERE attgenerated <> '') THEN 'has a generated column'
        WHEN EXISTS (SELECT FROM col WHERE attstorage = 'p' AND attlen < 0) THEN 'has a column of plain storage'
        WHEN c.relreplident = 'n' THEN 'has no replica identity'
        WHEN NOT (has_table_privilege(c.oid, 'INSERT') AND has_table_privilege(c.oid, 'UPDATE')
                  AND has_table_privilege(c.oid, 'DELETE')) THEN 'lacks the INSERT, UPDATE or DELETE privilege'
    END)::text
FROM pg_class c WHERE c.oid = $1
