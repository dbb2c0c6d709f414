//! Brings into memory what was done in PostgreSQL: captured changes, and DDL.
//!
//! Invariant: one round runs at a time, and applies one snapshot under one hold of the store's
//! lock. A table that a round could not bring up to date is out of service until one does.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use hashbrown::HashSet;
use hmhybrid_value::{Error, Result};

use super::{
    Engine,
    buffer::{Event, Wanted},
    state::{Cached, State},
};
use crate::{
    limits::{
        CHANGE_BYTES, CHANGES_PART, FOLLOW_INTERVAL, MAX_CAPTURED_KEYS, MIN_FOLLOWED_KEYS,
        SCHEMA_INTERVAL, TURN_WAIT,
    },
    postgres::{
        Database, Link, Trouble,
        capture::{self, Allowance, Delta, Source},
        catalog,
        describe::Footprint,
        load::ByKey,
        run, within,
    },
    row::Row,
    store::{CommitSeq, Key, LayoutId, Place, RowId, Table},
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
    pub async fn follow_forever(self: &Arc<Self>) -> Error {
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

    /// Retires the tables that lack acknowledged writes in PostgreSQL.
    pub(super) fn retire_refused(&self) {
        let refused = self.health.refusal.borrow().tables.clone();
        self.retire("PostgreSQL refuses its writes", |_, table| {
            refused.contains(&table.def.oid)
        });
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
                && !now
                    .get(&table.def.oid)
                    .is_some_and(|now| now.is_same(&cached.fingerprint, self.epoch.home))
        });
        Ok(())
    }

    /// Returns once memory shows every change committed so far, or no longer serves the tables
    /// that may lack one: the followed ones, and those that `written` covers.
    pub(super) async fn catch_up(self: &Arc<Self>, written: &Footprint) {
        let too_early = self.rounds_begun.load(Ordering::SeqCst);
        let (engine, written) = (self.clone(), written.clone());
        // In a task of its own: a round that was dropped half way would lose what it had taken.
        let round = tokio::spawn(async move {
            let follower = &mut *engine.follower.lock().await;
            if follower.last_good_round <= too_early {
                // The failure has been logged and acted on.
                let _ = engine.play(follower, &written, None).await;
            }
        });
        if round.await.is_err_and(|ended| ended.is_panic()) {
            self.retire("its changes may be lost", |_, _| true);
        }
    }

    /// Fetches evicted rows in the snapshot of a round. Must not be dropped.
    pub(super) async fn catch_up_and_fetch(&self, layout: LayoutId, rows: &[RowId]) -> Result<()> {
        let follower = &mut *self.follower.lock().await;
        let wanted = Wanted::of(&self.state.read(), layout, rows);
        self.play(follower, &Footprint::default(), wanted).await
    }

    async fn play(
        &self,
        follower: &mut Follower,
        written: &Footprint,
        wanted: Option<Wanted>,
    ) -> Result<()> {
        let round = self.rounds_begun.fetch_add(1, Ordering::SeqCst) + 1;
        let outcome = self.round(follower, wanted).await;
        match &outcome {
            Ok(()) => {
                follower.last_good_round = round;
                follower.trouble.clear();
            }
            Err(error) => {
                follower.link.reset();
                follower.trouble.note(error);
                let lacking = |cached: &Cached, table: &Table| {
                    cached.is_followed() || written.can_write(table.def.oid)
                };
                self.state.write().set_behind(true, lacking);
            }
        }
        outcome
    }

    async fn round(&self, follower: &mut Follower, wanted: Option<Wanted>) -> Result<()> {
        let room = self
            .buffering
            .as_ref()
            .map(|buffering| buffering.part(CHANGES_PART));
        let source = |table: &Table| Source {
            def: table.def.clone(),
            thrift: room.map(|room| (room / table.mean_row_bytes(), table.stub_columns().clone())),
        };
        let (tables, any_behind) = {
            let state = self.state.read();
            let tables: HashMap<LayoutId, Source> = state
                .cached()
                .map(|(_, table)| (table.layout_id, source(table)))
                .collect();
            (tables, state.tables.values().any(|cached| cached.behind))
        };
        let layouts: Vec<i64> = tables.keys().map(|layout| layout.0).collect();
        let conn = follower.link.get().await?;
        let (waiting, dropped) = within(
            TURN_WAIT,
            follower.allowance.poll(conn, self.epoch.home, &layouts),
        )
        .await?;
        if dropped {
            self.state.write().overruns += 1;
            self.retire("too many changes went uncaptured", |_, _| true);
            return Ok(());
        }
        let (mut deltas, mut fetched) = (HashMap::new(), None);
        let reads = waiting || wanted.is_some();
        if reads {
            let most_keys = room.map_or(MAX_CAPTURED_KEYS as usize, |room| {
                MIN_FOLLOWED_KEYS.max(room / CHANGE_BYTES)
            });
            deltas = within(
                TURN_WAIT,
                capture::take(conn, self.epoch.home, &tables, most_keys),
            )
            .await?;
            if let Some(wanted) = wanted {
                let rows =
                    within(TURN_WAIT, ByKey::new(&wanted.def, &wanted.texts).run(conn)).await?;
                fetched = Some((wanted, rows));
            }
            // After the commit, PostgreSQL no longer shows a fetch that memory lacks these.
            count_changes(&mut self.state.write(), &deltas);
            if let Err(error) = within(TURN_WAIT, run(conn, "COMMIT")).await {
                self.retire("its changes may be lost", |_, table| {
                    deltas.contains_key(&table.layout_id)
                });
                return Err(error);
            }
        }
        if reads || any_behind {
            let state = &mut *self.state.write();
            self.apply(state, deltas);
            if let Some((wanted, rows)) = fetched
                && !wanted.restore(state, rows)
            {
                let lacking = |_: &Cached, table: &Table| table.layout_id == wanted.layout;
                state.retire("PostgreSQL lacks one of its rows", lacking);
                self.schema_changed.notify_one();
            }
            state.set_behind(false, |_, table| tables.contains_key(&table.layout_id));
        }
        Ok(())
    }

    fn apply(&self, state: &mut State, mut deltas: HashMap<LayoutId, Delta>) {
        count_changes(state, &deltas);
        // PostgreSQL's rows must not overwrite newer ones that were still on their way to it.
        let unfit = |_: &Cached, table: &Table| match deltas.get(&table.layout_id) {
            _ if !table.keeps_rows => false,
            Some(Delta::Rows { flushed, only, .. }) => {
                let lacks_columns = |only| !table.stub_columns().is_subset(only);
                table.last_commit > *flushed || only.as_ref().is_some_and(lacks_columns)
            }
            delta => delta.is_some(),
        };
        if state.retire("it was rewritten in PostgreSQL", unfit) {
            self.schema_changed.notify_one();
        }
        for cached in state.tables.values() {
            let table = &mut state.store[cached.id];
            if let Some(Delta::Rows {
                keys, rows, only, ..
            }) = deltas.remove(&table.layout_id)
            {
                let events = patch(table, keys, rows, only.is_none());
                if let Some(buffering) = &self.buffering {
                    buffering.log.changes(events.into_iter());
                }
            }
        }
    }
}

fn count_changes(state: &mut State, deltas: &HashMap<LayoutId, Delta>) {
    for layout in deltas.keys() {
        if let Some(table) = state.store.find_mut(*layout) {
            table.outside_changes += 1;
        }
    }
}

/// Makes `rows` those that have `keys`. A row that stays keeps its id, and so its standing with
/// the buffer policy. Returns what the policy has to know.
fn patch(table: &mut Table, keys: Vec<Key>, rows: Vec<Row>, whole: bool) -> Vec<(Place, Event)> {
    let mut gone =
        HashSet::<RowId>::from_iter(keys.iter().filter_map(|key| table.by_primary_key(key)));
    let (layout, mut events) = (table.layout_id, Vec::new());
    for row in rows {
        let known = table
            .primary_key(&row)
            .and_then(|key| table.by_primary_key(&key));
        let id = table.adopt(known, row, whole);
        gone.remove(&id);
        match table.is_absent(id) {
            true => events.push((Place(layout, id), Event::Removed)),
            false => events.push((Place(layout, id), Event::Arrived)),
        }
    }
    for id in gone {
        table.remove(id, CommitSeq::default());
        events.push((Place(layout, id), Event::Removed));
    }
    events
}
