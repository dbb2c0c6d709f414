//! Finds out whether memory can order text, and change its case, exactly as the database does.

use hmhybrid_value::{CaseMap, Collation, Result};
use sqlx::{AssertSqlSafe, PgConnection, postgres::types::Oid};

use super::pg_error;
use crate::schema::CollationOid;

struct Described {
    /// As a COLLATE clause names it.
    sql_name: String,
    provider: char,
    locale: String,
    version: Option<String>,
}

/// The default collation is the database's, which older versions describe with fewer columns.
const DESCRIBE: &str = "
    SELECT c.oid::regcollation::text,
        CASE WHEN c.oid = 100 THEN coalesce(d.row ->> 'datlocprovider', 'c') ELSE c.collprovider::text END,
        CASE WHEN c.oid = 100 THEN coalesce(d.row ->> 'datlocale', d.row ->> 'datcollate')
             ELSE coalesce(to_jsonb(c) ->> 'colllocale', c.collcollate, '') END
    FROM pg_collation c, (SELECT to_jsonb(d) AS row FROM pg_database d WHERE datname = current_database()) d
    WHERE c.oid = $1";

/// Every libc locale reports the version of the library, so any that is installed will do.
const LIBC_VERSION: &str = "
    SELECT pg_collation_actual_version(oid) FROM pg_collation
    WHERE collprovider = 'c' AND lower(replace(collcollate, '-', '')) = lower(replace($1, '-', '')) LIMIT 1";

const DATABASE_VERSION: &str = "SELECT pg_database_collation_actual_version(oid) FROM pg_database WHERE datname = current_database()";

async fn describe(conn: &mut PgConnection, oid: CollationOid) -> Result<Described> {
    let query = sqlx::query_as(DESCRIBE).bind(Oid(oid.0));
    let (sql_name, provider, locale): (String, String, String) =
        query.fetch_one(&mut *conn).await.map_err(pg_error)?;
    let query = sqlx::query_scalar(LIBC_VERSION).bind(&locale);
    let mut version: Option<String> = query
        .fetch_optional(&mut *conn)
        .await
        .map_err(pg_error)?
        .flatten();
    if version.is_none() && oid == CollationOid::DEFAULT {
        // PostgreSQL 14 lacks the function, and then the version stays unknown.
        version = sqlx::query_scalar(DATABASE_VERSION)
            .fetch_one(conn)
            .await
            .unwrap_or_default();
    }
    Ok(Described {
        sql_name,
        provider: provider.chars().next().unwrap_or_default(),
        locale,
        version,
    })
}

pub async fn order(conn: &mut PgConnection, oid: CollationOid) -> Result<Option<Collation>> {
    let Described {
        sql_name,
        provider,
        locale,
        version,
    } = describe(conn, oid).await?;
    let Some(collation) = Collation::reproduce(provider, &locale, version.as_deref()) else {
        return Ok(None);
    };
    let query = sqlx::query_scalar(AssertSqlSafe(format!(
        "SELECT p FROM unnest($1::text[]) p ORDER BY p COLLATE {sql_name}"
    )));
    let theirs: Vec<String> = query
        .bind(Collation::PROBES)
        .fetch_all(conn)
        .await
        .map_err(pg_error)?;
    Ok(theirs
        .is_sorted_by(|a, b| collation.compare(a, b).is_le())
        .then_some(collation))
}

/// Under libc, case changes one character at a time, so the database can list every change.
pub async fn case(conn: &mut PgConnection, oid: CollationOid) -> Result<Option<CaseMap>> {
    let Described {
        sql_name, provider, ..
    } = describe(conn, oid).await?;
    if provider != 'c' {
        return Ok(None);
    }
    // Ideographs, Hangul, surrogates and the planes after the first two have no case.
    let query = sqlx::query_as(AssertSqlSafe(format!(
        "SELECT c, lower(c), upper(c) FROM (
             SELECT chr(n) COLLATE {sql_name} FROM generate_series(1, 131071) n
             WHERE n NOT BETWEEN 13312 AND 40959 AND n NOT BETWEEN 44032 AND 63743 OFFSET 0) s (c)
         WHERE lower(c) <> c OR upper(c) <> c"
    )));
    let changes: Vec<(String, String, String)> = query.fetch_all(conn).await.map_err(pg_error)?;
    let read = |(c, lower, upper): &(String, String, String)| {
        Some((c.parse().ok()?, lower.parse().ok()?, upper.parse().ok()?))
    };
    Ok(changes
        .iter()
        .map(read)
        .collect::<Option<Vec<_>>>()
        .map(CaseMap::new))
}
