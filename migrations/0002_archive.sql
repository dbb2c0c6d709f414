-- Version 2 of the hmhybrid schema: the archive's catalog.

CREATE TABLE hmhybrid.archive_table (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    rel regclass UNIQUE,   -- NULL once the table has been dropped
    shape jsonb NOT NULL,  -- its columns and their history, which give old fragments their meaning
    -- The standing rule: rows move once this column of the shape is older than this.
    rule_column int,
    rule_age interval,
    rule_ran_at timestamptz,
    rule_error text
);

-- Fragments and large values. A row is here before its object is written and until after it has
-- been deleted, so no object is ever unaccounted for.
CREATE TABLE hmhybrid.archive_object (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    table_id bigint NOT NULL REFERENCES hmhybrid.archive_table,
    fragment bigint,       -- for a large value, the fragment that holds the rest of its row
    -- An object turns live in the transaction that deletes its rows from their table, and dead in
    -- the one that puts them back.
    state text NOT NULL CHECK (state IN ('pending', 'live', 'dead')),
    epoch bigint NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    swept_at timestamptz,
    store text NOT NULL,
    key text NOT NULL UNIQUE,
    platter int NOT NULL,
    position bigint NOT NULL,
    bytes bigint NOT NULL,
    sha256 text NOT NULL,
    rows bigint NOT NULL,
    staged_bytes bigint NOT NULL,
    shape_version int NOT NULL,
    statistics jsonb NOT NULL
);
CREATE INDEX ON hmhybrid.archive_object (table_id) WHERE fragment IS NULL;
CREATE INDEX ON hmhybrid.archive_object (fragment);
CREATE INDEX ON hmhybrid.archive_object (platter, position);
CREATE INDEX ON hmhybrid.archive_object (state) WHERE state <> 'live';

-- Fragments are staged in unlogged tables, which a crash of PostgreSQL empties. It empties this one
-- too, and that is how the server finds out.
CREATE UNLOGGED TABLE hmhybrid.archive_cache (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    token uuid NOT NULL DEFAULT gen_random_uuid()
);
