//! Makes the tables and indexes in memory those that the statements need.
//!
//! Every step can fail and be tried again: until a table is whole, its statements are forwarded.
//! Locks: `admin` throughout.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    sync::Arc,
};

use hmhybrid_value::Result;
use sqlx::PgConnection;

use super::{Compiled, Compiler, Engine, UNFOLLOWABLE, buffer::Declined};
use crate::{
    limits::{INDEX_BUILD_ROWS, MAX_RECONCILE_INTERVAL, QUIET_WAIT, RECONCILE_INTERVAL},
    plan::Claim,
    postgres::{Link, Trouble, catalog, triggers},
    schema::{TableDef, TableOid},
    store::{IndexSpec, Table},
};

/// What the statements need of one table.
pub(super) struct Need {
    pub def: Arc<TableDef>,
    pub claim: Claim,
    reads_rows: bool,
    pub indexes: HashMap<String, IndexSpec>,
    /// The indexes that were in service when this pass began.
    pub seasoned: Arc<HashSet<String>>,
}

impl Need {
    pub fn keeps_rows(&self) -> bool {
        self.reads_rows || !self.def.primary_key.is_empty()
    }
}

impl Engine {
    /// Never returns.
    pub async fn reconcile_forever(self: &Arc<Self>) -> Result<()> {
        let mut refusal = self.health.refusal.subscribe();
        let mut trouble = Trouble::new("bring every table into memory");
        let mut interval = RECONCILE_INTERVAL;
        loop {
            tokio::select! {
                () = self.schema_changed.notified() => {}
                _ = refusal.changed() => {}
                () = tokio::time::sleep(interval) => {}
            }
            match self.reconcile(&mut *self.admin.lock().await).await {
                Ok(()) => {
                    trouble.clear();
                    interval = RECONCILE_INTERVAL;
                }
                // Each try queues for a lock, behind which others queue, so tries grow rarer.
                Err(error) => {
                    trouble.note(&error);
                    interval = MAX_RECONCILE_INTERVAL.min(interval * 2);
                }
            }
        }
    }

    /// Does all that can be done, and returns the first failure.
    pub(super) async fn reconcile(self: &Arc<Self>, link: &mut Link) -> Result<()> {
        self.ready()?;
        self.retire_refused();
        let replanned = self.replan(link).await;
        link.settle(replanned)?;

        let seasoned = self.review();
        // Each pass that fails for lack of room declines something, so fewer needs are left.
        loop {
            let needs = self.needs(&seasoned);
            if let Some(outcome) = self.meet(link, &needs).await {
                let tidied = async { self.tidy(link.get().await?, &needs).await }.await;
                return outcome.and(link.settle(tidied));
            }
        }
    }

    /// Under a memory limit, thinks again about what it has declined, and returns each table's
    /// indexes.
    fn review(&self) -> HashMap<TableOid, Arc<HashSet<String>>> {
        if self.buffering.is_none() {
            return HashMap::new();
        }
        let plans: Vec<_> = {
            let state = self.state.read();
            let plans = state.patterns().flat_map(|s| &s.compiled.plan);
            plans.cloned().collect()
        };
        let demand = Declined::demand(&plans);
        let state = &mut *self.state.write();
        if state.declined.review(demand) {
            state.relink();
        }
        let indexes = |table: &Table| {
            let identities = table
                .indexes()
                .map(|(_, index)| index.spec.identity.clone());
            (table.def.oid, Arc::new(identities.collect()))
        };
        state.cached().map(|(_, table)| indexes(table)).collect()
    }

    /// Returns the first failure, or `None` as soon as something has been declined.
    async fn meet(
        self: &Arc<Self>,
        link: &mut Link,
        needs: &BTreeMap<TableOid, Need>,
    ) -> Option<Result<()>> {
        {
            let state = &mut *self.state.write();
            state.retire("statements no longer need it as it was", |cached, table| {
                let fits = |need: &Need| {
                    need.def.shape == table.def.shape
                        && need.claim == cached.claim
                        && need.keeps_rows() == table.keeps_rows
                };
                !needs.get(&table.def.oid).is_some_and(fits)
            });
            state
                .obstacles
                .retain(|table, why| !needs.contains_key(table) || why != UNFOLLOWABLE);
        }
        let mut outcome = Ok(());
        for (oid, need) in needs {
            if !self.reindex(need).await {
                return None;
            }
            if self.state.read().tables.contains_key(oid) {
                continue;
            }
            let loaded = self.load(link, need).await;
            match link.settle(loaded) {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    let mut state = self.state.write();
                    state
                        .obstacles
                        .insert(*oid, format!("could not be loaded yet: {}", error.message));
                    state.untidy = true;
                    state.relink();
                    outcome = outcome.and(Err(error.context(&need.def.sql_name)));
                }
            }
        }
        Some(outcome)
    }

    /// Compiles again the statements whose tables have changed, or that PostgreSQL refused.
    async fn replan(&self, link: &mut Link) -> Result<()> {
        let statements: Vec<Arc<Compiled>> = self
            .state
            .read()
            .patterns()
            .map(|s| s.compiled.clone())
            .collect();
        let mut oids: Vec<TableOid> = statements
            .iter()
            .flat_map(|s| &s.tables)
            .map(|t| t.oid)
            .collect();
        oids.sort_unstable();
        oids.dedup();
        let conn = link.get().await?;
        let now = catalog::fingerprints(conn, &oids).await?;
        let changed = |table: &Arc<TableDef>| {
            now.get(&table.oid)
                .is_none_or(|now| now.shape != table.shape)
        };
        let stale: Vec<_> = statements
            .iter()
            .filter(|s| s.broken || s.tables.iter().any(changed))
            .collect();
        if stale.is_empty() {
            return Ok(());
        }
        let mut session = self.errands.get().await?;
        let mut compiler = Compiler::new(&mut session, conn, &self.settings.write_through).await?;
        // A table may be created in mid-pass. Loaded for its later statements alone, it would leave
        // memory again at once, so the broken ones before a mended one get a second try.
        let (mut due, mut broken) = (VecDeque::from_iter(stale), Vec::new());
        let mut first_tries = due.len();
        while let Some(old) = due.pop_front() {
            let new = compiler.refresh(&old.name, &old.sql, old.from_file).await?;
            if first_tries > 0 {
                first_tries -= 1;
                if new.broken {
                    broken.push(old);
                } else {
                    due.extend(broken.drain(..));
                }
            }
            self.state.write().define(new);
        }
        Ok(())
    }

    fn needs(
        &self,
        seasoned: &HashMap<TableOid, Arc<HashSet<String>>>,
    ) -> BTreeMap<TableOid, Need> {
        let mut needs = BTreeMap::new();
        if self.settings.learn.is_some() {
            return needs;
        }
        let state = self.state.read();
        let plans = state.patterns().flat_map(|s| &s.compiled.plan);
        for plan in plans.filter(|plan| state.declined.obstacle(plan).is_none()) {
            for (at, table) in plan.tables.iter().enumerate() {
                let new = || Need {
                    def: table.def.clone(),
                    claim: Claim::Read,
                    reads_rows: false,
                    indexes: HashMap::new(),
                    seasoned: seasoned.get(&table.def.oid).cloned().unwrap_or_default(),
                };
                let need = needs.entry(table.def.oid).or_insert_with(new);
                need.claim = need.claim.max(table.claim);
                need.reads_rows |= table.reads_rows;
                for (_, spec) in plan.indexes.iter().filter(|(of, _)| *of == at) {
                    need.indexes
                        .entry(spec.identity.clone())
                        .or_insert_with(|| spec.clone());
                }
            }
        }
        drop(state);
        // Each outside write to such a table would mean loading it again.
        let unfollowable = needs.extract_if(.., |_, need| {
            need.def.primary_key.is_empty() && need.claim < Claim::Own
        });
        for (table, _) in unfollowable {
            let mut state = self.state.write();
            if state
                .obstacles
                .get(&table)
                .is_none_or(|known| known != UNFOLLOWABLE)
            {
                state.obstacles.insert(table, UNFOLLOWABLE.into());
                state.relink();
            }
        }
        needs
    }

    /// Adds and drops indexes of a table that is in service. Returns whether there was room.
    async fn reindex(&self, need: &Need) -> bool {
        let wanted = |spec: &IndexSpec| need.indexes.contains_key(&spec.identity);
        let missing: Vec<&IndexSpec> = {
            let state = self.state.read();
            let Some(table) = state
                .tables
                .get(&need.def.oid)
                .map(|cached| &state.store[cached.id])
            else {
                return true;
            };
            let missing = Vec::from_iter(
                need.indexes
                    .values()
                    .filter(|spec| table.find_index(spec).is_none()),
            );
            if missing.is_empty() && table.surplus_indexes(wanted).is_empty() {
                return true;
            }
            missing
        };
        for spec in missing {
            loop {
                let done = self.build_step(need.def.oid, spec);
                if !self.index_fits(need.def.oid, spec) {
                    return false;
                }
                if done {
                    break;
                }
                tokio::task::yield_now().await;
            }
        }
        let state = &mut *self.state.write();
        if let Some(table) = state
            .tables
            .get(&need.def.oid)
            .map(|cached| &mut state.store[cached.id])
        {
            table
                .surplus_indexes(wanted)
                .into_iter()
                .for_each(|index| table.drop_index(index));
        }
        state.relink();
        true
    }

    /// Returns whether there is nothing more to do.
    fn build_step(&self, table: TableOid, spec: &IndexSpec) -> bool {
        let mut state = self.state.write();
        state.retire(
            "a new index needs columns of its evicted rows",
            |_, other| other.def.oid == table && !other.can_index(spec),
        );
        let id = state.tables.get(&table).map(|cached| cached.id);
        let done = id.is_none_or(|id| state.store[id].build_index(spec, INDEX_BUILD_ROWS));
        parking_lot::RwLockWriteGuard::unlock_fair(state);
        done
    }

    /// Lifts the triggers of tables that nothing needs, and forgets their layouts.
    async fn tidy(&self, conn: &mut PgConnection, needs: &BTreeMap<TableOid, Need>) -> Result<()> {
        let (retired, live) = {
            let mut state = self.state.write();
            if !std::mem::take(&mut state.untidy) {
                return Ok(());
            }
            state
                .obstacles
                .retain(|table, why| needs.contains_key(table) || why == UNFOLLOWABLE);
            (state.retired_commit, state.layouts())
        };
        let tidied = async {
            self.flush_through(retired, QUIET_WAIT).await?;
            let refused = self.health.refusal.borrow().tables.clone();
            for table in triggers::installed(conn, self.epoch.home).await? {
                if !needs.contains_key(&table.oid) && !refused.contains(&table.oid) {
                    triggers::lift(conn, &table, self.epoch).await?;
                }
            }
            triggers::forget_layouts(conn, &live, self.epoch)
                .await
                .map(|()| refused.is_empty())
        };
        let complete = tidied.await;
        self.state.write().untidy |= complete != Ok(true);
        complete.map(drop)
    }
}
