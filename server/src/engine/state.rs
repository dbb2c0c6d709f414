//! Everything under the store's lock: the tables in memory, and each statement's route.
//!
//! Invariant: a statement's route is memory only while its tables are loaded, current, and of the
//! shape it was planned for. Whatever casts doubt on a table takes it out of service, and its
//! statements are forwarded until it is back.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
};

use hashbrown::HashMap;
use hmhybrid_value::{Code, Error};

use super::{buffer::Declined, compile::Compiled, gate::Gate, matching::pattern_of, open::Roster};
use crate::{
    plan::{Action, Claim, Plan, TableUse},
    postgres::catalog::Fingerprint,
    schema::{Output, TableOid},
    sql::Unsupported,
    store::{CommitSeq, LayoutId, Store, Table, TableId},
    txn::{Linked, Scratch, Sequences},
};

pub const UNFOLLOWABLE: &str = "has no primary key by which to follow outside writes";
pub const LOCKED_OUTSIDE: &str = "is open to outside writers, so its rows are locked in PostgreSQL";

pub struct Cached {
    pub id: TableId,
    /// What its triggers guarantee.
    pub claim: Claim,
    pub gate: Arc<Gate>,
    pub fingerprint: Fingerprint,
    /// Captured changes may be waiting that memory ought to show by now.
    pub behind: bool,
    /// The fraction of the buffer that the user has given it.
    pub share: Option<f64>,
}

impl Cached {
    pub fn is_followed(&self) -> bool {
        self.claim < Claim::Own
    }
}

pub struct Route {
    pub linked: Arc<Linked>,
    /// Those of the tables that the statement writes, locks or refers to.
    pub gates: Vec<(TableOid, Arc<Gate>)>,
}

pub struct Statement {
    pub compiled: Arc<Compiled>,
    pub route: Result<Route, Unsupported>,
}

pub type Statements = HashMap<String, Statement>;

#[derive(Default)]
pub struct State {
    pub store: Store,
    pub scratch: Scratch,
    pub sequences: Sequences,
    pub roster: Roster,
    pub committed: CommitSeq,
    pub stopping: bool,
    pub tables: BTreeMap<TableOid, Cached>,
    pub statements: Statements,
    /// The patterns that have a plan, by the key of their template.
    pub by_template: HashMap<String, Vec<Arc<Compiled>>>,
    /// Everything is forwarded.
    pub learning: bool,
    /// Why a table that statements want is not in memory, other than that it is being loaded.
    pub obstacles: HashMap<TableOid, String>,
    pub declined: Declined,
    /// The latest commit that may have written, or relied on, a table that has since left memory.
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
        let leaving: Vec<Cached> = leaving.map(|(_, cached)| cached).collect();
        for cached in &leaving {
            let table = self.store.remove(cached.id);
            let name = &table.def.sql_name;
            tracing::info!(table = name, "out of memory's service: {why}");
            if cached.claim > Claim::Read {
                self.retired_commit = self.committed;
            }
            self.untidy = true;
            let error = Error::new(
                Code::SERIALIZATION_FAILURE,
                format!("table {name} left memory during the transaction"),
            )
            .detail(format!("The cause: {why}."))
            .hint("Retry the transaction.");
            self.roster
                .abort(&error, |open| open.tables.contains(&table.def.oid));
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

    /// The registered statements, without their variants.
    pub fn patterns(&self) -> impl Iterator<Item = &Statement> {
        self.statements
            .values()
            .filter(|statement| statement.compiled.declared.is_empty())
    }

    pub fn define(&mut self, compiled: Arc<Compiled>) {
        self.undefine(&compiled.name);
        if compiled.declared.is_empty() && compiled.plan.is_ok() {
            self.by_template
                .entry(compiled.template.key.clone())
                .or_default()
                .push(compiled.clone());
        }
        let route = self.route(&compiled);
        self.statements
            .insert(compiled.name.clone(), Statement { compiled, route });
    }

    /// Removes a statement and its variants.
    pub fn undefine(&mut self, name: &str) {
        let Some(key) = self
            .statements
            .get(name)
            .map(|old| old.compiled.template.key.clone())
        else {
            return;
        };
        for (_, old) in self
            .statements
            .extract_if(|other, _| other == name || pattern_of(other) == name)
        {
            old.compiled.outdated.store(true, Ordering::Relaxed);
        }
        self.by_template
            .entry(key)
            .and_replace_entry_with(|_, mut alike| {
                alike.retain(|other| other.name != name);
                (!alike.is_empty()).then_some(alike)
            });
    }

    /// Works out every route again. Due after any change to the set of tables or indexes.
    pub fn relink(&mut self) {
        let mut statements = std::mem::take(&mut self.statements);
        for statement in statements.values_mut() {
            statement.route = self.route(&statement.compiled);
        }
        self.statements = statements;

        let mut roster = std::mem::take(&mut self.roster);
        for open in roster.all_mut() {
            for check in &mut open.pending.deferred {
                match self.link(&check.linked.plan, &check.linked.outputs) {
                    Ok(route) => check.linked = route.linked,
                    Err(_) => open.must_move = true,
                }
            }
        }
        self.roster = roster;
    }

    fn route(&self, compiled: &Compiled) -> Result<Route, Unsupported> {
        let route = match &compiled.plan {
            _ if self.learning => Err(Unsupported("the server is learning".into())),
            Ok(plan) => self.link(plan, &compiled.signature.outputs),
            Err(why) => Err(why.clone()),
        };
        compiled.in_memory.store(route.is_ok(), Ordering::Relaxed);
        route
    }

    fn link(&self, plan: &Arc<Plan>, outputs: &Arc<[Output]>) -> Result<Route, Unsupported> {
        let because = |table: &TableUse, why: &str| {
            Unsupported(format!("table \"{}\" {why}", table.def.name))
        };
        if let Some((table, why)) = self.declined.obstacle(plan) {
            return Err(because(&plan.tables[table], why));
        }
        let locks_rows = matches!(plan.action, Action::Select(_, Some(_)));
        let (mut tables, mut followed, mut gates) = (Vec::new(), Vec::new(), Vec::new());
        for (at, table) in plan.tables.iter().enumerate() {
            let fits = |cached: &&Cached| {
                cached.fingerprint.shape == table.def.shape
                    && cached.claim >= table.claim
                    && (self.store[cached.id].keeps_rows || !table.reads_rows)
            };
            let Some(cached) = self.tables.get(&table.def.oid).filter(fits) else {
                return Err(because(
                    table,
                    self.obstacles
                        .get(&table.def.oid)
                        .map_or("is being loaded", |why| why),
                ));
            };
            let locked = locks_rows && at == 0;
            if cached.behind {
                return Err(because(
                    table,
                    "is catching up with changes made in PostgreSQL",
                ));
            } else if locked && cached.is_followed() {
                return Err(because(table, LOCKED_OUTSIDE));
            } else if locked || table.claim > Claim::Read {
                gates.push((table.def.oid, cached.gate.clone()));
            }
            tables.push(cached.id);
            followed.push(cached.is_followed());
        }
        let find = |(table, spec): &(usize, _)| {
            self.store[tables[*table]]
                .find_index(spec)
                .ok_or_else(|| because(&plan.tables[*table], "is being indexed"))
        };
        let indexes = plan.indexes.iter().map(find).collect::<Result<_, _>>()?;
        let linked = Linked {
            plan: plan.clone(),
            outputs: outputs.clone(),
            tables,
            followed,
            indexes,
        };
        Ok(Route {
            linked: Arc::new(linked),
            gates,
        })
    }
}
