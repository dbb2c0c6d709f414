//! Fills tables and indexes within the limit, and declines those that cannot fit.
//!
//! A statement that needs something declined is forwarded, with what it would take as the reason.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, atomic::Ordering},
};

use super::Buffering;
use crate::{
    engine::{Engine, reconcile::Need},
    limits::{INDEX_PART, LOAD_CHECK_BYTES, POLICY_ROW_BYTES, SLACK_PART, memory_for},
    plan::Plan,
    row::Row,
    schema::{ColumnId, TableOid},
    store::{CommitSeq, IndexSpec, RowId, Table},
};

/// The rows from which a column's width is judged.
const SAMPLE_ROWS: usize = 1024;

/// What there is no room for, with the reason. No index stands for the whole table.
#[derive(Default)]
pub struct Declined {
    reasons: HashMap<(TableOid, Option<String>), String>,
    /// What the statements needed when the reasons were found.
    demand: Demand,
}

type Demand = BTreeSet<(TableOid, String)>;

impl Declined {
    /// The table that keeps `plan` out of memory, and why.
    pub fn obstacle<'a>(&'a self, plan: &Plan) -> Option<(usize, &'a str)> {
        if self.reasons.is_empty() {
            return None;
        }
        let tables = (0..plan.tables.len()).map(|at| (at, None));
        let indexes = plan.indexes.iter();
        let indexes = indexes.map(|(at, spec)| (*at, Some(spec.identity.clone())));
        tables.chain(indexes).find_map(|(at, index)| {
            let why = self.reasons.get(&(plan.tables[at].def.oid, index))?;
            Some((at, why.as_str()))
        })
    }

    pub fn of_table(&self, table: TableOid) -> Option<&str> {
        let reasons = self.reasons.iter();
        let reasons = reasons.filter(|((of, _), _)| *of == table);
        reasons.min().map(|(_, why)| why.as_str())
    }

    /// Each table's shape, and the identities of its indexes.
    pub fn demand(plans: &[Arc<Plan>]) -> Demand {
        let mut demand = Demand::new();
        for plan in plans {
            let tables = plan.tables.iter();
            demand.extend(tables.map(|table| (table.def.oid, table.def.shape.clone())));
            let indexes = plan.indexes.iter();
            demand.extend(
                indexes.map(|(at, spec)| (plan.tables[*at].def.oid, spec.identity.clone())),
            );
        }
        demand
    }

    /// Gives everything another chance if any index or table is no longer needed as it was.
    /// Returns whether that changes a route.
    pub fn review(&mut self, demand: Demand) -> bool {
        let eased = !self.reasons.is_empty() && !self.demand.is_subset(&demand);
        if eased {
            self.reasons.clear();
        }
        self.demand = demand;
        eased
    }
}

/// What a table's indexes took for the rows that they had when there was no more room.
pub struct Shortfall {
    table: TableOid,
    pub rows: usize,
    /// Of the primary key's index, and all else that the table cannot do without.
    base_bytes: usize,
    /// The other indexes, each with what its columns take in stubs.
    indexes: Vec<(String, usize)>,
    /// Of the other tables.
    others_bytes: usize,
}

impl Shortfall {
    fn new(table: &Table, others_bytes: usize) -> Shortfall {
        let sample = Vec::from_iter(
            table
                .row_ids()
                .take(SAMPLE_ROWS)
                .filter_map(|id| table.outline(id)),
        );
        let stub_bytes = |column: ColumnId| {
            let lengths = sample
                .iter()
                .filter_map(|row| table.def.field(column).raw(row));
            lengths.map(<[u8]>::len).sum::<usize>() * table.len() / sample.len().max(1)
        };
        let (mut indexes, mut base_bytes, mut counted) =
            (Vec::new(), table.fixed_bytes(), BTreeSet::new());
        for (_, index) in table.indexes().skip(table.has_key().into()) {
            let columns = index.spec.columns().into_iter();
            let columns = Vec::from_iter(
                columns.filter(|c| table.has_key() && !table.def.primary_key.contains(c)),
            );
            let first_counted = columns
                .iter()
                .copied()
                .filter(|&column| counted.insert(column));
            base_bytes = base_bytes
                .saturating_sub(index.bytes() + first_counted.map(stub_bytes).sum::<usize>());
            let built = index.unbuilt_from.unwrap_or(table.end());
            let whole = index.bytes() as f64 * f64::from(table.end().0) / f64::from(built.0.max(1));
            let bytes = whole as usize + columns.into_iter().map(stub_bytes).sum::<usize>();
            indexes.push((index.spec.identity.clone(), bytes));
        }
        let least_bytes = table.len() * size_of::<Row>()
            + table
                .indexes()
                .take(1)
                .map(|(_, key)| key.bytes())
                .sum::<usize>();
        Shortfall {
            table: table.def.oid,
            rows: table.len(),
            base_bytes: base_bytes.max(least_bytes),
            indexes,
            others_bytes,
        }
    }
}

fn show(bytes: f64) -> String {
    match bytes / 1024.0 {
        kib if kib < 1024.0 => format!("{}KiB", kib.ceil()),
        kib => format!("{}MiB", (kib / 1024.0).ceil()),
    }
}

/// Counts a table against the limit while it is being loaded.
pub struct Filling<'a> {
    engine: &'a Engine,
    /// The rows before this one have been evicted.
    oldest: RowId,
    unchecked_bytes: usize,
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        self.engine
            .limited()
            .loading_bytes
            .store(0, Ordering::Relaxed);
    }
}

impl Filling<'_> {
    pub fn add(&mut self, table: &mut Table, row: Row) -> Result<(), Shortfall> {
        self.unchecked_bytes += row.len() + POLICY_ROW_BYTES * table.indexes().size_hint().0.max(1);
        table.insert(row, CommitSeq::default());
        if self.unchecked_bytes < LOAD_CHECK_BYTES {
            return Ok(());
        }
        self.check(table)
    }

    /// The table's rows take what the others leave free. Its indexes push out the others' rows.
    pub fn check(&mut self, table: &mut Table) -> Result<(), Shortfall> {
        let (engine, buffering) = (self.engine, self.engine.limited());
        self.unchecked_bytes = 0;
        let mut others = engine.usage(&engine.state.read());
        others.fixed_bytes -= buffering.loading_bytes.load(Ordering::Relaxed);
        let free = buffering
            .part(1.0 - SLACK_PART)
            .saturating_sub(others.total_bytes());
        let rows = |table: &Table| {
            let evictable = table.rows_in_memory() * usize::from(table.can_evict());
            table.row_bytes() + evictable * POLICY_ROW_BYTES
        };
        let room = free.saturating_sub(table.fixed_bytes());
        while rows(table) > room {
            table.evict(self.oldest);
            self.oldest.0 += 1;
        }
        if table.fixed_bytes() + others.fixed_bytes > buffering.part(INDEX_PART) {
            return Err(Shortfall::new(table, others.fixed_bytes));
        }
        let own = table.fixed_bytes() + rows(table);
        buffering.loading_bytes.store(own, Ordering::Relaxed);
        if room == 0 {
            engine.make_room();
        }
        Ok(())
    }
}

impl Buffering {
    /// Why each index is declined, when the table has `rows` rows. At least one is, or else the table.
    fn choose(
        &self,
        short: Shortfall,
        rows: usize,
        is_new: impl Fn(&str) -> bool,
    ) -> Vec<(Option<String>, String)> {
        let scale = rows.max(short.rows) as f64 / short.rows.max(1) as f64;
        let mut indexes = short.indexes;
        indexes.sort_by_key(|(identity, bytes)| (is_new(identity), *bytes));
        let all = short.base_bytes + indexes.iter().map(|(_, bytes)| bytes).sum::<usize>();
        let (all, others) = (all as f64 * scale, short.others_bytes as f64);
        let room = (self.part(INDEX_PART) as f64 - others).max(0.0);
        // Hash tables double, so the whole may take half as much again as a part suggests.
        let why = format!(
            "needs about {} for its indexes, and the setting memory leaves {} for them; {} should do",
            show(all),
            show(room),
            show(memory_for(((all * 1.5 + others) / INDEX_PART) as u64) as f64),
        );
        let mut used = short.base_bytes as f64 * scale;
        if used > room || indexes.is_empty() {
            return vec![(None, why)];
        }
        let last = indexes.len() - 1;
        let mut declined = Vec::new();
        for (at, (identity, bytes)) in indexes.into_iter().enumerate() {
            let with_it = used + bytes as f64 * scale;
            if with_it > room || at == last && declined.is_empty() {
                declined.push((Some(identity), why.clone()));
            } else {
                used = with_it;
            }
        }
        declined
    }
}

impl Engine {
    /// Readies a new table to take its rows one by one, if memory is limited.
    pub(in crate::engine) fn filling(&self, table: &mut Table, need: &Need) -> Option<Filling<'_>> {
        self.buffering.as_ref()?;
        table.allow_eviction();
        table.index_loaded_rows(need.indexes.values().cloned().collect());
        Some(Filling {
            engine: self,
            oldest: RowId(0),
            unchecked_bytes: 0,
        })
    }

    /// Checks a table in service, to which the index `spec` is being added. If there is no room,
    /// declines the index and returns `false`.
    pub(in crate::engine) fn index_fits(&self, table: TableOid, spec: &IndexSpec) -> bool {
        let Some(buffering) = &self.buffering else {
            return true;
        };
        let (short, rows) = {
            let state = &mut *self.state.write();
            let fixed_bytes = self.usage(state).fixed_bytes;
            let Some(cached) = state.tables.get(&table) else {
                return true;
            };
            if fixed_bytes <= buffering.part(INDEX_PART) {
                return true;
            }
            let table = &mut state.store[cached.id];
            let short = Shortfall::new(table, fixed_bytes - table.fixed_bytes());
            for index in table.surplus_indexes(|other| other.identity != spec.identity) {
                table.drop_index(index);
            }
            (short, table.len())
        };
        // Those in service stay, whatever the estimates say.
        let (_, why) = buffering.choose(short, rows, |_| false).swap_remove(0);
        self.decline_each(table, [(Some(spec.identity.clone()), why)]);
        false
    }

    /// After a load has run out of room. Indexes that were in service before are declined last.
    pub(in crate::engine) fn decline(
        &self,
        short: Shortfall,
        rows: usize,
        is_new: impl Fn(&str) -> bool,
    ) {
        let table = short.table;
        self.decline_each(table, self.limited().choose(short, rows, is_new));
    }

    fn decline_each(
        &self,
        table: TableOid,
        reasons: impl IntoIterator<Item = (Option<String>, String)>,
    ) {
        let state = &mut *self.state.write();
        let reasons = reasons
            .into_iter()
            .map(|(index, why)| ((table, index), why));
        state.declined.reasons.extend(reasons);
        state.untidy = true;
        state.relink();
    }
}
