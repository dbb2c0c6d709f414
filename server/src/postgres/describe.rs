//! Asks PostgreSQL about a user's statement or value without running anything of the user's.

use std::collections::BTreeSet;

use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::{Column, Connection, Description};

use crate::{
    limits::{LOCK_WAIT, PATIENCE},
    schema::{Output, Signature, TableOid},
    sql::{self, Kind},
};

/// Built-in functions that run SQL of their own, or leave state in the session.
const FAR_REACHING: [&str; 11] = [
    "set_config",
    "setseed",
    "pg_advisory_lock",
    "pg_try_advisory_lock",
    "query_to_xml",
    "cursor_to_xml",
    "table_to_xml",
    "schema_to_xml",
    "database_to_xml",
    "ts_stat",
    "ts_rewrite",
];

/// What a forwarded statement can touch.
#[derive(Clone, Debug, Default)]
pub struct Footprint {
    pub reads: BTreeSet<TableOid>,
    pub writes: BTreeSet<TableOid>,
    pub reads_any: bool,
    /// It can also run DDL.
    pub writes_any: bool,
    /// It asks for the session's last sequence values.
    pub recalls_sequences: bool,
    /// It draws from a sequence or sets one, by name.
    pub moves_sequences: bool,
    /// It can leave state in the session.
    pub taints: bool,
    /// `None` where PostgreSQL was not asked.
    pub params: Option<Vec<Type>>,
}

impl Footprint {
    pub fn anything() -> Footprint {
        Footprint {
            reads_any: true,
            writes_any: true,
            recalls_sequences: true,
            moves_sequences: true,
            taints: true,
            ..Footprint::default()
        }
    }

    pub fn merge(&mut self, other: &Footprint) {
        self.reads.extend(&other.reads);
        self.writes.extend(&other.writes);
        self.reads_any |= other.reads_any;
        self.writes_any |= other.writes_any;
        self.recalls_sequences |= other.recalls_sequences;
        self.moves_sequences |= other.moves_sequences;
        self.taints |= other.taints;
    }

    pub fn is_write(&self) -> bool {
        self.writes_any || !self.writes.is_empty()
    }

    pub fn can_read(&self, table: TableOid) -> bool {
        self.reads_any || self.reads.contains(&table) || self.can_write(table)
    }

    pub fn can_write(&self, table: TableOid) -> bool {
        self.writes_any || self.writes.contains(&table)
    }
}

pub fn outputs(columns: Vec<Column>) -> std::sync::Arc<[Output]> {
    let output = |column: Column| Output {
        name: column.name,
        ty: Type::from_oid(column.type_oid),
        origin: column.origin,
    };
    columns.into_iter().map(output).collect()
}

fn signature_of(description: Description) -> Signature {
    Signature {
        params: description.params.into_iter().map(Type::from_oid).collect(),
        outputs: outputs(description.columns.unwrap_or_default()),
    }
}

/// Checks a pattern's validity and the role's privileges for it.
pub async fn signature(conn: &mut Connection, sql: &str, declared: &[u32]) -> Result<Signature> {
    let kind = sql::classify(sql)?;
    conn.batch(&format!(
        "BEGIN; SET LOCAL lock_timeout = {}",
        LOCK_WAIT.as_millis()
    ))
    .await?;
    let described = async {
        let signature = signature_of(conn.describe_as(sql, declared).await?);
        // Privileges are checked only at the start of execution, which EXPLAIN reaches.
        let nulls = vec![None; signature.params.len()];
        if kind == Kind::Data
            && declared.is_empty()
            && let Err(error) = conn.query(&format!("EXPLAIN {sql}"), &nulls).await
            && error.code == Code::NO_PRIVILEGE
        {
            return Err(error.hint("Grant the privilege to the role in database_url."));
        }
        Ok(signature)
    };
    let described = described.await;
    conn.batch("ROLLBACK").await?;
    described
}

/// The footprint of a statement of [`Kind::Data`].
pub async fn footprint(conn: &mut Connection, sql: &str, declared: &[u32]) -> Result<Footprint> {
    ask_footprint(conn, sql, declared, sql::vocabulary(sql), false).await
}

/// For a statement of another connection's transaction. It soon gives up on a lock: DDL ahead in
/// the queue may be waiting for that very transaction, a deadlock that PostgreSQL cannot see.
pub async fn footprint_aside(
    conn: &mut Connection,
    sql: &str,
    declared: &[u32],
) -> Result<Footprint> {
    ask_footprint(conn, sql, declared, sql::vocabulary(sql), true).await
}

/// A footprint that holds whichever tables the statement's names mean.
pub async fn widest_footprint(conn: &mut Connection, sql: &str) -> Result<Footprint> {
    let words = sql::vocabulary(sql);
    if words.iter().any(|word| {
        ["insert", "update", "delete", "merge", "into", "share"].contains(&word.as_str())
    }) {
        return Ok(Footprint::anything());
    }
    Ok(Footprint {
        reads_any: true,
        params: None,
        ..ask_footprint(conn, "SELECT 1", &[], words, false).await?
    })
}

async fn ask_footprint(
    conn: &mut Connection,
    sql: &str,
    declared: &[u32],
    words: Vec<String>,
    impatient: bool,
) -> Result<Footprint> {
    let quoted = words
        .iter()
        .map(|word| format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\"")));
    let array = format!("{{{}}}", quoted.collect::<Vec<_>>().join(","));

    if impatient {
        let wait = PATIENCE.as_millis();
        let limit = format!("SELECT pg_catalog.set_config('lock_timeout', '{wait}', true)");
        conn.queue_query(&limit, &[], &[])?;
    }
    // With no Sync between the two, the locks that parsing took are still held.
    conn.queue_describe(sql, declared)?;
    let far_reaching = FAR_REACHING.join("|");
    let params = [Some(&*array), Some(&*far_reaching)];
    let ask = conn.home().sql("SELECT * FROM hmhybrid.footprint($1, $2)");
    conn.queue_query(&ask, &[], &params)?;
    conn.queue_sync();
    let mut footprint = Footprint::default();
    let (mut failure, mut descriptions, mut in_preamble) = (None, 0, impatient);
    loop {
        use hmhybrid_wire::Event;
        match conn.next().await? {
            Event::Columns(_) | Event::Row(_) if in_preamble => {}
            Event::Params(oids) => {
                footprint.params = Some(oids.into_iter().map(Type::from_oid).collect())
            }
            Event::Columns(_) => descriptions += 1,
            Event::Row(row) => {
                let [Some(reads), Some(writes), Some(reads_any), Some(writes_any)] =
                    row.cells()?[..]
                else {
                    return Err(Error::new(
                        Code::INTERNAL,
                        "hmhybrid.footprint gave no answer",
                    ));
                };
                let oids = |list: &str| {
                    list.split(['{', ',', '}'])
                        .flat_map(str::parse)
                        .map(TableOid)
                        .collect()
                };
                (footprint.reads, footprint.writes) = (oids(reads), oids(writes));
                (footprint.reads_any, footprint.writes_any) = (reads_any == "t", writes_any == "t");
            }
            Event::Failed(error) => failure = Some(error),
            Event::Done(_) => in_preamble = false,
            Event::Ready(_) => break,
        }
    }
    failure.map_or(Ok(()), Err)?;
    let uses = |names: &[&str]| {
        words
            .iter()
            .any(|word| names.iter().any(|name| word.starts_with(name)))
    };
    let select_into = descriptions == 1 && footprint.writes.is_empty();
    // A name spelled with Unicode escapes could be any function's.
    let escaped = uses(&["uescape"]) || words.iter().any(|word| word.contains('\\'));
    footprint.writes_any |= select_into || escaped || uses(&FAR_REACHING);
    footprint.taints = footprint.writes_any;
    footprint.moves_sequences = uses(&["nextval", "setval"]);
    footprint.recalls_sequences = uses(&["currval", "lastval"]);
    Ok(footprint)
}

/// Has PostgreSQL read each text as its type. The inner errors are its verdicts.
pub async fn read_literals(
    conn: &mut Connection,
    literals: &[(&str, Type)],
) -> Result<Vec<Result<Option<Value<'static>>>>> {
    for (text, ty) in literals {
        conn.queue_query("SELECT $1", &[ty.oid()], &[Some(text)])?;
        conn.queue_sync();
    }
    let mut readings = Vec::new();
    for &(_, ty) in literals {
        readings.push(match conn.collect().await {
            Err(error) if super::is_transient(&error) => return Err(error),
            Err(verdict) => Err(verdict),
            Ok(results) => {
                let cells = results.into_iter().flat_map(|result| result.rows).flatten();
                Ok(cells.flatten().next().and_then(|text| match ty {
                    Type::Opaque(_) => Some(Value::Text(text.into())),
                    _ => Value::parse(&text, ty).map(Value::into_owned),
                }))
            }
        });
    }
    Ok(readings)
}
