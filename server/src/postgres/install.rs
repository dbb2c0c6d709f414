//! Creates, upgrades and removes the `hmhybrid` schema.

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use sqlx::{
    AssertSqlSafe, PgConnection, SqlSafeStr,
    migrate::{MigrateError, Migration, MigrationType, Migrator},
};

use super::{at, lease::Epoch, pg_error, run, triggers::KEYS_TRIGGER};

const MIGRATIONS: [(i64, &str, &str); 3] = [
    (
        1,
        "schema",
        include_str!("../../migrations/0001_schema.sql"),
    ),
    (
        2,
        "archive",
        include_str!("../../migrations/0002_archive.sql"),
    ),
    (
        3,
        "receipts",
        include_str!("../../migrations/0003_receipts.sql"),
    ),
];

/// Without CASCADE, so that nothing of the user's goes with it.
const UNINSTALL: &str = "
    DROP FUNCTION hmhybrid.guard, hmhybrid.capture, hmhybrid.footprint;
    DROP SEQUENCE hmhybrid.captured, hmhybrid.capture_limit;
    DROP TABLE hmhybrid.journal, hmhybrid.refused, hmhybrid.mark, hmhybrid.lease, hmhybrid.layout,
        hmhybrid.pattern, hmhybrid.change, hmhybrid.migration, hmhybrid.receipt,
        hmhybrid.archive_object, hmhybrid.archive_table, hmhybrid.archive_cache";

fn too_new(version: i64) -> Error {
    Error::new(
        Code::NOT_SUPPORTED,
        format!("it has the later version {version}"),
    )
    .hint("Run the release that installed it, or a later one.")
}

fn not_set_up(error: Error, home: Home) -> Error {
    error.context(format!("could not set up the {home} schema"))
}

/// Whether any version is installed. Fails if that is a later one than this release knows.
pub async fn is_installed(conn: &mut PgConnection, home: Home) -> Result<bool> {
    Ok(version(conn, home).await?.is_some())
}

async fn version(conn: &mut PgConnection, home: Home) -> Result<Option<i64>> {
    let query = sqlx::query_scalar(at(
        home,
        "SELECT to_regclass('hmhybrid.migration') IS NOT NULL",
    ));
    if !query.fetch_one(&mut *conn).await.map_err(pg_error)? {
        return Ok(None);
    }
    let query = sqlx::query_scalar(at(home, "SELECT max(version) FROM hmhybrid.migration"));
    match query.fetch_one(conn).await.map_err(pg_error)? {
        Some(version) if version > MIGRATIONS.len() as i64 => {
            Err(not_set_up(too_new(version), home))
        }
        version => Ok(version),
    }
}

pub async fn migrate(conn: &mut PgConnection, home: Home) -> Result<()> {
    let migration = |&(version, name, sql): &(i64, &'static str, &'static str)| {
        // Its checksum is stored, so neither the files nor this rewriting may change.
        let sql = AssertSqlSafe(
            home.sql(sql)
                .replace("SCHEMA hmhybrid ", &format!("SCHEMA {home} "))
                .replace(KEYS_TRIGGER, &home.trigger(KEYS_TRIGGER)),
        );
        Migration::new(
            version,
            name.into(),
            MigrationType::Simple,
            sql.into_sql_str(),
            false,
        )
    };
    let mut migrator = Migrator::with_migrations(MIGRATIONS.iter().map(migration).collect());
    // Users run sqlx too, so its usual table is theirs.
    migrator.dangerous_set_table_name(home.sql("hmhybrid.migration"));
    match version(conn, home).await? {
        // A takeover must not wait for the migrator's lock, which the user's own sqlx may hold.
        Some(version) if version == MIGRATIONS.len() as i64 => return Ok(()),
        Some(_) => {}
        None => _ = migrator.create_schema(home.schema()),
    }
    let error = match migrator.run_direct(None, conn, false).await {
        Ok(()) => return Ok(()),
        Err(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _)) => {
            pg_error(error)
        }
        Err(MigrateError::VersionMissing(version)) => too_new(version),
        Err(other) => Error::new(Code::WRONG_STATE, other.to_string()),
    };
    let error = match error.code {
        Code::NO_PRIVILEGE => {
            error.hint("Give the role CREATE on the database: GRANT CREATE ON DATABASE ... TO ...")
        }
        _ => error,
    };
    Err(not_set_up(error, home))
}

pub async fn uninstall(conn: &mut PgConnection, epoch: Epoch) -> Result<()> {
    let home = epoch.home;
    epoch.check(conn).await?;
    drop_staged_tables(conn, home).await?;
    run(conn, at(home, "BEGIN; LOCK hmhybrid.journal")).await?;
    epoch.check(conn).await?;
    check_archive_empty(conn, home).await?;
    run(
        conn,
        AssertSqlSafe(format!("{}; DROP SCHEMA {home}", home.sql(UNINSTALL))),
    )
    .await
    .map_err(|error| error.context(format!("could not drop the {home} schema")))?;
    run(conn, "COMMIT").await
}

/// Without the catalog, archived rows would be lost, and other objects never deleted.
async fn check_archive_empty(conn: &mut PgConnection, home: Home) -> Result<()> {
    let query = sqlx::query_as(at(
        home,
        "SELECT string_agg(DISTINCT shape->>'name', ', ') FILTER (WHERE state = 'live'), count(*)
         FROM hmhybrid.archive_object JOIN hmhybrid.archive_table t ON t.id = table_id
         WHERE swept_at IS NULL",
    ));
    let (tables, objects): (Option<String>, i64) = query.fetch_one(conn).await.map_err(pg_error)?;
    let (message, hint) = match tables {
        Some(tables) => (
            format!("the archive still holds rows of {tables}"),
            "Start the server, and bring them back with `hmhybrid archive restore`.",
        ),
        None if objects > 0 => (
            format!("the archive has yet to delete {objects} objects"),
            "Run the server for a few seconds, with the same archive_store.",
        ),
        None => return Ok(()),
    };
    Err(Error::new(Code::IN_USE, message)
        .detail("The tables are released, but the hmhybrid schema stays.")
        .hint(hint))
}

/// Those that a killed server has left. Each goes in a transaction of its own, since PostgreSQL
/// limits the locks of one.
async fn drop_staged_tables(conn: &mut PgConnection, home: Home) -> Result<()> {
    let query = sqlx::query_scalar(at(
        home,
        "SELECT 'DROP TABLE IF EXISTS hmhybrid.' || relname FROM pg_class
         WHERE relnamespace = 'hmhybrid'::regnamespace AND relname ~ '^stage_[0-9]+_[0-9]+$'",
    ));
    let drops: Vec<String> = query.fetch_all(&mut *conn).await.map_err(pg_error)?;
    for sql in drops {
        run(conn, AssertSqlSafe(sql)).await?;
    }
    Ok(())
}

/// The patterns that Register has stored, as names and SQL.
pub async fn stored_patterns(conn: &mut PgConnection, home: Home) -> Result<Vec<(String, String)>> {
    let query = sqlx::query_as(at(home, "SELECT name, sql FROM hmhybrid.pattern"));
    query.fetch_all(conn).await.map_err(pg_error)
}

pub async fn store_patterns(
    conn: &mut PgConnection,
    home: Home,
    patterns: &[(&str, &str)],
) -> Result<()> {
    let (names, sql): (Vec<&str>, Vec<&str>) = patterns.iter().copied().unzip();
    let query = sqlx::query(at(
        home,
        "INSERT INTO hmhybrid.pattern SELECT unnest($1), unnest($2)
         ON CONFLICT (name) DO UPDATE SET sql = excluded.sql",
    ));
    query
        .bind(names)
        .bind(sql)
        .execute(conn)
        .await
        .map(drop)
        .map_err(pg_error)
}

pub async fn forget_patterns(conn: &mut PgConnection, home: Home, names: &[String]) -> Result<()> {
    let query = sqlx::query(at(
        home,
        "DELETE FROM hmhybrid.pattern WHERE name = ANY ($1)",
    ));
    query
        .bind(names)
        .execute(conn)
        .await
        .map(drop)
        .map_err(pg_error)
}
