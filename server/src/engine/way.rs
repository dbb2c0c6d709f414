//! Keeps a transaction that runs in PostgreSQL in its right place among those that run in memory.
//!
//! Before each statement: every pending write that it could see is flushed, and write-behind is
//! paused for every table that it could write. After the commit: memory takes its changes, or gives
//! up the tables, before the reply. Should the footprint miss a table, its guard refuses the write.

use std::{
    collections::BTreeMap,
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;
use tokio::{sync::OwnedRwLockReadGuard, time::timeout};

use super::{Engine, gate::Pause, open::Open};
use crate::{
    flush::hand_over,
    limits::{PATIENCE, TURN_WAIT},
    plan::Claim,
    postgres::describe::Footprint,
    schema::TableOid,
    txn::TxnId,
};

pub struct Way {
    pub(super) engine: Arc<Engine>,
    /// Of all its statements so far.
    pub footprint: Footprint,
    pauses: BTreeMap<TableOid, Pause>,
    admission: Option<OwnedRwLockReadGuard<()>>,
}

/// Tells the guards which tables are paused.
pub struct Permit(String);

impl Permit {
    pub fn for_transaction(&self) -> String {
        format!("SET LOCAL {}", self.0)
    }

    pub fn for_session(&self) -> String {
        format!("SET {}", self.0)
    }
}

fn kept_waiting() -> Error {
    Error::new(
        Code::LOCK_TIMEOUT,
        "could not pause the tables for a forwarded write",
    )
    .detail(format!("Other work held them for {TURN_WAIT:?}."))
    .hint("Retry the transaction.")
}

impl Way {
    pub fn new(engine: Arc<Engine>) -> Way {
        engine
            .forwarded_transactions
            .fetch_add(1, Ordering::Relaxed);
        Way {
            engine,
            footprint: Footprint::default(),
            pauses: BTreeMap::new(),
            admission: None,
        }
    }

    pub fn holds_tables(&self) -> bool {
        !self.pauses.is_empty()
    }

    /// Runs `begin` on `conn`, and replays there what the open transaction `id` has done.
    pub(super) async fn take_over(
        &mut self,
        id: TxnId,
        conn: &mut Connection,
        begin: &str,
    ) -> Result<()> {
        let engine = self.engine.clone();
        engine.ready()?;
        let (tables, record, locked) = {
            let state = engine.state.read();
            let open = &state.roster.open[&id];
            open.aborted.clone().map_or(Ok(()), Err)?;
            (
                open.tables.clone(),
                open.pending.record.clone(),
                open.pending.locked.clone(),
            )
        };
        conn.batch(begin).await?;
        if !tables.is_empty() {
            // Others may stay in memory meanwhile: our locks there keep them off these rows.
            self.footprint.writes = tables;
            timeout(TURN_WAIT, self.pause(false))
                .await
                .map_err(|_| kept_waiting())?;
            let permit = self.flush_for_write().await?;
            conn.batch(&permit.for_transaction()).await?;
            hand_over(conn, &record, &locked).await?;
        }
        let roster = &mut engine.state.write().roster;
        roster.open[&id].aborted.clone().map_or(Ok(()), Err)?;
        roster.mark_moved(id);
        Ok(())
    }

    /// Due before any statement of a transaction block, even one that is only prepared: it may fix
    /// the snapshot that all later ones read.
    pub async fn before_snapshot(&self) -> Result<()> {
        self.engine.ready()?;
        let committed = self.engine.state.read().committed;
        self.engine.flush_through(committed, TURN_WAIT).await
    }

    /// Readies PostgreSQL's tables for all that the footprint covers. A write gets a permit.
    pub async fn clear(&mut self) -> Result<Option<Permit>> {
        if self.footprint.is_write() {
            let cleared = async {
                self.pause(self.pauses.is_empty()).await;
                self.engine.outwait_holders(&self.footprint).await;
            };
            timeout(TURN_WAIT, cleared)
                .await
                .map_err(|_| kept_waiting())?;
            return self.flush_for_write().await.map(Some);
        }
        let pending = {
            let state = self.engine.state.read();
            let read = state
                .cached()
                .filter(|(_, table)| self.footprint.can_read(table.def.oid));
            read.map(|(_, table)| table.last_commit)
                .fold(state.retired_commit, Ord::max)
        };
        self.engine.flush_through(pending, TURN_WAIT).await?;
        self.check_whole().map(|()| None)
    }

    async fn pause(&mut self, polite: bool) {
        if self.admission.is_none() {
            self.admission = Some(self.engine.admission.clone().read_owned().await);
        }
        let gates: Vec<_> = {
            let state = self.engine.state.read();
            let guarded = state
                .tables
                .iter()
                .filter(|(_, cached)| cached.claim > Claim::Read);
            let due = guarded.filter(|(table, _)| {
                self.footprint.can_write(**table) && !self.pauses.contains_key(table)
            });
            due.map(|(table, cached)| (*table, cached.gate.clone()))
                .collect()
        };
        for (at, (table, gate)) in gates.into_iter().enumerate() {
            self.pauses
                .insert(table, gate.pause(polite && at == 0).await);
        }
    }

    async fn flush_for_write(&self) -> Result<Permit> {
        let (committed, permit) = {
            let state = self.engine.state.read();
            self.engine.check_ready(&state, Instant::now())?;
            let closed = state
                .cached()
                .filter(|(_, table)| !self.pauses.contains_key(&table.def.oid));
            let closed: String = closed
                .map(|(_, table)| format!(",{}", table.layout_id.0))
                .collect();
            (
                state.committed,
                Permit(format!(
                    "{}.writer = '{{{}{closed}}}'",
                    self.engine.epoch.home, state.newest_layout
                )),
            )
        };
        // All of it, relevant or not: a direct reader must not see this commit without those before.
        self.engine.flush_through(committed, TURN_WAIT).await?;
        self.check_whole().map(|()| permit)
    }

    /// Fails if a table within reach lacks writes that were acknowledged.
    fn check_whole(&self) -> Result<()> {
        let refusal = self.engine.health.refusal.borrow();
        if refusal
            .tables
            .iter()
            .any(|&table| self.footprint.can_read(table))
        {
            return Err(refusal.error());
        }
        Ok(())
    }

    /// A statement may have drawn from sequences, or seen a commit that is not yet in memory.
    pub async fn after_reading(&self) {
        let (engine, footprint) = (&self.engine, &self.footprint);
        if footprint.is_write() || footprint.moves_sequences {
            engine
                .state
                .write()
                .sequences
                .discard(|table| footprint.moves_sequences || footprint.can_write(table));
        }
        let unsettled = engine.state.read().tables.iter().any(|(table, cached)| {
            footprint.can_read(*table)
                && cached.gate.is_paused()
                && !self.pauses.contains_key(table)
        });
        if unsettled {
            engine.catch_up(&Footprint::default()).await;
        }
    }

    /// For a write whose connection gave no outcome. It might yet commit; loading a table anew
    /// waits for it, or shuts it out.
    pub fn give_up(&self, cause: &Error) -> Error {
        self.engine
            .retire("a forwarded write has an unknown outcome", |_, table| {
                self.footprint.can_write(table.def.oid)
            });
        Error::new(
            Code::OUTCOME_UNKNOWN,
            "the transaction may or may not have committed",
        )
        .detail(format!("PostgreSQL gave no outcome: {}.", cause.message))
        .hint("Read back whether it took effect.")
    }

    /// Brings memory up to date with whatever has committed.
    pub async fn settle(&self) {
        let (engine, footprint) = (&self.engine, &self.footprint);
        if footprint.writes_any {
            engine.footprints.clear();
            if engine.check_schema().await.is_err() {
                engine.retire("the schema could not be checked", |_, _| true);
            }
            engine.schema_changed.notify_one();
        }
        if engine
            .state
            .read()
            .tables
            .keys()
            .any(|&table| footprint.can_write(table))
        {
            engine.catch_up(footprint).await;
        }
    }
}

impl Engine {
    /// Waits until no open transaction in memory holds a table that `footprint` can write. Those
    /// that do not end soon are moved to PostgreSQL, whose own locks then sort things out.
    async fn outwait_holders(&self, footprint: &Footprint) {
        let holds = |open: &Open| {
            !open.moved && open.tables.iter().any(|&table| footprint.can_write(table))
        };
        let departures = self.state.read().roster.departures.clone();
        let gone = || async {
            loop {
                let departure = pin!(departures.notified());
                if !self.state.read().roster.open.values().any(holds) {
                    return;
                }
                departure.await;
            }
        };
        if timeout(PATIENCE, gone()).await.is_ok() {
            return;
        }
        let evict = |open: &mut Open| {
            open.must_move = true;
            open.wake.notify_one();
            open.handle.clone()
        };
        let handles: Vec<_> = self
            .state
            .write()
            .roster
            .all_mut()
            .filter(|open| holds(open))
            .map(evict)
            .collect();
        for shared in handles.iter().filter_map(std::sync::Weak::upgrade) {
            tokio::spawn(shared.evict());
        }
        gone().await;
    }
}
