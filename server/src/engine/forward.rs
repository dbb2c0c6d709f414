//! Forwards a transaction that arrived whole.

use std::{sync::Arc, time::Instant};

use hmhybrid_value::{Code, Error, Result};
use tokio::sync::oneshot;

use super::{
    Call, Engine, Key, Parts, Target,
    memory::unknown_name,
    once::pack,
    relay::{Forwarded, exchange},
    remote::Remote,
    way::Permit,
};
use crate::{
    limits::{MAX_FOOTPRINT_SQL_BYTES, MAX_FOOTPRINTS, SCHEMA_INTERVAL},
    postgres::{
        describe::{self, Footprint},
        is_transient,
        pool::Session,
        receipts,
    },
    sql::{self, Kind},
    txn::Answer,
};

impl Engine {
    pub(super) async fn forward(
        self: Arc<Self>,
        calls: Vec<Call>,
        parts: Option<Parts>,
        key: Option<Arc<Key>>,
    ) -> Result<Vec<Answer>> {
        self.ready()?;
        let mut statements = calls
            .into_iter()
            .map(|call| self.spell_out(call))
            .collect::<Result<Vec<_>>>()?;
        let mut remote = Remote::new(self.clone(), self.pool.get().await?);
        remote.way.footprint = self.survey(&mut remote.session, &mut statements).await?;
        let permit = remote.clear_way().await?;
        if remote.way.footprint.recalls_sequences {
            remote.session.batch("DISCARD SEQUENCES").await?;
        }
        match (permit, &statements[..]) {
            (None, _) => {
                let answers = exchange(&mut remote.session, &[], &statements, parts).await;
                remote.way.after_reading().await;
                remote.session.clean().await;
                answers
            }
            (Some(permit), [only]) if only.kind == Kind::Utility && key.is_none() => {
                run_alone(remote, permit, statements).await
            }
            (Some(permit), _) => {
                let preamble = ["BEGIN", &permit.for_transaction()];
                let answers = async {
                    let answers =
                        exchange(&mut remote.session, &preamble, &statements, None).await?;
                    if let Some(key) = key {
                        let packed = pack(&answers)?;
                        receipts::keep_forwarded(
                            &mut remote.session,
                            self.epoch,
                            key.receipt(&packed),
                            self.settings.idempotency_window,
                        )
                        .await?;
                    }
                    Ok(answers)
                };
                let answers = answers.await;
                remote.way.after_reading().await;
                match answers {
                    Ok(answers) => remote.commit_now().await.map(|()| answers),
                    failed => {
                        remote.roll_back().await;
                        failed
                    }
                }
            }
        }
    }

    pub(super) fn spell_out(&self, call: Call) -> Result<Forwarded> {
        let sql = match &call.target {
            Target::Sql(sql) => sql.as_str().into(),
            Target::Compiled(compiled) => compiled.sql.clone(),
            Target::Named(name) => {
                let state = self.state.read();
                state
                    .statements
                    .get(name)
                    .ok_or_else(|| unknown_name(name))?
                    .compiled
                    .sql
                    .clone()
            }
        };
        self.learn(&sql);
        self.log_forwarded(&sql);
        Ok(Forwarded {
            kind: sql::classify(&sql)?,
            sql,
            call,
            types: None,
        })
    }

    /// Finds what the statements can touch, and the types of their parameters.
    async fn survey(
        &self,
        session: &mut Session,
        statements: &mut [Forwarded],
    ) -> Result<Footprint> {
        if let [
            Forwarded {
                kind: Kind::Local, ..
            },
        ] = statements
        {
            return Ok(Footprint {
                taints: true,
                ..Footprint::default()
            });
        }
        let mut whole = Footprint::default();
        for (at, statement) in statements.iter_mut().enumerate() {
            // After DDL or a setting, the statements that follow may not mean yet what they will.
            if statement.kind != Kind::Data || whole.writes_any {
                return Ok(Footprint::anything());
            }
            let ask = describe::footprint(session, &statement.sql, &[]);
            match self.footprint(&statement.sql, &[], ask).await {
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

    /// A recent answer, or else that of `ask`.
    async fn footprint(
        &self,
        sql: &str,
        declared: &[u32],
        ask: impl Future<Output = Result<Footprint>>,
    ) -> Result<Arc<Footprint>> {
        if let Some(footprint) = self.known_footprint(sql).filter(|_| declared.is_empty()) {
            return Ok(footprint);
        }
        let asked = Instant::now();
        let mut footprint = ask.await?;
        // The types are those of this caller alone.
        footprint.params.take_if(|_| !declared.is_empty());
        let footprint = Arc::new(footprint);
        if self.footprints.len() >= MAX_FOOTPRINTS {
            self.footprints.clear();
        }
        if sql.len() <= MAX_FOOTPRINT_SQL_BYTES {
            self.footprints
                .insert(sql.into(), (asked, footprint.clone()));
        }
        Ok(footprint)
    }

    fn known_footprint(&self, sql: &str) -> Option<Arc<Footprint>> {
        let known = self
            .footprints
            .get(sql)
            .filter(|known| known.0.elapsed() < SCHEMA_INTERVAL);
        known.map(|known| known.1.clone())
    }

    /// The footprint of a statement of [`Kind::Data`] that will run on a connection of its own.
    /// Unless that has the `usual_names`, they may mean other tables there than here.
    pub async fn footprint_elsewhere(
        &self,
        sql: &str,
        declared: &[u32],
        usual_names: bool,
    ) -> Result<Arc<Footprint>> {
        if let Some(footprint) = self.known_footprint(sql).filter(|_| usual_names) {
            return Ok(footprint);
        }
        let mut session = self.pool.get().await?;
        if usual_names {
            let ask = describe::footprint_aside(&mut session, sql, declared);
            match self.footprint(sql, declared, ask).await {
                // The statement's own connection will give the error, or wait, if it has to.
                Err(error) if !is_transient(&error) || error.code == Code::LOCK_TIMEOUT => {}
                found => return found,
            }
        }
        describe::widest_footprint(&mut session, sql)
            .await
            .map(Arc::new)
    }
}

/// VACUUM, CREATE INDEX CONCURRENTLY and their like refuse a transaction block. Such a statement
/// commits by itself, so it runs in a task that puts memory right even if the client goes away.
async fn run_alone(
    mut remote: Remote,
    permit: Permit,
    statements: Vec<Forwarded>,
) -> Result<Vec<Answer>> {
    remote.session.batch(&permit.for_session()).await?;
    let (mut reply, answers) = oneshot::channel();
    tokio::spawn(async move {
        let canceller = remote.session.canceller();
        let answers = tokio::select! {
            answers = exchange(&mut remote.session, &[], &statements, None) => answers,
            () = reply.closed() => {
                canceller.cancel().await;
                Err(Error::new(Code::CANCELED, "the client went away"))
            }
        };
        remote.way.after_reading().await;
        let _ = reply.send(remote.settle(answers).await);
    });
    answers.await.unwrap_or_else(|_| {
        Err(Error::new(
            Code::OUTCOME_UNKNOWN,
            "the server failed while forwarding",
        ))
    })
}
