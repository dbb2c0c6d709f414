-- Version 3 of the hmhybrid schema: idempotency keys, and no rights for other roles.

-- What each keyed write answered. A row arrives with its transaction's flush, or with its commit if
-- it was forwarded.
CREATE TABLE hmhybrid.receipt (
    key text COLLATE "C" PRIMARY KEY,
    digest bytea NOT NULL,  -- of the request
    answers text NOT NULL,
    kept_at timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (vacuum_truncate = off);
CREATE INDEX ON hmhybrid.receipt (kept_at);

-- ALTER DEFAULT PRIVILEGES may have shared these objects. Whoever can write the journal can write
-- every owned table, and whoever can attach hmhybrid.capture runs it with the server's rights.
DO $$
DECLARE
    other regrole;
    command text;
BEGIN
    FOR other IN
        SELECT DISTINCT grantee FROM (
            SELECT nspacl, nspowner FROM pg_namespace WHERE nspname = 'hmhybrid'
            UNION ALL SELECT relacl, relowner FROM pg_class WHERE relnamespace = 'hmhybrid'::regnamespace
            UNION ALL SELECT proacl, proowner FROM pg_proc WHERE pronamespace = 'hmhybrid'::regnamespace
        ) objects (acl, owner), aclexplode(acl) WHERE grantee <> owner
    LOOP
        FOREACH command IN ARRAY ARRAY[
            'REVOKE CREATE ON SCHEMA %I FROM %s CASCADE',
            'REVOKE INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER ON ALL TABLES IN SCHEMA %I FROM %s CASCADE',
            'REVOKE USAGE, UPDATE ON ALL SEQUENCES IN SCHEMA %I FROM %s CASCADE',
            'REVOKE ALL ON ALL FUNCTIONS IN SCHEMA %I FROM %s CASCADE']
        LOOP
            EXECUTE format(command, 'hmhybrid', CASE WHEN other::oid = 0 THEN 'PUBLIC' ELSE other::text END);
        END LOOP;
    END LOOP;
END
$$;
