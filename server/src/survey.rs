//! Plans patterns without serving them, and estimates the memory that they would take.
//!
//! Invariant: every session is read-only. No lease is taken and the `hmhybrid` schema is not
//! used, so a server may be running on the database, or none may ever have.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;
use serde::Serialize;
use sqlx::{PgConnection, postgres::types::Oid};

use crate::{
    engine::{Compiled, Compiler, LOCKED_OUTSIDE, UNFOLLOWABLE},
    limits::LOCK_WAIT,
    plan::{Action, Claim, Plan},
    postgres::{Database, Hosts, catalog, definition, load, pg_error},
    row::Row,
    schema::{ColumnId, IndexPart, TableDef, TableOid},
    settings::Settings,
    store::{Form, Index, IndexSpec, Key, LayoutId, RowId, Table, allocated, in_tree, stub_bytes},
};

/// About this much of each table is read.
const SAMPLE_BYTES: f64 = (16 << 20) as f64;
/// A larger heap is sampled by page and not by row, so that it is not read whole.
const MAX_SCANNED_BYTES: i64 = 64 << 20;
/// Each index is tried on at most this many of the sampled rows.
const MAX_KEPT_ROWS: usize = 2048;
/// A key's set of rows, before any row: its place in the slab, and its first node.
const SET_BYTES: f64 = 96.0;

#[derive(Clone, Debug, Serialize)]
pub struct Survey {
    pub statements: Vec<StatementSurvey>,
    /// Those that the server would own or follow.
    pub tables: Vec<TableSurvey>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct StatementSurvey {
    pub name: String,
    /// Why it would be forwarded, if it would.
    pub reason: Option<String>,
    pub writes: bool,
    /// If it is forwarded, pending writes have to be flushed first.
    pub uses_owned_table: bool,
    /// Of a write in memory: the indexes that it maintains there.
    pub indexes_touched: usize,
    /// Of a write in memory: PostgreSQL's indexes that get a new entry, besides the first.
    pub disk_indexes_touched: usize,
    /// Of a write in memory: the bytes that it assigns to a row.
    pub written_bytes: u64,
}

/// Rows and sizes are estimates from a sample, unless the table is small.
#[derive(Clone, Debug, Serialize)]
pub struct TableSurvey {
    pub name: String,
    pub owned: bool,
    /// Zero for a table that is only appended to, whose rows are not kept.
    pub rows: u64,
    pub row_bytes: u64,
    pub indexes: usize,
    /// What stays in memory for every row, evicted or not.
    pub index_bytes: u64,
    /// What the rows would leave behind, were they all evicted.
    pub stub_bytes: u64,
}

/// What the plans need of one table.
struct Need {
    def: Arc<TableDef>,
    owned: bool,
    keeps_rows: bool,
    indexes: HashMap<String, IndexSpec>,
    sample: Sample,
}

#[derive(Default)]
struct Sample {
    kept: Vec<Row>,
    table_rows: f64,
}

/// Uses the database, the patterns and `write_through` of `settings`.
pub async fn run(settings: &Settings) -> Result<Survey> {
    settings.check()?;
    let database = Database::open(&Hosts::of(settings)?).await?;
    let sessions = (database.sessions.clone())
        .with_setting("default_transaction_read_only", "on")
        .with_setting("lock_timeout", &LOCK_WAIT.as_millis().to_string());
    let mut session = Connection::connect(&sessions).await?;
    let mut link = database.link("SET default_transaction_read_only = on");
    let conn = link.get().await?;
    for name in &settings.write_through {
        if catalog::resolve(conn, name).await?.is_none() {
            let message = format!("write_through: table {name} does not exist");
            return Err(Error::new(Code::INVALID_PARAMETER, message));
        }
    }
    let mut compiler = Compiler::new(&mut session, conn, &settings.write_through).await?;
    let compiled = compiler.admit(&settings.patterns, true).await?;

    let mut needs = needs(&compiled);
    for need in needs.values_mut() {
        let sample = Sample::take(conn, need.def.oid).await;
        need.sample = sample.map_err(|error| error.context(&need.def.sql_name))?;
    }
    let mut statements = Vec::new();
    for compiled in &compiled {
        let (tables, writes) = locks(&mut session, &compiled.sql).await?;
        let owned = |table| needs.get(table).is_some_and(|need| need.owned);
        let mut statement = StatementSurvey {
            name: compiled.name.clone(),
            writes,
            uses_owned_table: tables.iter().any(owned),
            ..StatementSurvey::default()
        };
        match &compiled.plan {
            Ok(plan) => match obstacle(plan, &needs) {
                None => statement.weigh(plan, &needs),
                reason => statement.reason = reason,
            },
            Err(why) => statement.reason = Some(why.0.clone()),
        }
        statements.push(statement);
    }
    let tables = needs.values().map(Need::survey).collect();
    Ok(Survey { statements, tables })
}

fn needs(compiled: &[Arc<Compiled>]) -> BTreeMap<TableOid, Need> {
    let mut needs = BTreeMap::new();
    for plan in compiled.iter().flat_map(|compiled| &compiled.plan) {
        for (at, table) in plan.tables.iter().enumerate() {
            let (def, keyed) = (&table.def, !table.def.primary_key.is_empty());
            let need = needs.entry(def.oid).or_insert_with(|| Need {
                def: def.clone(),
                owned: false,
                keeps_rows: keyed,
                indexes: HashMap::new(),
                sample: Sample::default(),
            });
            need.owned |= table.claim == Claim::Own;
            need.keeps_rows |= table.reads_rows;
            let primary = keyed.then(|| IndexSpec::on_columns(def, &def.primary_key));
            let derived = plan.indexes.iter().filter(|(of, _)| *of == at);
            for spec in derived.map(|(_, spec)| spec.clone()).chain(primary) {
                need.indexes.insert(spec.identity.clone(), spec);
            }
        }
    }
    needs.retain(|_, need| need.owned || !need.def.primary_key.is_empty());
    needs
}

/// What keeps a plan out of memory, given what the other plans make of its tables.
fn obstacle(plan: &Plan, needs: &BTreeMap<TableOid, Need>) -> Option<String> {
    let locks_rows = matches!(plan.action, Action::Select(_, Some(_)));
    plan.tables.iter().enumerate().find_map(|(at, table)| {
        let why = match needs.get(&table.def.oid) {
            None => UNFOLLOWABLE,
            Some(need) if locks_rows && at == 0 && !need.owned => LOCKED_OUTSIDE,
            Some(_) => return None,
        };
        Some(format!("table \"{}\" {why}", table.def.name))
    })
}

/// The tables that parsing the statement locks, and whether it locks any for writing.
async fn locks(session: &mut Connection, sql: &str) -> Result<(Vec<TableOid>, bool)> {
    session.batch("BEGIN").await?;
    session.describe(sql).await?;
    let held = "SELECT relation, mode FROM pg_locks
                WHERE pid = pg_backend_pid() AND locktype = 'relation'";
    let cells = session.query(held, &[]).await?.rows.concat();
    session.batch("ROLLBACK").await?;
    let cells = || cells.iter().flatten();
    let tables = cells().flat_map(|cell| cell.parse()).map(TableOid);
    Ok((
        tables.collect(),
        cells().any(|mode| mode == "RowExclusiveLock"),
    ))
}

impl StatementSurvey {
    fn weigh(&mut self, plan: &Plan, needs: &BTreeMap<TableOid, Need>) {
        let Some(need) = plan.tables.first().and_then(|t| needs.get(&t.def.oid)) else {
            return;
        };
        let def = &need.def;
        let changing: BTreeSet<ColumnId> = match &plan.action {
            Action::Select(..) => return,
            Action::Update { set, .. } => set.changing.clone(),
            Action::Insert(_) | Action::Delete(_) => (0..def.columns.len()).collect(),
        };
        let specs = need.indexes.values();
        self.indexes_touched = specs
            .filter(|s| !s.columns().is_disjoint(&changing))
            .count();
        if matches!(plan.action, Action::Delete(_)) {
            return;
        }
        // If one indexed column changes, PostgreSQL adds an entry to every index.
        let mut parts = def.indexes.iter().flat_map(|index| &index.parts);
        if parts.any(|part| matches!(part, IndexPart::Column(c) if changing.contains(c))) {
            self.disk_indexes_touched = def.indexes.len() - 1;
        }
        let written = |row: &[u8]| {
            let cells = changing.iter().filter_map(|&c| def.field(c).raw(row));
            cells.map(<[u8]>::len).sum()
        };
        self.written_bytes = need.sample.mean(written) as u64;
    }
}

impl Need {
    fn survey(&self) -> TableSurvey {
        let rows = if self.keeps_rows {
            self.sample.table_rows
        } else {
            0.0
        };
        let row_bytes = self.sample.mean(|row| allocated(row.len()));
        let mut model = Table::new(self.def.clone(), LayoutId(0), true);
        self.sample
            .kept
            .iter()
            .for_each(|row| model.load(row.clone()));
        model.index_loaded_rows(self.indexes.values().cloned().collect());
        let indexes = model.indexes().map(|(_, index)| index);
        let index_bytes = indexes.fold(0.0, |sum, index| sum + self.sample.index_bytes(index));
        let indexed = self.indexes.values().flat_map(IndexSpec::columns).collect();
        let stub_bytes = self.sample.mean(|row| stub_bytes(&self.def, &indexed, row));
        TableSurvey {
            stub_bytes: (rows * stub_bytes) as u64,
            name: self.def.sql_name.clone(),
            owned: self.owned,
            rows: rows as u64,
            row_bytes: (rows * row_bytes) as u64,
            indexes: self.indexes.len(),
            index_bytes: (index_bytes + rows * size_of::<Row>() as f64) as u64,
        }
    }
}

impl Sample {
    /// Needs no statistics, which may be missing or stale.
    async fn take(conn: &mut PgConnection, table: TableOid) -> Result<Sample> {
        let sizes = sqlx::query_as("SELECT pg_table_size($1), pg_relation_size($1)");
        let sizes = sizes.bind(Oid(table.0)).fetch_one(&mut *conn).await;
        let (all_bytes, heap_bytes): (i64, i64) = sizes.map_err(pg_error)?;
        let share = (SAMPLE_BYTES / all_bytes as f64).min(1.0);
        let method = if heap_bytes > MAX_SCANNED_BYTES {
            "SYSTEM"
        } else {
            "BERNOULLI"
        };
        let mut def = definition::table(conn, table).await?;
        def.sql_name += &format!(" TABLESAMPLE {method} ({}) REPEATABLE (0)", share * 100.0);

        let (mut kept, mut seen, mut stride) = (Vec::new(), 0_usize, 1);
        let keep = |row| {
            if seen.is_multiple_of(stride) {
                kept.push(row);
            }
            if kept.len() == MAX_KEPT_ROWS {
                kept = std::mem::take(&mut kept).into_iter().step_by(2).collect();
                stride *= 2;
            }
            seen += 1;
            Ok(())
        };
        load::all_rows(conn, &def, keep).await?;
        let table_rows = seen as f64 / share;
        Ok(Sample { kept, table_rows })
    }

    fn mean(&self, of: impl Fn(&[u8]) -> usize) -> f64 {
        let total: usize = self.kept.iter().map(|row| of(row)).sum();
        total as f64 / self.kept.len().max(1) as f64
    }

    /// From an index of the sample to one of the table.
    fn index_bytes(&self, index: &Index) -> f64 {
        let (spec, mut counts) = (&index.spec, HashMap::<Key, f64>::new());
        for row in &self.kept {
            let Ok(Some(mut key)) = spec.key_of(row) else {
                continue;
            };
            if let Form::Summary { groups, .. } = &spec.form {
                for term in groups {
                    let value = term.expr.of(row).into_iter();
                    value.for_each(|value| key.push_nullable(&value, term.ty));
                }
            }
            *counts.entry(key).or_default() += 1.0;
        }
        if counts.is_empty() {
            return 0.0;
        }
        let (sampled, distinct) = (counts.values().sum::<f64>(), counts.len() as f64);
        let entries = sampled * self.table_rows / self.kept.len() as f64;
        // Haas and Stokes's estimate of distinct values, which ANALYZE uses too.
        let once = counts.values().filter(|&&count| count == 1.0).count() as f64;
        let keys = sampled * distinct / (sampled - once + once * sampled / entries);
        let length = |key: &Key| key.len_bytes() - size_of::<Key>();
        let key_bytes = counts
            .keys()
            .map(length)
            .sum::<usize>()
            .div_ceil(counts.len());
        let boxed_key = (size_of::<Box<[u8]>>() + allocated(key_bytes)) as f64;
        match &spec.form {
            // Its size goes in steps, and keys that are alone in the sample may have company.
            Form::Hash => {
                let slot = match key_bytes {
                    ..=12 => key_bytes.next_multiple_of(4).max(4) as f64 + 5.0,
                    _ => boxed_key + 9.0,
                };
                let slots = ((keys * 8.0 / 7.0) as u64).next_power_of_two() as f64;
                let repeats = (entries - keys).max(0.0);
                slots * slot
                    + keys.min(repeats) * SET_BYTES
                    + repeats * in_tree(size_of::<RowId>()) as f64
            }
            Form::Ordered(_) => index.bytes() as f64 * entries / sampled,
            Form::Summary { .. } => index.bytes() as f64 * keys / distinct,
        }
    }
}
