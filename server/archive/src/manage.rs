//! Lists and verifies the archive, and changes what it knows of a table.

use std::sync::Arc;

use hmhybrid_proto::{self as pb, archive_update::Kind};
use hmhybrid_value::{Code, Error, Result, Type};
use serde::Deserialize;

use crate::Archive;
use crate::catalog::{Object, Table, keeps_changing};
use crate::job::Updates;
use crate::limits::OBJECT_ROUND;
use crate::moving::{Change, check_table};
use crate::pg::{EXACT, Session, first_cell, literal, parse};
use crate::query::spell;

/// Passes the objects of table `$1`, or all if that is empty.
const OF_TABLE: &str = "state = 'live' AND ($1 = '' OR table_id::text = $1)";

#[derive(Deserialize)]
struct Summary {
    id: u64,
    name: String,
    dropped: bool,
    fragments: u64,
    large_values: u64,
    rows: u64,
    bytes: u64,
    rule_column: Option<String>,
    rule_age: Option<String>,
    rule_error: Option<String>,
}

const SUMMARIES: &str = "
    SELECT t.id, shape->>'name' AS name, NOT EXISTS (SELECT FROM pg_class WHERE oid = rel) AS dropped,
           o.*, rule_age::text, rule_error,
           (SELECT quote_ident(c->'seen'->>'name') FROM jsonb_array_elements(shape->'columns') c
            WHERE (c->>'id')::int = rule_column) AS rule_column
    FROM hmhybrid.archive_table t, LATERAL (
        SELECT count(*) - count(fragment) AS fragments, count(fragment) AS large_values,
               coalesce(sum(rows) FILTER (WHERE fragment IS NULL), 0) AS rows,
               coalesce(sum(bytes), 0) AS bytes
        FROM hmhybrid.archive_object WHERE table_id = t.id AND state = 'live') o
    WHERE (fragments > 0 OR rule_age IS NOT NULL) AND ($1 = '' OR t.id::text = $1) ORDER BY name, id";

async fn table_unless_empty(session: &mut Session, name: &str) -> Result<Option<Table>> {
    match name {
        "" => Ok(None),
        name => Table::named(session, name).await.map(Some),
    }
}

impl Archive {
    pub async fn list(&self, request: pb::ArchiveListRequest) -> Result<pb::ArchiveListResponse> {
        let (_place, mut session) = self.admit().await?;
        let (key, fragments) = match table_unless_empty(&mut session, &request.table).await? {
            Some(table) => (table.key(), Object::fragments(&mut session, &table).await?),
            None => {
                crate::upkeep::watch_tables(&mut session).await?;
                Default::default()
            }
        };
        let table = |found: Summary| pb::ArchiveTable {
            id: found.id,
            name: found.name,
            dropped: found.dropped,
            fragments: found.fragments,
            large_values: found.large_values,
            rows: found.rows,
            bytes: found.bytes,
            rule: found.rule_age.map(|older_than| pb::ArchiveRule {
                column: found.rule_column.unwrap_or_default(),
                older_than,
            }),
            rule_error: found.rule_error.unwrap_or_default(),
        };
        let fragment = |object: &Arc<Object>| pb::ArchiveFragment {
            id: object.id as u64,
            key: object.key.clone(),
            platter: object.platter,
            rows: object.rows,
            bytes: object.bytes,
            sha256: object.sha256.clone(),
        };
        let summaries = session.home().sql(SUMMARIES);
        let tables = session.all(&summaries, &[&key]).await?;
        let cache = self.cache.snapshot();
        Ok(pb::ArchiveListResponse {
            tables: tables.into_iter().map(table).collect(),
            fragments: fragments.iter().map(fragment).collect(),
            store: self.store.location.clone(),
            device: self.device.name.clone(),
            cache_bytes: cache.cache_bytes,
            staged_bytes: cache.used_bytes,
            fetches: cache.counters.fetches,
            platter_switches: cache.counters.switches,
        })
    }

    /// Reads from the store, in storage order, whatever the cache holds.
    pub fn verify(self: &Arc<Self>, request: pb::ArchiveVerifyRequest) -> Updates {
        self.start(async move |mut job, mut session| {
            let archive = job.archive.clone();
            let table = table_unless_empty(&mut session, &request.table).await?;
            let key = table.map(|table| table.key()).unwrap_or_default();
            let home = session.home();
            let sql = format!("SELECT count(*) FROM {home}.archive_object WHERE {OF_TABLE}");
            job.progress.steps = parse(&session.value(&sql, &[&key]).await?.unwrap_or_default())?;
            let (mut after, mut faults, mut first_fault) = ((-1_i64, 0), 0, None);
            loop {
                let pin = archive.pins.take();
                let sql = format!(
                    "SELECT * FROM {home}.archive_object
                     WHERE {OF_TABLE} AND (platter, position) > {after:?}
                     ORDER BY platter, position LIMIT {OBJECT_ROUND}"
                );
                let objects: Vec<Object> = session.all(&sql, &[&key]).await?;
                pin.narrow(objects.iter().map(|o| o.fragment.unwrap_or(o.id)));
                if objects.is_empty() {
                    break;
                }
                for object in objects {
                    after = (object.platter.into(), object.position);
                    match archive.store.read(&object).await {
                        Ok(read) if object.fragment.is_none() => {
                            job.progress.rows += read.rows as u64;
                        }
                        Ok(_) => {}
                        Err(error) => {
                            job.send(Kind::Fault(fault(&error))).await?;
                            faults += 1;
                            first_fault.get_or_insert(error);
                        }
                    }
                    job.count(&object);
                    job.step();
                }
            }
            match first_fault {
                None => Ok(job),
                Some(first) => {
                    let all = job.progress.steps_done;
                    let message = format!("{faults} of {all} objects failed verification");
                    Err(Error::new(Code::CORRUPT, message)
                        .detail(format!("The first: {}.", first.message)))
                }
            }
        })
    }

    pub async fn set_rule(&self, request: pb::ArchiveRuleRequest) -> Result<()> {
        let (_place, mut session) = self.admit().await?;
        let mut table = Table::named(&mut session, &request.table).await?;
        let (mut column_id, mut age) = (None, None);
        if let Some(rule) = &request.rule {
            check_table(&mut session, &table, Change::Delete).await?;
            table = table.enrol(&mut session).await?;
            let column = table.column_named(&mut session, &rule.column).await?;
            check_age(&mut session, &table, &column.sql_name(), &rule.older_than).await?;
            (column_id, age) = (Some(column.id.to_string()), Some(&*rule.older_than));
        }
        let sql = &session.home().sql("UPDATE hmhybrid.archive_table
                   SET rule_column = $2, rule_age = $3, rule_ran_at = NULL, rule_error = NULL WHERE id = $1");
        session.batch("BEGIN READ WRITE").await?;
        let key = table.key();
        session
            .query(sql, &[Some(&key), column_id.as_deref(), age])
            .await?;
        session.batch("COMMIT").await?;
        if table.id.is_some() {
            self.in_use.send_replace(true);
        }
        self.rules_changed.notify_one();
        Ok(())
    }

    pub async fn accept(&self, request: pb::ArchiveAcceptRequest) -> Result<()> {
        let (_place, mut session) = self.admit().await?;
        let table = Table::named(&mut session, &request.table).await?;
        if table.id.is_none() {
            return Err(table.refusal("it has no archived rows"));
        }
        let mut column = table
            .column_named(&mut session, &request.column)
            .await?
            .clone();
        column.doubt = None;
        if let Some(fill) = request.fill {
            let fill = spell(fill, column.seen.type_oid)?;
            column.fill = exact_text(&mut session, &column.definition(), fill).await?;
            column.computed = false;
        }
        let mut shape = (*table.shape).clone();
        shape.version += 1;
        for known in shape
            .columns
            .iter_mut()
            .filter(|known| known.id == column.id)
        {
            *known = column.clone();
        }
        match table
            .store(&mut session, &shape, table.shape.version)
            .await?
        {
            true => Ok(()),
            false => Err(keeps_changing()),
        }
    }
}

/// Reads a value as an INSERT into such a column would, and prints it as fragments do.
async fn exact_text(
    session: &mut Session,
    definition: &str,
    text: Option<String>,
) -> Result<Option<String>> {
    let value = text.as_deref().map_or("NULL".into(), literal);
    let sql = format!(
        "BEGIN READ WRITE; CREATE TEMP TABLE hmhybrid_fill ({definition});
         INSERT INTO pg_temp.hmhybrid_fill VALUES ({value}); {EXACT}; TABLE pg_temp.hmhybrid_fill"
    );
    let printed = session.batch(&sql).await?.pop().and_then(first_cell);
    session.batch("ROLLBACK").await.map(|_| printed)
}

async fn check_age(session: &mut Session, table: &Table, column: &str, age: &str) -> Result<()> {
    let sql = format!("SELECT {column} FROM {}", table.shape.name);
    let mut outputs = session.describe(&sql).await?.columns.into_iter().flatten();
    if !outputs.any(|output| Type::from_oid(output.type_oid).is_datetime()) {
        let message = format!("column {column} is neither a date nor a timestamp");
        return Err(Error::new(Code::TYPE_MISMATCH, message));
    }
    // PostgreSQL would take a bare number as seconds.
    let has_unit = age.contains(|c: char| c.is_ascii_alphabetic() || c == ':');
    let is_past = session
        .value("SELECT now() - $1::interval < now()", &[age])
        .await?;
    if !has_unit || is_past.as_deref() != Some("t") {
        let message = format!("the age {age:?} is not a positive interval with a unit");
        return Err(
            Error::new(Code::INVALID_PARAMETER, message).hint("Give one such as '90 days'.")
        );
    }
    Ok(())
}

fn fault(error: &Error) -> pb::Error {
    pb::Error {
        sqlstate: error.code.as_str().to_owned(),
        message: error.message.clone(),
        detail: error.detail.clone(),
        hint: error.hint.clone(),
        ..pb::Error::default()
    }
}
