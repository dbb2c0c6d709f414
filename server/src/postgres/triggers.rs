//! Puts the guard and the capture triggers on users' tables, and lifts them.

use hmhybrid_value::{Result, Type};
use hmhybrid_wire::Home;
use sqlx::{AssertSqlSafe, PgConnection, postgres::types::Oid};

use super::{
    at,
    catalog::{Fingerprint, verify},
    lease::Epoch,
    overlap, pg_error, run,
};
use crate::{
    plan::Claim,
    schema::{ColumnId, TableDef, TableOid},
    sql::quote,
    store::LayoutId,
};

/// Its capital letter has it fire before those of foreign keys.
pub const KEYS_TRIGGER: &str = "Hmhybrid_keys";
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
pub async fn new_layout(conn: &mut PgConnection, home: Home, table: &TableDef) -> Result<LayoutId> {
    let stored = |ty| {
        Oid(if let Type::Opaque(_) = ty {
            0
        } else {
            Type::oid(ty)
        })
    };
    let columns = || table.columns.iter();
    sqlx::query_scalar(at(
        home,
        "INSERT INTO hmhybrid.layout
             (rel, rel_oid, name, column_names, column_numbers, column_types, key_columns)
         VALUES ($1, $1, $2, $3, $4, $5, $6) RETURNING id",
    ))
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
            .primary_key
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
    claim: Claim,
    epoch: Epoch,
) -> Result<Fingerprint> {
    let (name, home) = (&table.sql_name, epoch.home);
    let numbers = |columns: &mut dyn Iterator<Item = ColumnId>| {
        let numbers = columns.map(|column| format!(", {}", table.columns[column].attnum));
        format!("{}{}", layout.0, numbers.collect::<String>())
    };
    let guard = format!("guard({})", layout.0);
    let capture = format!(
        "capture({})",
        numbers(&mut table.primary_key.iter().copied())
    );
    let mut triggers = match claim {
        Claim::Read => Vec::new(),
        Claim::Pin => {
            let guard_keys = format!(
                "guard({})",
                numbers(&mut table.referenced_columns().into_iter())
            );
            let keys = (
                KEYS_TRIGGER.to_owned(),
                "AFTER UPDATE".to_owned(),
                "FOR EACH ROW".to_owned(),
                guard_keys,
            );
            vec![
                (
                    "hmhybrid_guard".into(),
                    "BEFORE DELETE OR TRUNCATE".into(),
                    String::new(),
                    guard,
                ),
                keys,
            ]
        }
        Claim::Own => vec![(
            "hmhybrid_guard".into(),
            "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE".into(),
            String::new(),
            guard,
        )],
    };
    for (event, referencing) in CAPTURES {
        triggers.push((
            format!("hmhybrid_{event}"),
            format!("AFTER {event}"),
            referencing.into(),
            capture.clone(),
        ));
    }

    for (trigger, ..) in &mut triggers {
        *trigger = home.trigger(trigger);
    }

    let (mut sql, not_flusher) = (String::from("BEGIN;"), home.sql(NOT_FLUSHER));
    // Dropping a trigger waits for readers too, so the others are replaced in place.
    let present = installed(conn, home)
        .await?
        .into_iter()
        .filter(|found| found.oid == table.oid)
        .flat_map(|found| found.triggers);
    for surplus in present.filter(|present| triggers.iter().all(|(wanted, ..)| wanted != present)) {
        sql += &format!("DROP TRIGGER {} ON {name};", quote(&surplus));
    }
    for (trigger, event, scope, call) in &triggers {
        sql += &format!(
            "CREATE OR REPLACE TRIGGER \"{trigger}\" {event} ON {name} {scope}
             WHEN ({not_flusher}) EXECUTE FUNCTION {home}.{call};
             ALTER TABLE {name} ENABLE ALWAYS TRIGGER \"{trigger}\";"
        );
    }
    run(conn, AssertSqlSafe(sql)).await?;
    overlap::check(conn, home, table, claim).await?;
    let fingerprint = verify(conn, table).await?;
    epoch.commit(conn).await?;
    Ok(fingerprint)
}

/// A table that has triggers of ours.
pub struct Installed {
    pub oid: TableOid,
    pub sql_name: String,
    triggers: Vec<String>,
}

pub async fn installed(conn: &mut PgConnection, home: Home) -> Result<Vec<Installed>> {
    let query = sqlx::query_as(at(
        home,
        "SELECT tgrelid, tgrelid::regclass::text, array_agg(tgname::text)
         FROM pg_trigger WHERE tgfoid IN ('hmhybrid.guard'::regproc, 'hmhybrid.capture'::regproc)
         GROUP BY tgrelid ORDER BY 2",
    ));
    let rows: Vec<(Oid, String, Vec<String>)> = query.fetch_all(conn).await.map_err(pg_error)?;
    let table = |(oid, sql_name, triggers): (Oid, _, _)| Installed {
        oid: TableOid(oid.0),
        sql_name,
        triggers,
    };
    Ok(rows.into_iter().map(table).collect())
}

pub async fn lift(conn: &mut PgConnection, table: &Installed, epoch: Epoch) -> Result<()> {
    let drops = table
        .triggers
        .iter()
        .map(|trigger| format!("DROP TRIGGER {} ON {};", quote(trigger), table.sql_name));
    let lifted = run(
        conn,
        AssertSqlSafe(format!("BEGIN; {}", drops.collect::<String>())),
    )
    .await;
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
    let home = epoch.home;
    run(conn, "BEGIN").await?;
    let query = sqlx::query(
        at(home, "WITH changes AS (DELETE FROM hmhybrid.change WHERE layout <> ALL ($1))
         DELETE FROM hmhybrid.layout WHERE id <> ALL ($1) AND NOT EXISTS (SELECT FROM hmhybrid.refused)"),
    );
    let live: Vec<i64> = live.iter().map(|layout| layout.0).collect();
    query
        .bind(live)
        .execute(&mut *conn)
        .await
        .map_err(pg_error)?;
    epoch.commit(conn).await
}
