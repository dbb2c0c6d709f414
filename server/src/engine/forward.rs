//! Runs a transaction on PostgreSQL, in its right place among those that run in memory.
//!
//! Before: every pending write that it could see is flushed, and write-behind is paused for every
//! table that it could write. After: memory takes its changes, or gives up the tables, before the
//! reply. Should the footprint miss an owned table, that table's guard refuses the write.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use hmhybrid_value::{Code, Error, Result};
use tokio::sync::oneshot;

use super::{
    Call, Engine, Parts, Target,
    execute::{paused_too_long, unknown_name},
    gate::Pause,
    relay::{Forwarded, Relay},
};
use crate::{
    limits::{MAX_FOOTPRINT_SQL_BYTES, MAX_FOOTPRINTS, SCHEMA_INTERVAL, TURN_WAIT},
    postgres::{
        describe::{self, Footprint},
        is_transient,
        pool::Session,
    },
    sql::{self, Kind},
    txn::Answer,
};

impl Engine {
    pub(super) async fn forward(
        self: Arc<Self>,
        calls: Vec<Call>,
        parts: Option<Parts>,
    ) -> Result<Vec<Answer>> {
        self.ready()?;
        self.forwarded_transactions.fetch_add(1, Ordering::Relaxed);
        // In a task of its own, because memory must be put right even if the client goes away.
        let (mut reply, answers) = oneshot::channel();
        tokio::spawn(async move {
            let result = self.forward_now(calls, parts, reply.closed()).await;
            let _ = reply.send(result);
        });
        let failed = || Error::new(Code::OUTCOME_UNKNOWN, "the server failed while forwarding");
        answers.await.unwrap_or_else(|_| Err(failed()))
    }

    async fn forward_now(
        &self,
        calls: Vec<Call>,
        parts: Option<Parts>,
        abandoned: impl Future<Output = ()>,
    ) -> Result<Vec<Answer>> {
        let mut statements = self.spell_out(calls)?;
        let mut session = self.pool.get().await?;
        let footprint = self.survey(&mut session, &mut statements).await?;
        let relay = Relay {
            session,
            statements: &statements,
            footprint: &footprint,
        };
        if footprint.is_write() {
            return self.forward_write(relay, abandoned).await;
        }

        let pending = {
            let state = self.state.read();
            let read = state
                .cached()
                .filter(|(_, table)| footprint.can_read(table.def.oid));
            read.map(|(_, table)| table.last_commit)
                .fold(state.retired_commit, Ord::max)
        };
        self.flush_through(pending, TURN_WAIT).await?;
        self.check_whole(&footprint)?;
        let answers = relay.read(parts, abandoned).await;
        // It may have seen a forwarded write that has committed and is not yet in memory.
        let unsettled = self.state.read().cached().any(|(cached, table)| {
            footprint.can_read(table.def.oid)
                && cached.gate.as_ref().is_some_and(|gate| gate.is_paused())
        });
        if unsettled {
            self.catch_up(&Footprint::default()).await;
        }
        answers
    }

    async fn forward_write(
        &self,
        relay: Relay<'_>,
        abandoned: impl Future<Output = ()>,
    ) -> Result<Vec<Answer>> {
        let footprint = relay.footprint;
        let pause = async { (self.admission.read().await, self.pause(footprint).await) };
        let _paused = tokio::time::timeout(TURN_WAIT, pause)
            .await
            .map_err(|_| paused_too_long())?;
        let (committed, permit) = {
            let state = self.state.read();
            self.check_ready(&state, Instant::now())?;
            let closed = state
                .cached()
                .filter(|(_, table)| !footprint.can_write(table.def.oid));
            let closed = closed.map(|(_, table)| format!(",{}", table.layout_id.0));
            (
                state.committed,
                format!("{{{}{}}}", state.newest_layout, closed.collect::<String>()),
            )
        };
        // All of it, relevant or not: a direct reader must not see this commit without those before.
        self.flush_through(committed, TURN_WAIT).await?;
        self.check_whole(footprint)?;

        let answers = relay.write(&permit, abandoned).await;
        if answers
            .as_ref()
            .is_err_and(|error| error.code == Code::OUTCOME_UNKNOWN)
        {
            // It might yet commit. Loading a table anew waits for it, or shuts it out.
            self.retire("a forwarded write has an unknown outcome", |_, table| {
                footprint.can_write(table.def.oid)
            });
        }
        if footprint.writes_any {
            self.footprints.clear();
            if self.check_schema().await.is_err() {
                self.retire("the schema could not be checked", |_, _| true);
            }
            self.schema_changed.notify_one();
        }
        if self
            .state
            .read()
            .tables
            .keys()
            .any(|&table| footprint.can_write(table))
        {
            self.catch_up(footprint).await;
        }
        answers
    }

    async fn pause(&self, footprint: &Footprint) -> Vec<Pause> {
        let gates: Vec<_> = {
            let state = self.state.read();
            let written = state
                .tables
                .iter()
                .filter(|(table, _)| footprint.can_write(**table));
            written
                .filter_map(|(_, cached)| cached.gate.clone())
                .collect()
        };
        let mut pauses = Vec::new();
        for gate in gates {
            pauses.push(gate.pause().await);
        }
        pauses
    }

    /// Fails if a table within reach lacks writes that were acknowledged.
    fn check_whole(&self, footprint: &Footprint) -> Result<()> {
        let refusal = self.health.refusal.borrow();
        if refusal
            .tables
            .iter()
            .any(|&table| footprint.can_read(table))
        {
            return Err(refusal.error());
        }
        Ok(())
    }

    fn spell_out(&self, calls: Vec<Call>) -> Result<Vec<Forwarded>> {
        let spell = |call: Call| {
            let sql = match call.target {
                Target::Sql(sql) => sql.into(),
                Target::Named(name) => {
                    let state = self.state.read();
                    state
                        .statements
                        .get(&name)
                        .ok_or_else(|| unknown_name(&name))?
                        .compiled
                        .sql
                        .clone()
                }
            };
            Ok(Forwarded {
                kind: sql::classify(&sql)?,
                sql,
                params: call.params,
                types: None,
            })
        };
        calls.into_iter().map(spell).collect()
    }

    /// Finds what the statements can touch, and the types of their parameters.
    async fn survey(
        &self,
        session: &mut Session<'_>,
        statements: &mut [Forwarded],
    ) -> Result<Footprint> {
        let mut whole = Footprint::default();
        for (at, statement) in statements.iter_mut().enumerate() {
            // After DDL, the statements that follow may not mean yet what they will.
            if statement.kind == Kind::Utility || whole.writes_any {
                return Ok(Footprint::anything());
            }
            match self.footprint(session, &statement.sql).await {
                Ok(footprint) => {
                    statement.types.clone_from(&footprint.params);
                    whole.merge(&footprint);
                }
                Err(error) if at == 0 || is_transient(&error) => return Err(error),
                // The transaction will fail, but perhaps earlier and otherwise.
                Err(_) => return Ok(Footprint::anything()),
            }
        }
        Ok(whole)
    }

    async fn footprint(&self, session: &mut Session<'_>, sql: &Arc<str>) -> Result<Arc<Footprint>> {
        let known = self
            .footprints
            .get(sql)
            .filter(|known| known.0.elapsed() < SCHEMA_INTERVAL);
        if let Some(footprint) = known.map(|known| known.1.clone()) {
            return Ok(footprint);
        }
        let asked = Instant::now();
        let footprint = Arc::new(describe::footprint(session, sql).await?);
        if self.footprints.len() >= MAX_FOOTPRINTS {
            self.footprints.clear();
        }
        if sql.len() <= MAX_FOOTPRINT_SQL_BYTES {
            self.footprints
                .insert(sql.clone(), (asked, footprint.clone()));
        }
        Ok(footprint)
    }
}
