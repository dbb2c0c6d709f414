-- One table's definition, and the reasons, if any, why memory cannot hold it or write it behind.
-- Columns that later versions of PostgreSQL added are read through to_jsonb.
WITH col AS (
    -- `b` is the column's type, or the base of its domain; `e` is what `b` is an array of.
    SELECT a.*, t.typtype = 'd' AS is_domain, t.typdefaultbin, t.typtypmod, t.typnotnull,
           b.oid AS base, b.typarray, b.typtype AS base_kind,
           coalesce(e.typtype, b.typtype) AS element_kind, coalesce(e.typname, b.typname) AS element_name,
           t.typtype = 'd' AND t.typcollation <> b.typcollation AS has_collated_domain
    FROM pg_attribute a
    JOIN pg_type t ON t.oid = a.atttypid
    JOIN pg_type b ON b.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    LEFT JOIN pg_type e ON e.typarray = b.oid
    WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped
), idx AS (
    SELECT i.*, c.relname,
        -- Whether it is unique at all times, and by the `=` of its parts.
        indisunique AND indisvalid AND indimmediate
        AND (to_jsonb(i) ->> 'indnullsnotdistinct') IS DISTINCT FROM 'true'
        AND NOT EXISTS (
            SELECT FROM unnest(indclass::oid[], indkey::smallint[]) k (class, number)
            JOIN pg_opclass o ON o.oid = k.class LEFT JOIN col ON attnum = k.number
            WHERE o.oid >= 16384
               OR (o.opcname LIKE 'bpchar%') <> coalesce(base = 'bpchar'::regtype, false))
        AND NOT EXISTS (SELECT FROM pg_collation WHERE oid = ANY (indcollation) AND NOT collisdeterministic)
        AS is_plain_unique
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid WHERE i.indrelid = $1
), con AS (
    SELECT k.*, to_jsonb(k) -> 'confdelsetcols' AS delete_sets FROM pg_constraint k
    WHERE ($1 IN (conrelid, confrelid) OR contypid IN (SELECT atttypid FROM col))
      AND (to_jsonb(k) ->> 'conenforced') IS DISTINCT FROM 'false'
)
SELECT json_build_object(
    'name', c.relname,
    'schema', (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace),
    'sql_name', format('%s.%I', c.relnamespace::regnamespace, c.relname),
    'estimated_rows', greatest(c.reltuples, 0)::bigint,
    'columns', ARRAY(
        SELECT json_build_object(
            'name', attname, 'attnum', attnum, 'type', base::bigint, 'type_sql', format_type(base, -1),
            'typmod', atttypmod, 'collation', attcollation::bigint, 'not_null', attnotnull,
            'generated', attgenerated <> '',
            'default', CASE
                WHEN attidentity <> ''
                    THEN format('nextval(%L)', pg_get_serial_sequence(attrelid::regclass::text, attname))
                ELSE coalesce(pg_get_expr(adbin, adrelid), pg_get_expr(typdefaultbin, 0)) END,
            'array_type', typarray::bigint,
            'labels', CASE WHEN base_kind = 'e' THEN ARRAY(
                SELECT enumlabel FROM pg_enum WHERE enumtypid = base ORDER BY enumsortorder) END,
            'domain', CASE WHEN is_domain THEN json_build_object(
                'oid', atttypid::bigint, 'name', atttypid::regtype, 'typmod', typtypmod, 'not_null', typnotnull,
                'checks', ARRAY(
                    SELECT json_build_object('name', conname, 'sql', pg_get_expr(conbin, 0))
                    FROM con WHERE contypid = atttypid AND contype = 'c' ORDER BY conname)) END)
        FROM col LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum ORDER BY attnum),
    'indexes', ARRAY(
        SELECT json_build_object(
            'name', relname, 'primary', indisprimary, 'unique', indisunique, 'plain_unique', is_plain_unique,
            'parts', ARRAY(
                SELECT json_build_array(number, pg_get_indexdef(indexrelid, n::int, false))
                FROM unnest(indkey::smallint[]) WITH ORDINALITY k (number, n) ORDER BY n),
            'key_parts', indnkeyatts, 'predicate', pg_get_expr(indpred, indrelid))
        FROM idx ORDER BY indexrelid),
    'checks', ARRAY(
        SELECT json_build_object('name', conname, 'sql', pg_get_expr(conbin, conrelid))
        FROM con WHERE conrelid = c.oid AND contype = 'c' ORDER BY conname),
    'foreign_keys', ARRAY(
        SELECT json_build_object(
            'name', conname, 'child', conrelid::bigint, 'child_columns', conkey,
            'parent', confrelid::bigint, 'parent_columns', confkey,
            'on_delete', confdeltype, 'delete_sets', delete_sets, 'on_update', confupdtype,
            'match_full', confmatchtype = 'f', 'deferred', condeferred,
            'restrict_has_code', current_setting('server_version_num')::int >= 180000)
        -- Their triggers fire in the order of names that hold OIDs.
        FROM con WHERE contype = 'f' ORDER BY oid::text COLLATE "C"),
    'uncacheable', CASE
        WHEN c.relkind = 'p' OR EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent))
            THEN 'takes part in partitioning or inheritance'
        WHEN c.relkind <> 'r' THEN 'is a view or otherwise no ordinary table'
        WHEN c.oid < 16384 OR c.relnamespace::regnamespace::text ~ $2 THEN 'is a system table'
        WHEN c.relpersistence <> 'p' THEN 'is unlogged or temporary'
        WHEN c.relrowsecurity THEN 'has row security'
        WHEN NOT pg_has_role(c.relowner, 'USAGE') THEN format('belongs to %s, not to this role', c.relowner::regrole)
        WHEN NOT (has_table_privilege(c.oid, 'SELECT') AND has_table_privilege(c.oid, 'TRIGGER'))
            THEN 'lacks the SELECT or TRIGGER privilege'
        WHEN getdatabaseencoding() <> 'UTF8' THEN 'is in a database whose encoding is not UTF8'
        WHEN NOT EXISTS (SELECT FROM col) THEN 'has no columns'
        WHEN EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid) THEN 'is fed by a subscription'
        WHEN EXISTS (SELECT FROM col JOIN pg_collation l ON l.oid = attcollation WHERE NOT collisdeterministic)
            THEN 'has a nondeterministic collation'
        -- The text of these can change with no change to the table.
        ELSE (SELECT format('has the column "%s" of type %s', attname, atttypid::regtype) FROM col
              WHERE element_kind IN ('c', 'd') OR element_name ~ '^(reg[a-z]+|aclitem)$' AND base < 16384
                 OR has_collated_domain LIMIT 1)
    END,
    'unownable', CASE
        WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal
                     AND tgname NOT ILIKE 'hmhybrid\_%') THEN 'has triggers'
        WHEN EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid) THEN 'has rules'
        WHEN EXISTS (SELECT FROM idx WHERE indisexclusion) THEN 'has an exclusion constraint'
        WHEN EXISTS (SELECT FROM con WHERE conrelid = c.oid AND contype = 'f' AND NOT convalidated)
            THEN 'has a foreign key that is not validated'
        WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgisinternal AND tgenabled <> 'O')
            THEN 'has a foreign key whose triggers are disabled'
        WHEN EXISTS (SELECT FROM col WHERE attgenerated = 'v') THEN 'has a virtual column'
        WHEN EXISTS (SELECT FROM col WHERE attstorage = 'p' AND attlen < 0) THEN 'has a column of plain storage'
        WHEN c.relreplident = 'n' THEN 'has no replica identity'
        WHEN NOT (has_table_privilege(c.oid, 'INSERT') AND has_table_privilege(c.oid, 'UPDATE')
                  AND has_table_privilege(c.oid, 'DELETE')) THEN 'lacks the INSERT, UPDATE or DELETE privilege'
    END)::text
FROM pg_class c WHERE c.oid = $1
