//! What the engine reports about itself, in terms that any door can encode.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
};

use hmhybrid_value::Error;

use super::{Compiled, Engine, buffer::Buffering, state::Statement};
use crate::{
    expr::Term,
    flush::Refusal,
    journal::Backlog,
    plan::Claim,
    schema::TableDef,
    store::{CommitSeq, Form, IndexSpec},
};

#[derive(Default)]
pub struct IndexReport {
    pub table: String,
    pub key: Vec<String>,
    pub condition: String,
    pub unique: bool,
    pub order: Vec<String>,
    pub groups: Vec<String>,
    pub aggregates: Vec<String>,
}

impl IndexReport {
    /// Its key and clauses, without its table.
    pub fn name(&self) -> String {
        let mut name = format!("({})", self.key.join(", "));
        for (clause, parts) in [
            ("WHERE", self.condition.clone()),
            ("ORDER BY", self.order.join(", ")),
            ("GROUP BY", self.groups.join(", ")),
            ("KEEPING", self.aggregates.join(", ")),
        ] {
            if !parts.is_empty() {
                name += &format!(" {clause} {parts}");
            }
        }
        name
    }

    pub(super) fn new(table: &TableDef, spec: &IndexSpec) -> IndexReport {
        let terms = |terms: &[Term]| terms.iter().map(|term| term.expr.show(table)).collect();
        let mut report = IndexReport {
            table: table.sql_name.clone(),
            key: terms(&spec.key),
            condition: spec
                .condition
                .as_ref()
                .map(|condition| condition.show(table))
                .unwrap_or_default(),
            unique: spec.unique,
            ..IndexReport::default()
        };
        match &spec.form {
            Form::Hash => {}
            Form::Ordered(order) => {
                report.order = order.iter().map(|term| term.show(table)).collect()
            }
            Form::Summary { groups, aggregates } => {
                report.groups = terms(groups);
                report.aggregates = aggregates
                    .iter()
                    .map(|aggregate| aggregate.show(table))
                    .collect();
            }
        }
        report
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
        let plans = self.compiled.plan.iter();
        plans
            .flat_map(|plan| {
                plan.indexes
                    .iter()
                    .map(|(table, spec)| IndexReport::new(&plan.tables[*table].def, spec))
            })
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

impl TableMode {
    pub fn name(self) -> &'static str {
        ["owned", "followed", "loading", "uncached"][self as usize]
    }
}

pub struct TableReport {
    pub name: String,
    pub mode: TableMode,
    pub reason: String,
    pub rows: usize,
    pub indexes: Vec<IndexReport>,
    pub memory: TableMemory,
}

#[derive(Default)]
pub struct TableMemory {
    pub rows: usize,
    pub row_bytes: usize,
    pub fixed_bytes: usize,
    pub share_bytes: u64,
    pub references: u64,
    pub misses: u64,
    /// Rows in memory, and the share of references that would then miss.
    pub curve: Vec<(u64, f64)>,
}

pub struct Status {
    pub backlog: Backlog,
    pub durable: CommitSeq,
    pub flushed: CommitSeq,
    pub flush_error: Option<Error>,
    pub refusal: Refusal,
    pub tables: Vec<TableReport>,
    pub statements: usize,
    pub memory_transactions: u64,
    pub forwarded_transactions: u64,
    pub waiting_transactions: usize,
    pub used_bytes: usize,
    pub idempotency_keys: usize,
}

impl Engine {
    pub fn list(&self) -> Vec<StatementReport> {
        let mut all: Vec<StatementReport> = self.state.read().patterns().map(Into::into).collect();
        all.sort_by(|a, b| a.compiled.name.cmp(&b.compiled.name));
        all
    }

    pub fn status(&self) -> Status {
        // In this order, so that flushed <= durable <= committed.
        let flushed = *self.journal.flushed.borrow();
        let durable = *self.journal.durable.borrow();
        let statements = self.state.read().patterns().count();
        let waiting_transactions = self.state.read().roster.waiting();
        let refusal = self.health.refusal.borrow().clone();
        let used_bytes = self.usage(&self.state.read()).total_bytes();
        Status {
            used_bytes,
            idempotency_keys: self.keys.len(),
            backlog: self.journal.backlog(),
            durable,
            flushed,
            flush_error: self.health.last_error.lock().clone(),
            refusal,
            tables: self.tables(),
            statements,
            memory_transactions: self.memory_transactions.load(Ordering::Relaxed),
            forwarded_transactions: self.forwarded_transactions.load(Ordering::Relaxed),
            waiting_transactions,
        }
    }

    fn tables(&self) -> Vec<TableReport> {
        let shares = self
            .buffering
            .as_ref()
            .map(Buffering::shares)
            .unwrap_or_default();
        let state = self.state.read();
        let mut named: BTreeMap<&str, (&TableDef, bool)> = BTreeMap::new();
        for compiled in state.patterns().map(|statement| &statement.compiled) {
            for def in &compiled.tables {
                named.entry(&def.sql_name).or_insert((def, false)).1 |= compiled.plan.is_ok();
            }
        }
        let report = |(def, needed): (&TableDef, bool)| {
            let cached = state.tables.get(&def.oid);
            let table = cached.map(|cached| &state.store[cached.id]);
            let declined = state.declined.of_table(def.oid);
            let (mode, reason) = match cached {
                Some(cached) if cached.claim == Claim::Own => (TableMode::Owned, None),
                Some(cached) if cached.claim == Claim::Pin => (
                    TableMode::Followed,
                    Some(
                        "is referred to by an owned table, so outside writers may not delete rows or change keys",
                    ),
                ),
                Some(_) if def.write_through => {
                    (TableMode::Followed, Some("is listed under write_through"))
                }
                Some(_) => (
                    TableMode::Followed,
                    def.unownable
                        .as_deref()
                        .or(Some("has no statement that writes it in memory")),
                ),
                None if declined.is_some() => (TableMode::Uncached, declined),
                None if needed
                    && def.primary_key.is_empty()
                    && state.obstacles.contains_key(&def.oid) =>
                {
                    (
                        TableMode::Uncached,
                        state.obstacles.get(&def.oid).map(String::as_str),
                    )
                }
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
                    .indexes()
                    .map(|(_, index)| IndexReport::new(&table.def, &index.spec))
            });
            TableReport {
                name: def.sql_name.clone(),
                mode,
                reason: reason.map_or_else(String::new, |reason| format!("it {reason}")),
                rows: table.map_or(0, |table| table.len()),
                indexes: specs.collect(),
                memory: table.map_or_else(TableMemory::default, |table| TableMemory {
                    rows: table.rows_in_memory(),
                    row_bytes: table.row_bytes(),
                    fixed_bytes: table.fixed_bytes(),
                    share_bytes: shares.get(&table.layout_id).map_or(0, |share| share.0),
                    curve: shares
                        .get(&table.layout_id)
                        .map(|share| share.1.clone())
                        .unwrap_or_default(),
                    references: table.references.load(Ordering::Relaxed),
                    misses: table.misses,
                }),
            }
        };
        named.into_values().map(report).collect()
    }
}
