//! Puts the guard and the capture triggers on users' tables, and lifts them.

use hmhybrid_value::{Result, Type};
use sqlx::{AssertSqlSafe, PgConnection, postgres::types::Oid};

use super::{
    catalog::{Fingerprint, verify},
    lease::Epoch,
    pg_error, run,
};
use crate::{
    schema::{TableDef, TableOid},
    store::LayoutId,
};

const NOT_FLUSHER: &str =
    "pg_catalog.current_setting('hmhybrid.writer', true) IS DISTINCT FROM 'flusher'";

/// Each event needs a trigger of its own to have transition tables.
const CAPTURES: [(&str, &str); 4] = [
    ("insert", "REFERENCING NEW TABLE new_rows"),
    (
        "update",
        "REFERENCING OLD TABLE old_rows NEW TABLE new_rows",
    ),
    ("delete", "REFERENCING OLD TABLE old_rows"),
    ("truncate", ""),
];

/// Records the table's columns under a number that no earlier load has had.
pub async fn new_layout(conn: &mut PgConnection, table: &TableDef) -> Result<LayoutId> {
    let stored = |ty| {
        Oid(if let Type::Opaque(_) = ty {
            0
        } else {
            Type::oid(ty)
        })
    };
    let columns = || table.columns.iter();
    sqlx::query_scalar(
        "INSERT INTO hmhybrid.layout
             (rel, rel_oid, name, column_names, column_numbers, column_types, key_columns)
         VALUES ($1, $1, $2, $3, $4, $5, $6) RETURNING id",
    )
    .bind(Oid(table.oid.0))
    .bind(&table.sql_name)
    .bind(
        columns()
            .map(|column| column.name.as_str())
            .collect::<Vec<_>>(),
    )
    .bind(columns().map(|column| column.attnum).collect::<Vec<_>>())
    .bind(
        columns()
            .map(|column| stored(column.ty))
            .collect::<Vec<_>>(),
    )
    .bind(
        table
            .primary_key()
            .iter()
            .map(|&column| column as i16)
            .collect::<Vec<_>>(),
    )
    .fetch_one(conn)
    .await
    .map(LayoutId)
    .map_err(pg_error)
}

/// Installs the triggers for `layout`. This waits out every open transaction that has written the
/// table, so each write is either in a load that starts afterwards or meets the new triggers.
pub async fn install(
    conn: &mut PgConnection,
    table: &TableDef,
    layout: LayoutId,
    owned: bool,
    epoch: Epoch,
) -> Result<Fingerprint> {
    let name = &table.sql_name;
    let trigger = |trigger: &str, when: &str, referencing: &str, call: String| {
        format!(
            "CREATE OR REPLACE TRIGGER hmhybrid_{trigger} {when} ON {name} {referencing}
             FOR EACH STATEMENT WHEN ({NOT_FLUSHER}) EXECUTE FUNCTION hmhybrid.{call};
             ALTER TABLE {name} ENABLE ALWAYS TRIGGER hmhybrid_{trigger};"
        )
    };
    let key = table
        .primary_key()
        .iter()
        .map(|&column| format!(", {}", table.columns[column].attnum));
    let capture = format!("capture({}{})", layout.0, key.collect::<String>());
    let mut sql = String::from("BEGIN;");
    if owned {
        let when = "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE";
        sql += &trigger("guard", when, "", format!("guard({})", layout.0));
    } else if installed(conn)
        .await?
        .iter()
        .any(|t| t.oid == table.oid && t.guarded)
    {
        // Only where there is one: dropping a trigger waits for readers too.
        sql += &format!("DROP TRIGGER hmhybrid_guard ON {name};");
    }
    for (event, referencing) in CAPTURES {
        sql += &trigger(
            event,
            &format!("AFTER {event}"),
            referencing,
            capture.clone(),
        );
    }
    run(conn, AssertSqlSafe(sql)).await?;
    let fingerprint = verify(conn, table).await?;
    epoch.commit(conn).await?;
    Ok(fingerprint)
}

/// A table that has triggers of ours.
pub struct Installed {
    pub oid: TableOid,
    pub sql_name: String,
    guarded: bool,
    drop_sql: String,
}

pub async fn installed(conn: &mut PgConnection) -> Result<Vec<Installed>> {
    let query = sqlx::query_as(
        "SELECT tgrelid, tgrelid::regclass::text, bool_or(tgfoid = 'hmhybrid.guard'::regproc),
                string_agg(format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass), ';')
         FROM pg_trigger WHERE tgfoid IN ('hmhybrid.guard'::regproc, 'hmhybrid.capture'::regproc)
         GROUP BY tgrelid ORDER BY 2",
    );
    let rows: Vec<(Oid, String, bool, String)> = query.fetch_all(conn).await.map_err(pg_error)?;
    let table = |(oid, sql_name, guarded, drop_sql): (Oid, _, _, _)| Installed {
        oid: TableOid(oid.0),
        sql_name,
        guarded,
        drop_sql,
    };
    Ok(rows.into_iter().map(table).collect())
}

pub async fn lift(conn: &mut PgConnection, table: &Installed, epoch: Epoch) -> Result<()> {
    let lifted = run(conn, AssertSqlSafe(format!("BEGIN; {}", table.drop_sql))).await;
    lifted.map_err(|error| {
        error.context(format!("could not lift the triggers of {}", table.sql_name))
    })?;
    epoch.commit(conn).await
}

/// Deletes what belongs to loads other than `live`, none of which has writes pending.
pub async fn forget_layouts(
    conn: &mut PgConnection,
    live: &[LayoutId],
    epoch: Epoch,
) -> Result<()> {
    run(conn, "BEGIN").await?;
    let query = sqlx::query(
        "WITH changes AS (DELETE FROM hmhybrid.change WHERE layout <> ALL ($1))
         DELETE FROM hmhybrid.layout WHERE id <> ALL ($1) AND NOT EXISTS (SELECT FROM hmhybrid.refused)",
    );
    let live: Vec<i64> = live.iter().map(|layout| layout.0).collect();
    query
        .bind(live)
        .execute(&mut *conn)
        .await
        .map_err(pg_error)?;
    epoch.commit(conn).await
}
