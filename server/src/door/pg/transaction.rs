//! A client's transaction: how it begins, fails and ends, and what the client is told of that.

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::TxStatus;
use pgwire::messages::response::{ReadyForQuery, TransactionStatus};

use super::{
    prepared::Control,
    reply,
    session::{Fault, Handled, Session},
};
use crate::engine::{Attached, Way};

fn failed_earlier() -> Error {
    Error::new(
        Code::TRANSACTION_FAILED,
        "current transaction is aborted, commands ignored until end of transaction block",
    )
}

#[derive(Default)]
pub struct Transaction {
    /// The client has said BEGIN.
    pub explicit: bool,
    /// It failed before it reached PostgreSQL, which otherwise keeps track of that.
    pub failed: bool,
    /// Why, if the client has yet to hear.
    pub untold: Option<Error>,
    /// PostgreSQL has it open.
    pub remote: bool,
    /// What was last sent there could commit it.
    pub may_commit: bool,
    pub way: Option<Way>,
    pub memory: Option<Attached>,
}

impl Session<'_> {
    /// Commits the implicit transaction, if there is one.
    pub async fn end_request(&mut self) -> Handled {
        self.drain().await?;
        if self.tx.explicit {
            self.run_queue(false).await
        } else {
            self.commit(None).await
        }
    }

    pub async fn fail(&mut self, fault: Fault) -> Result<()> {
        // What was asked before the failing message comes first, and may fail first.
        let fault = match fault {
            Fault::Error(_) => self.catch_up().await.err().unwrap_or(fault),
            other => other,
        };
        match fault {
            Fault::Fatal(error) => return Err(error),
            Fault::Error(error) => reply::error(&mut self.outlet.client.out, &error),
            Fault::Relayed => {}
        }
        self.parse_deferred = false;
        let explicit = self.tx.explicit;
        if explicit && self.tx.remote {
            return self.fail_on_backend().await;
        }
        // They outlive a failure, though they can no longer run.
        let portals = std::mem::take(&mut self.portals);
        self.roll_back().await?;
        if explicit {
            (self.tx.explicit, self.tx.failed, self.portals) = (true, true, portals);
        }
        Ok(())
    }

    pub fn ready_for_query(&mut self) {
        let status = match (
            self.tx.explicit,
            self.has_failed() && self.tx.untold.is_none(),
        ) {
            (false, _) => TransactionStatus::Idle,
            (true, false) => TransactionStatus::Transaction,
            (true, true) => TransactionStatus::Error,
        };
        reply::put(&mut self.outlet.client.out, ReadyForQuery::new(status));
    }

    pub fn has_failed(&self) -> bool {
        self.tx.failed || self.tx.remote && self.backend.status() == TxStatus::Failed
    }

    pub fn check_alive(&mut self) -> Handled {
        if self.has_failed() {
            Err(self.tx.untold.take().unwrap_or_else(failed_earlier).into())
        } else {
            Ok(())
        }
    }

    /// A BEGIN that states modes goes to PostgreSQL unless they are the session's own.
    pub async fn takes_control(&mut self, control: Control, has_modes: bool) -> Handled<bool> {
        if self.has_failed() {
            return Ok(!matches!(control, Control::Begin(_)));
        }
        Ok(!has_modes
            || self
                .memory_environment()
                .await?
                .is_some_and(|environment| environment.transactions))
    }

    pub async fn control(&mut self, control: Control) -> Handled {
        self.drain().await?;
        let misplaced = match (control, self.tx.explicit) {
            (Control::Begin(_), true) => Some(Error::new(
                Code::ALREADY_IN_TRANSACTION,
                "there is already a transaction in progress",
            )),
            (Control::Commit | Control::Rollback, false) => Some(Error::new(
                Code::NO_TRANSACTION,
                "there is no transaction in progress",
            )),
            _ => None,
        };
        match control {
            Control::Begin(_) if self.has_failed() => self.check_alive(),
            Control::Begin(tag) => {
                // If one of them fails, this BEGIN never happens.
                self.run_queue(false).await?;
                self.tx.explicit = true;
                self.tell(misplaced, tag);
                Ok(())
            }
            Control::Commit if !self.has_failed() || self.tx.untold.is_some() => {
                self.commit(Some(misplaced)).await
            }
            _ => {
                self.run_queue(false).await?;
                self.roll_back().await.map_err(Fault::Fatal)?;
                self.tell(misplaced, "ROLLBACK");
                Ok(())
            }
        }
    }

    pub fn tell(&mut self, warning: Option<Error>, tag: &str) {
        warning
            .iter()
            .for_each(|warning| reply::warning(&mut self.outlet.client.out, warning));
        reply::complete(&mut self.outlet.client.out, tag);
    }
}
