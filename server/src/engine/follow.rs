//! Brings into memory what was done in PostgreSQL: captured changes, and DDL.
//!
//! Invariant: one round runs at a time, and applies one snapshot under one hold of the store's
//! lock. A table that a round could not bring up to date is out of service until one does.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use hmhybrid_value::{Error, Result};

use super::{Engine, state::Cached};
use crate::{
    limits::{FOLLOW_INTERVAL, SCHEMA_INTERVAL, TURN_WAIT},
    postgres::{
        Database, Link, Trouble,
        capture::{self, Allowance, Delta},
        catalog,
        describe::Footprint,
        run, within,
    },
    schema::TableDef,
    store::{CommitSeq, LayoutId, Table},
};

pub struct Follower {
    link: Link,
    allowance: Allowance,
    last_good_round: u64,
    trouble: Trouble,
}

impl Follower {
    pub fn new(database: &Database) -> Follower {
        // Memory goes stale while a round waits for a lock, so it soon gives up instead.
        let session = format!(
            "SET lock_timeout = {}; SET plan_cache_mode = force_generic_plan",
            2 * FOLLOW_INTERVAL.as_millis()
        );
        Follower {
            link: database.link(&session),
            allowance: Allowance::default(),
            last_good_round: 0,
            trouble: Trouble::new("follow changes in PostgreSQL"),
        }
    }
}

impl Engine {
    /// Closes the sessions that a stop may have cut off in mid-transaction, with tables locked.
    pub async fn disconnect(&self) {
        let close = async {
            self.follower.lock().await.link.reset();
            self.admin.lock().await.reset();
        };
        let _ = tokio::time::timeout(TURN_WAIT, close).await;
    }

    /// Never returns.
    pub async fn follow_forever(&self) -> Error {
        let mut checked = tokio::time::Instant::now();
        loop {
            tokio::time::sleep(FOLLOW_INTERVAL).await;
            if checked.elapsed() >= SCHEMA_INTERVAL {
                checked = tokio::time::Instant::now();
                self.end_idle_transactions();
                self.state.write().sequences.expire(checked.into_std());
                // A failure is logged, and PostgreSQL runs no DDL while it is down.
                let _ = self.check_schema().await;
            }
            if self
                .state
                .read()
                .tables
                .values()
                .any(|cached| cached.is_followed() || cached.behind)
            {
                self.catch_up(&Footprint::default()).await;
            }
        }
    }

    /// Takes tables out of memory, to be loaded again if statements still want them.
    pub(super) fn retire(&self, why: &str, condemned: impl Fn(&Cached, &Table) -> bool) {
        let any = self
            .state
            .read()
            .cached()
            .any(|(cached, table)| condemned(cached, table));
        if any && self.state.write().retire(why, condemned) {
            self.schema_changed.notify_one();
        }
    }

    /// Retires the tables that DDL has touched.
    pub(super) async fn check_schema(&self) -> Result<()> {
        let (oids, layouts): (Vec<_>, Vec<_>) = {
            let state = self.state.read();
            state
                .cached()
                .map(|(_, table)| (table.def.oid, table.layout_id))
                .unzip()
        };
        if oids.is_empty() {
            return Ok(());
        }
        let follower = &mut *self.follower.lock().await;
        let read = async { catalog::fingerprints(follower.link.get().await?, &oids).await };
        let now = within(TURN_WAIT, read).await;
        let now = follower
            .link
            .settle(now)
            .inspect_err(|error| follower.trouble.note(error))?;
        self.retire("its definition changed", |cached, table| {
            layouts.contains(&table.layout_id)
                && now.get(&table.def.oid) != Some(&cached.fingerprint)
        });
        Ok(())
    }

    /// Returns once memory shows every change committed so far, or no longer serves the tables
    /// that may lack one: the followed ones, and those that `written` covers.
    pub(super) async fn catch_up(&self, written: &Footprint) {
        let too_early = self.rounds_begun.load(Ordering::SeqCst);
        let follower = &mut *self.follower.lock().await;
        if follower.last_good_round > too_early {
            return;
        }
        let round = self.rounds_begun.fetch_add(1, Ordering::SeqCst) + 1;
        match self.round(follower).await {
            Ok(()) => {
                follower.last_good_round = round;
                follower.trouble.clear();
            }
            Err(error) => {
                follower.link.reset();
                follower.trouble.note(&error);
                let lacking = |cached: &Cached, table: &Table| {
                    cached.is_followed() || written.can_write(table.def.oid)
                };
                self.state.write().set_behind(true, lacking);
            }
        }
    }

    async fn round(&self, follower: &mut Follower) -> Result<()> {
        let (tables, any_behind) = {
            let state = self.state.read();
            let tables: HashMap<LayoutId, Arc<TableDef>> = state
                .cached()
                .map(|(_, table)| (table.layout_id, table.def.clone()))
                .collect();
            (tables, state.tables.values().any(|cached| cached.behind))
        };
        let layouts: Vec<i64> = tables.keys().map(|layout| layout.0).collect();
        let conn = follower.link.get().await?;
        let (waiting, dropped) = within(TURN_WAIT, follower.allowance.poll(conn, &layouts)).await?;
        if dropped {
            self.state.write().overruns += 1;
            self.retire("too many changes went uncaptured", |_, _| true);
            return Ok(());
        }
        let mut deltas = HashMap::new();
        if waiting {
            deltas = within(TURN_WAIT, capture::take(conn, &tables)).await?;
            if let Err(error) = within(TURN_WAIT, run(conn, "COMMIT")).await {
                self.retire("its changes may be lost", |_, table| {
                    deltas.contains_key(&table.layout_id)
                });
                return Err(error);
            }
        }
        if waiting || any_behind {
            self.apply(deltas, |layout| tables.contains_key(&layout));
        }
        Ok(())
    }

    fn apply(&self, mut deltas: HashMap<LayoutId, Delta>, covered: impl Fn(LayoutId) -> bool) {
        let state = &mut *self.state.write();
        // PostgreSQL's rows must not overwrite newer ones that were still on their way to it.
        let unfit = |_: &Cached, table: &Table| match deltas.get(&table.layout_id) {
            _ if !table.keeps_rows => false,
            Some(Delta::Rows { flushed, .. }) => table.last_commit > *flushed,
            delta => delta.is_some(),
        };
        if state.retire("it was rewritten in PostgreSQL", unfit) {
            self.schema_changed.notify_one();
        }
        for cached in state.tables.values() {
            let table = &mut state.store[cached.id];
            if let Some(Delta::Rows { keys, rows, .. }) = deltas.remove(&table.layout_id) {
                // These are durable already, so readers have no commit to wait for.
                let durable = CommitSeq::default();
                for key in keys {
                    if let Some(id) = table.by_primary_key(&key) {
                        table.remove(id, durable);
                    }
                }
                for row in rows {
                    table.insert(row, durable);
                }
            }
        }
        state.set_behind(false, |_, table| covered(table.layout_id));
    }
}
