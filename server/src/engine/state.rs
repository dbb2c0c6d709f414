//! Everything under the store's lock: the tables in memory, and each statement's route.
//!
//! Invariant: a statement's route is memory only while its table is loaded, current, and of the
//! shape it was planned for. Whatever casts doubt on a table takes it out of service, and its
//! statements are forwarded until it is back.

use std::{collections::BTreeMap, sync::Arc};

use hashbrown::HashMap;

use super::{compile::Compiled, gate::Gate};
use crate::{
    postgres::catalog::Fingerprint,
    schema::TableOid,
    sql::{Planned, Unsupported},
    store::{CommitSeq, LayoutId, Store, Table, TableId},
    txn::{Linked, Scratch},
};

pub struct Cached {
    pub id: TableId,
    /// An owned table has one; a followed table has none.
    pub gate: Option<Arc<Gate>>,
    pub fingerprint: Fingerprint,
    /// Captured changes may be waiting that memory ought to show by now.
    pub behind: bool,
}

pub struct Route {
    pub linked: Linked,
    /// That of the table which the statement writes.
    pub gate: Option<Arc<Gate>>,
}

pub struct Statement {
    pub compiled: Arc<Compiled>,
    pub route: Planned<Route>,
}

#[derive(Default)]
pub struct State {
    pub store: Store,
    pub scratch: Scratch,
    pub committed: CommitSeq,
    pub stopping: bool,
    pub tables: BTreeMap<TableOid, Cached>,
    pub statements: HashMap<String, Statement>,
    /// Why a table that statements want is not in memory, other than that it is being loaded.
    pub obstacles: HashMap<TableOid, String>,
    /// The latest commit to any table that has since left memory.
    pub retired_commit: CommitSeq,
    pub newest_layout: i64,
    /// How often the capture triggers were found to have dropped keys.
    pub overruns: u64,
    /// Triggers or layouts may be left over in PostgreSQL.
    pub untidy: bool,
}

impl State {
    pub fn cached(&self) -> impl Iterator<Item = (&Cached, &Table)> {
        self.tables
            .values()
            .map(|cached| (cached, &self.store[cached.id]))
    }

    pub fn layouts(&self) -> Vec<LayoutId> {
        self.cached().map(|(_, table)| table.layout_id).collect()
    }

    /// Takes tables out of memory, and returns whether there were any. Their pending writes are
    /// in the journal, and flush as usual.
    pub fn retire(&mut self, why: &str, condemned: impl Fn(&Cached, &Table) -> bool) -> bool {
        let leaving = self
            .tables
            .extract_if(.., |_, cached| condemned(cached, &self.store[cached.id]));
        let leaving: Vec<TableId> = leaving.map(|(_, cached)| cached.id).collect();
        for &id in &leaving {
            let table = self.store.remove(id);
            tracing::info!(table = ?table.def.sql_name, "out of memory's service: {why}");
            self.retired_commit = self.retired_commit.max(table.last_commit);
            self.untidy = true;
            // Freeing millions of rows would hold the lock too long.
            tokio::task::spawn_blocking(move || drop(table));
        }
        if !leaving.is_empty() {
            self.relink();
        }
        !leaving.is_empty()
    }

    pub fn set_behind(&mut self, behind: bool, chosen: impl Fn(&Cached, &Table) -> bool) {
        let mut changed = false;
        for cached in self.tables.values_mut() {
            if cached.behind != behind && chosen(cached, &self.store[cached.id]) {
                (cached.behind, changed) = (behind, true);
            }
        }
        if changed {
            self.relink();
        }
    }

    pub fn define(&mut self, compiled: Arc<Compiled>) {
        let route = self.route(&compiled);
        self.statements
            .insert(compiled.name.clone(), Statement { compiled, route });
    }

    /// Works out every route again. Due after any change to the set of tables or indexes.
    pub fn relink(&mut self) {
        let mut statements = std::mem::take(&mut self.statements);
        for statement in statements.values_mut() {
            statement.route = self.route(&statement.compiled);
        }
        self.statements = statements;
    }

    fn route(&self, compiled: &Compiled) -> Planned<Route> {
        let plan = compiled.plan.clone()?;
        let because = |why: &str| Unsupported(format!("table \"{}\" {why}", plan.table.name));
        let loading = || {
            because(
                self.obstacles
                    .get(&plan.table.oid)
                    .map_or("is being loaded", |why| why),
            )
        };
        let cached = self.tables.get(&plan.table.oid).ok_or_else(loading)?;
        if cached.fingerprint.shape != plan.table.shape || plan.writes() && cached.gate.is_none() {
            return Err(loading());
        }
        if cached.behind {
            return Err(because("is catching up with changes made in PostgreSQL"));
        }
        let find = |spec| {
            self.store[cached.id]
                .find_index(spec)
                .ok_or_else(|| because("is being indexed"))
        };
        Ok(Route {
            gate: cached.gate.clone().filter(|_| plan.writes()),
            linked: Linked {
                index: plan.index().map(find).transpose()?,
                table: cached.id,
                signature: compiled.signature.clone(),
                plan,
            },
        })
    }
}
