//! Makes the tables and indexes in memory those that the statements need.
//!
//! Every step can fail and be tried again: until a table is whole, its statements are forwarded.
//! Locks: `admin` throughout; `admission` only for moments, so forwarded writes go on during a load.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use hmhybrid_value::{Code, Error, Result};
use sqlx::PgConnection;
use tokio::sync::RwLockWriteGuard;

use super::{Compiled, Compiler, Engine, state::Cached};
use crate::{
    limits::{
        INDEX_BUILD_ROWS, MAX_RECONCILE_INTERVAL, MAX_TABLE_ROWS, PROGRESS_ROWS, QUIET_WAIT,
        RECONCILE_INTERVAL,
    },
    postgres::{Link, Trouble, catalog, describe::Footprint, load, triggers},
    schema::{TableDef, TableOid},
    settings::Loading,
    store::{CommitSeq, IndexSpec, Table},
};

/// What the statements need of one table.
struct Need {
    def: Arc<TableDef>,
    owned: bool,
    indexes: HashMap<String, IndexSpec>,
}

impl Engine {
    /// Never returns.
    pub async fn reconcile_forever(&self) -> Result<()> {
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
    pub(super) async fn reconcile(&self, link: &mut Link) -> Result<()> {
        self.ready()?;
        let refused = self.health.refusal.borrow().tables.clone();
        let lacks_writes = |_: &Cached, table: &Table| refused.contains(&table.def.oid);
        self.retire("PostgreSQL refuses its writes", lacks_writes);
        let replanned = self.replan(link).await;
        link.settle(replanned)?;

        let needs = self.needs();
        self.state
            .write()
            .retire("statements no longer need it as it was", |cached, table| {
                let fits = |need: &Need| {
                    need.def.shape == table.def.shape && need.owned == cached.gate.is_some()
                };
                !needs.get(&table.def.oid).is_some_and(fits)
            });
        let mut outcome = Ok(());
        for (oid, need) in &needs {
            if self.state.read().tables.contains_key(oid) {
                self.reindex(need).await;
                continue;
            }
            let loaded = async { self.load(link.get().await?, need).await }.await;
            if let Err(error) = link.settle(loaded) {
                let mut state = self.state.write();
                state
                    .obstacles
                    .insert(*oid, format!("could not be loaded yet: {}", error.message));
                state.untidy = true;
                state.relink();
                outcome = outcome.and(Err(error.context(&need.def.sql_name)));
            }
        }
        let tidied = async { self.tidy(link.get().await?, &needs).await }.await;
        outcome.and(link.settle(tidied))
    }

    /// Compiles again the statements whose tables have changed, or that PostgreSQL refused.
    async fn replan(&self, link: &mut Link) -> Result<()> {
        let statements: Vec<Arc<Compiled>> = self
            .state
            .read()
            .statements
            .values()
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
        let mut session = self.pool.get().await?;
        let mut compiler = Compiler::new(&mut session, conn, &self.settings.write_through).await?;
        for old in stale {
            let new = compiler.refresh(&old.name, &old.sql, old.from_file).await?;
            self.state.write().define(new);
        }
        Ok(())
    }

    fn needs(&self) -> BTreeMap<TableOid, Need> {
        let mut needs = BTreeMap::new();
        for plan in self
            .state
            .read()
            .statements
            .values()
            .flat_map(|s| &s.compiled.plan)
        {
            let need = needs.entry(plan.table.oid).or_insert_with(|| Need {
                def: plan.table.clone(),
                owned: false,
                indexes: HashMap::new(),
            });
            need.owned |= plan.writes();
            need.indexes.extend(
                plan.index()
                    .map(|spec| (spec.identity.clone(), spec.clone())),
            );
        }
        needs
    }

    /// Adds and drops indexes of a table that is in service.
    async fn reindex(&self, need: &Need) {
        let (missing, surplus) = {
            let state = self.state.read();
            let Some(table) = state
                .tables
                .get(&need.def.oid)
                .map(|cached| &state.store[cached.id])
            else {
                return;
            };
            let missing: Vec<_> = need
                .indexes
                .values()
                .filter(|spec| table.find_index(spec).is_none())
                .collect();
            (
                missing,
                table
                    .index_specs()
                    .any(|spec| !spec.unique && !need.indexes.contains_key(&spec.identity)),
            )
        };
        if missing.is_empty() && !surplus {
            return;
        }
        for spec in missing {
            while !self.build_step(need.def.oid, spec) {
                tokio::task::yield_now().await;
            }
        }
        let state = &mut *self.state.write();
        if let Some(cached) = state.tables.get(&need.def.oid) {
            state.store[cached.id].retain_indexes(|spec| need.indexes.contains_key(&spec.identity));
        }
        state.relink();
    }

    /// Returns whether there is nothing more to do.
    fn build_step(&self, table: TableOid, spec: &IndexSpec) -> bool {
        let mut state = self.state.write();
        let id = state.tables.get(&table).map(|cached| cached.id);
        let done = id.is_none_or(|id| state.store[id].build_index(spec, INDEX_BUILD_ROWS));
        parking_lot::RwLockWriteGuard::unlock_fair(state);
        done
    }

    /// Waits out the forwarded writes under way, and holds off new ones.
    async fn quiet(&self) -> Result<RwLockWriteGuard<'_, ()>> {
        let quiet = tokio::time::timeout(QUIET_WAIT, self.admission.write()).await;
        quiet.map_err(|_| {
            Error::new(
                Code::LOCK_TIMEOUT,
                "a forwarded transaction is still running",
            )
        })
    }

    async fn load(&self, conn: &mut PgConnection, need: &Need) -> Result<()> {
        let def = &need.def;
        let retired = self.state.read().retired_commit;
        self.flush_through(retired, QUIET_WAIT).await?;
        if self.health.refusal.borrow().tables.contains(&def.oid) {
            return Err(self.health.refusal.borrow().error());
        }
        // Renews the capture triggers' allowance.
        self.catch_up(&Footprint::default()).await;
        let overruns = self.state.read().overruns;
        let layout = triggers::new_layout(conn, def).await?;
        // Only a number drawn before a successor's may go into a permit.
        self.epoch.check(conn).await?;
        {
            // From here on, forwarded writes carry a permit that the new guard accepts.
            let _quiet = if need.owned {
                Some(self.quiet().await?)
            } else {
                None
            };
            self.state.write().newest_layout = layout.0;
        }
        let fingerprint = triggers::install(conn, def, layout, need.owned, self.epoch).await?;

        let mut table = Table::new(def.clone(), layout);
        for spec in need.indexes.values() {
            table.build_index(spec, 0);
        }
        let mut loading = Loading {
            table: def.sql_name.clone(),
            rows: 0,
            estimated_rows: def.estimated_rows,
            done: false,
        };
        (self.progress)(&loading);
        let loaded = load::all_rows(conn, def, |row| {
            if table.is_full() {
                return Err(Error::new(
                    Code::LIMIT_EXCEEDED,
                    format!("it has over {MAX_TABLE_ROWS} rows"),
                ));
            }
            table.insert(row, CommitSeq::default());
            loading.rows += 1;
            if loading.rows.is_multiple_of(PROGRESS_ROWS) {
                (self.progress)(&loading);
                self.ready()?;
            }
            Ok(())
        })
        .await;
        loading.done = true;
        (self.progress)(&loading);
        loaded?;

        {
            // Forwarded writes that began before this point have not paused the table.
            let _quiet = if need.owned {
                Some(self.quiet().await?)
            } else {
                None
            };
            let mut state = self.state.write();
            if state.overruns != overruns {
                let message = "too many changes went uncaptured during its load";
                return Err(Error::new(Code::IN_USE, message));
            }
            let (id, gate) = (state.store.insert(table), need.owned.then(Arc::default));
            state.tables.insert(
                def.oid,
                Cached {
                    id,
                    gate,
                    fingerprint,
                    behind: true,
                },
            );
            state.obstacles.remove(&def.oid);
            state.relink();
        }
        // Until now no forwarded DDL has looked at this table.
        if self.check_schema().await.is_err() {
            self.retire("the schema could not be checked", |_, table| {
                table.layout_id == layout
            });
        }
        self.catch_up(&Footprint::default()).await;
        let mode = if need.owned {
            "owned: outside writers are refused"
        } else {
            "followed"
        };
        tracing::info!(table = ?def.sql_name, rows = loading.rows, "{mode}");
        Ok(())
    }

    /// Lifts the triggers of tables that nothing needs, and forgets their layouts.
    async fn tidy(&self, conn: &mut PgConnection, needs: &BTreeMap<TableOid, Need>) -> Result<()> {
        let (retired, live) = {
            let mut state = self.state.write();
            if !std::mem::take(&mut state.untidy) {
                return Ok(());
            }
            state.obstacles.retain(|table, _| needs.contains_key(table));
            (state.retired_commit, state.layouts())
        };
        let tidied = async {
            self.flush_through(retired, QUIET_WAIT).await?;
            let refused = self.health.refusal.borrow().tables.clone();
            for table in triggers::installed(conn).await? {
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
