//! What the engine reports about itself, in terms that any door can encode.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
};

use hmhybrid_value::Error;

use super::{Compiled, Engine, state::Statement};
use crate::{
    flush::Refusal,
    journal::Backlog,
    schema::TableDef,
    store::{CommitSeq, IndexSpec},
};

pub struct IndexReport {
    pub table: String,
    pub key: Vec<String>,
    pub condition: String,
    pub unique: bool,
}

impl IndexReport {
    fn new(table: &TableDef, spec: &IndexSpec) -> IndexReport {
        IndexReport {
            table: table.sql_name.clone(),
            key: table.column_names(&spec.key),
            condition: spec.condition_sql.clone(),
            unique: spec.unique,
        }
    }
}

pub struct StatementReport {
    pub compiled: Arc<Compiled>,
    pub forwarded_because: Option<String>,
}

impl StatementReport {
    /// The route that the statement will take once its tables are loaded.
    pub(super) fn planned(compiled: Arc<Compiled>) -> StatementReport {
        let forwarded_because = compiled.plan.as_ref().err().map(|why| why.0.clone());
        StatementReport {
            compiled,
            forwarded_because,
        }
    }

    pub fn indexes(&self) -> Vec<IndexReport> {
        let plan = self.compiled.plan.iter();
        plan.filter_map(|plan| Some(IndexReport::new(&plan.table, plan.index()?)))
            .collect()
    }
}

impl From<&Statement> for StatementReport {
    fn from(statement: &Statement) -> StatementReport {
        let forwarded_because = statement.route.as_ref().err().map(|why| why.0.clone());
        StatementReport {
            compiled: statement.compiled.clone(),
            forwarded_because,
        }
    }
}

#[derive(Clone, Copy)]
pub enum TableMode {
    Owned,
    Followed,
    Loading,
    Uncached,
}

pub struct TableReport {
    pub name: String,
    pub mode: TableMode,
    pub reason: String,
    pub rows: usize,
    pub indexes: Vec<IndexReport>,
}

pub struct Status {
    pub unready: Option<Error>,
    pub epoch: i64,
    pub backlog: Backlog,
    pub durable: CommitSeq,
    pub flushed: CommitSeq,
    pub flush_error: Option<Error>,
    pub refusal: Refusal,
    pub tables: Vec<TableReport>,
    pub statements: usize,
    pub memory_transactions: u64,
    pub forwarded_transactions: u64,
}

impl Engine {
    pub fn list(&self) -> Vec<StatementReport> {
        let mut all: Vec<StatementReport> = self
            .state
            .read()
            .statements
            .values()
            .map(Into::into)
            .collect();
        all.sort_by(|a, b| a.compiled.name.cmp(&b.compiled.name));
        all
    }

    pub fn status(&self) -> Status {
        // In this order, so that flushed <= durable <= committed.
        let flushed = *self.journal.flushed.borrow();
        let durable = *self.journal.durable.borrow();
        let statements = self.state.read().statements.len();
        let refusal = self.health.refusal.borrow().clone();
        Status {
            unready: self.ready().err(),
            epoch: self.epoch.0,
            backlog: self.journal.backlog(),
            durable,
            flushed,
            flush_error: self.health.last_error.lock().clone(),
            refusal,
            tables: self.tables(),
            statements,
            memory_transactions: self.memory_transactions.load(Ordering::Relaxed),
            forwarded_transactions: self.forwarded_transactions.load(Ordering::Relaxed),
        }
    }

    fn tables(&self) -> Vec<TableReport> {
        let state = self.state.read();
        let mut named: BTreeMap<&str, (&TableDef, bool)> = BTreeMap::new();
        for compiled in state
            .statements
            .values()
            .map(|statement| &statement.compiled)
        {
            for def in &compiled.tables {
                named.entry(&def.sql_name).or_insert((def, false)).1 |= compiled.plan.is_ok();
            }
        }
        let report = |(def, needed): (&TableDef, bool)| {
            let cached = state.tables.get(&def.oid);
            let table = cached.map(|cached| &state.store[cached.id]);
            let (mode, reason) = match cached {
                Some(cached) if cached.gate.is_some() => (TableMode::Owned, None),
                Some(_) => (
                    TableMode::Followed,
                    def.unownable
                        .as_deref()
                        .or(Some("has no statement that writes it in memory")),
                ),
                None if needed => (
                    TableMode::Loading,
                    state.obstacles.get(&def.oid).map(String::as_str),
                ),
                None => (
                    TableMode::Uncached,
                    def.uncacheable
                        .as_deref()
                        .or(Some("has no statement that runs in memory")),
                ),
            };
            let specs = table.iter().flat_map(|table| {
                table
                    .index_specs()
                    .map(|spec| IndexReport::new(&table.def, spec))
            });
            TableReport {
                name: def.sql_name.clone(),
                mode,
                reason: reason.map_or_else(String::new, |reason| format!("it {reason}")),
                rows: table.map_or(0, |table| table.len()),
                indexes: specs.collect(),
            }
        };
        named.into_values().map(report).collect()
    }
}
