//! A transaction in PostgreSQL, kept in its right place among those that run in memory.
//!
//! Before each statement: every pending write that it could see is flushed, and write-behind is
//! paused for every table that it could write. After the commit: memory takes its changes, or gives
//! up the tables, before the reply. Should the footprint miss a table, its guard refuses the write.
//! Dropping it closes the connection, which rolls it back.

use std::{
    collections::BTreeMap,
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::TxStatus;
use tokio::{sync::OwnedRwLockReadGuard, time::timeout};

use super::{Call, Engine, gate::Pause, relay::exchange, transaction::failed_earlier};
use crate::{
    flush::hand_over,
    limits::{PATIENCE, TURN_WAIT},
    plan::Claim,
    postgres::{
        describe::{self, Footprint},
        pool::Session,
    },
    schema::TableOid,
    sql::Kind,
    txn::{Answer, TxnId},
};

pub struct Remote {
    engine: Arc<Engine>,
    pub session: Session,
    /// Of all its statements so far.
    pub footprint: Footprint,
    pauses: BTreeMap<TableOid, Pause>,
    admission: Option<OwnedRwLockReadGuard<()>>,
}

fn kept_waiting() -> Error {
    Error::new(
        Code::LOCK_TIMEOUT,
        "could not pause the tables for a forwarded write",
    )
    .detail(format!("Other work held them for {TURN_WAIT:?}."))
    .hint("Retry the transaction.")
}

impl Remote {
    pub fn new(engine: Arc<Engine>, session: Session) -> Remote {
        engine
            .forwarded_transactions
            .fetch_add(1, Ordering::Relaxed);
        Remote {
            engine,
            session,
            footprint: Footprint::default(),
            pauses: BTreeMap::new(),
            admission: None,
        }
    }

    /// Continues the open transaction `id`.
    pub async fn take_over(engine: Arc<Engine>, id: TxnId, begin: &str) -> Result<Remote> {
        engine.ready()?;
        let mut remote = Remote::new(engine.clone(), engine.pool.get_for_transaction().await?);
        let read = || {
            let state = engine.state.read();
            let open = &state.roster.open[&id];
            let held = (
                open.tables.clone(),
                open.pending.record.clone(),
                open.pending.locked.clone(),
            );
            open.aborted.clone().map_or(Ok(held), Err)
        };
        let (tables, record, locked) = read()?;
        // Inside the transaction, this would fix its snapshot before pending writes are flushed.
        remote.session.batch("DISCARD SEQUENCES").await?;
        remote.session.batch(begin).await?;
        if !tables.is_empty() {
            // Others may stay in memory meanwhile: our locks there keep them off these rows.
            remote.footprint.writes = tables;
            timeout(TURN_WAIT, remote.pause(false))
                .await
                .map_err(|_| kept_waiting())?;
            let permit = remote.flush_for_write().await?;
            remote
                .session
                .batch(&format!("SET LOCAL hmhybrid.writer = '{permit}'"))
                .await?;
            hand_over(&mut remote.session, &record, &locked).await?;
        }
        let roster = &mut engine.state.write().roster;
        roster.open[&id].aborted.clone().map_or(Ok(()), Err)?;
        roster.mark_moved(id);
        Ok(remote)
    }

    pub fn has_failed(&self) -> bool {
        self.session.status() == Some(TxStatus::Failed)
    }

    /// Runs one call of an interactive transaction.
    pub async fn step(&mut self, call: Call) -> Result<Answer> {
        self.engine.ready()?;
        let mut statement = self.engine.spell_out(call)?;
        let mut permit = None;
        if statement.kind == Kind::Local {
            self.session.tainted = true;
        } else if self.has_failed() {
            return Err(failed_earlier());
        } else {
            // Asking for the footprint can be what fixes the transaction's snapshot.
            let committed = self.engine.state.read().committed;
            self.engine.flush_through(committed, TURN_WAIT).await?;
            let footprint = match statement.kind {
                Kind::Data if !self.footprint.writes_any => {
                    describe::footprint(&mut self.session, &statement.sql).await?
                }
                _ => Footprint::anything(),
            };
            self.footprint.merge(&footprint);
            statement.types = footprint.params;
            permit = self
                .clear_way()
                .await?
                .map(|permit| format!("SET LOCAL hmhybrid.writer = '{permit}'"));
        }
        let preamble = Vec::from_iter(permit.as_deref());
        let answers = exchange(&mut self.session, &preamble, &[statement], None).await;
        self.after_reading().await;
        Ok(answers?.swap_remove(0))
    }

    /// Readies PostgreSQL's tables for all that the footprint covers. For a write, returns the
    /// permit that tells the guards which tables are paused.
    pub async fn clear_way(&mut self) -> Result<Option<String>> {
        self.session.tainted |= self.footprint.taints;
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

    async fn flush_for_write(&self) -> Result<String> {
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
                format!("{{{}{closed}}}", state.newest_layout),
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

    /// Commits an interactive transaction.
    pub async fn commit(mut self) -> Result<()> {
        if self.has_failed() {
            self.roll_back().await;
            return Err(failed_earlier());
        }
        if self.footprint.is_write() {
            self.clear_way().await?;
        }
        self.commit_now().await
    }

    /// In a task of its own, because memory must be put right even if the client goes away.
    pub async fn commit_now(mut self) -> Result<()> {
        let task = tokio::spawn(async move {
            let committed = self.session.batch("COMMIT").await.map(drop);
            self.settle(committed).await
        });
        task.await.unwrap_or_else(|_| {
            Err(Error::new(
                Code::OUTCOME_UNKNOWN,
                "the server failed while committing",
            ))
        })
    }

    pub async fn roll_back(mut self) {
        // This fails if an exchange was cut short; closing rolls back then.
        if self.session.status().is_some() && self.session.batch("ROLLBACK").await.is_ok() {
            self.session.clean().await;
        }
    }

    /// Brings memory up to date with whatever has committed.
    pub async fn settle<T>(mut self, outcome: Result<T>) -> Result<T> {
        let (engine, footprint) = (&self.engine, &self.footprint);
        // An error is final only if PostgreSQL went on to say that it is ready.
        let outcome =
            outcome.map_err(
                |error| match self.session.is_idle() || !footprint.is_write() {
                    true => error,
                    false => {
                        // It might yet commit. Loading a table anew waits for it, or shuts it out.
                        engine.retire("a forwarded write has an unknown outcome", |_, table| {
                            footprint.can_write(table.def.oid)
                        });
                        Error::new(
                            Code::OUTCOME_UNKNOWN,
                            "the transaction may or may not have committed",
                        )
                        .detail(format!("PostgreSQL gave no outcome: {}.", error.message))
                        .hint("Read back whether it took effect.")
                    }
                },
            );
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
        self.pauses.clear();
        self.session.clean().await;
        outcome
    }
}

impl Engine {
    /// Waits until no open transaction in memory holds a table that `footprint` can write. Those
    /// that do not end soon are moved to PostgreSQL, whose own locks then sort things out.
    async fn outwait_holders(&self, footprint: &Footprint) {
        let holds = |open: &super::open::Open| {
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
        let evict = |open: &mut super::open::Open| {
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
