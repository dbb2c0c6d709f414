//! A transaction in PostgreSQL, on a connection from the pool.
//!
//! Dropping it closes the connection, which rolls it back.

use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::TxStatus;

use super::{Call, Engine, Way, relay::exchange, transaction::failed_earlier, way::Permit};
use crate::{
    postgres::{
        describe::{self, Footprint},
        pool::Session,
    },
    sql::Kind,
    txn::{Answer, TxnId},
};

pub struct Remote {
    pub session: Session,
    pub way: Way,
}

impl Remote {
    pub fn new(engine: Arc<Engine>, session: Session) -> Remote {
        Remote {
            session,
            way: Way::new(engine),
        }
    }

    /// Continues the open transaction `id`.
    pub async fn take_over(engine: Arc<Engine>, id: TxnId, begin: &str) -> Result<Remote> {
        let mut remote = Remote::new(engine.clone(), engine.pool.get_for_transaction().await?);
        // Inside the transaction, this would fix its snapshot before pending writes are flushed.
        remote.session.batch("DISCARD SEQUENCES").await?;
        remote.way.take_over(id, &mut remote.session, begin).await?;
        Ok(remote)
    }

    pub fn has_failed(&self) -> bool {
        self.session.status() == Some(TxStatus::Failed)
    }

    /// Runs one call of an interactive transaction.
    pub async fn step(&mut self, call: Call) -> Result<Answer> {
        self.way.engine.ready()?;
        let mut statement = self.way.engine.spell_out(call)?;
        let mut permit = None;
        if statement.kind == Kind::Local {
            self.session.tainted = true;
        } else if self.has_failed() {
            return Err(failed_earlier());
        } else {
            self.way.before_snapshot().await?;
            let footprint = match statement.kind {
                Kind::Data if !self.way.footprint.writes_any => {
                    describe::footprint(&mut self.session, &statement.sql, &[]).await?
                }
                _ => Footprint::anything(),
            };
            self.way.footprint.merge(&footprint);
            statement.types = footprint.params;
            permit = self
                .clear_way()
                .await?
                .map(|permit| permit.for_transaction());
        }
        let preamble = Vec::from_iter(permit.as_deref());
        let answers = exchange(&mut self.session, &preamble, &[statement], None).await;
        self.way.after_reading().await;
        Ok(answers?.swap_remove(0))
    }

    pub async fn clear_way(&mut self) -> Result<Option<Permit>> {
        self.session.tainted |= self.way.footprint.taints;
        self.way.clear().await
    }

    /// Commits an interactive transaction.
    pub async fn commit(mut self) -> Result<()> {
        if self.has_failed() {
            self.roll_back().await;
            return Err(failed_earlier());
        }
        if self.way.footprint.is_write() {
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
    pub async fn settle<T>(self, outcome: Result<T>) -> Result<T> {
        let Remote { mut session, way } = self;
        // An error is final only if PostgreSQL went on to say that it is ready.
        let is_final = session.is_idle() || !way.footprint.is_write();
        let outcome = outcome.map_err(|error| if is_final { error } else { way.give_up(&error) });
        way.settle().await;
        drop(way);
        session.clean().await;
        outcome
    }
}
