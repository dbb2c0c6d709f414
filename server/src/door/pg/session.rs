//! One client's session: the loop over its messages, and the state of its transaction.
//!
//! Invariant: replies leave in the order of the requests, and none before what it rests on is
//! durable. Work waits either in the local queue or in the backend's, never in both.

use std::{future::pending, sync::Arc};

use bytes::{BufMut, Bytes};
use futures_util::FutureExt;
use hashbrown::HashMap;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Connection, TxStatus};
use pgwire::messages::response::{ReadyForQuery, TransactionStatus};
use tokio::sync::watch;

use super::{
    Interrupt, Service,
    backend::Backend,
    client::{Batch, Client},
    environment::{Environment, Probe},
    local::Queue,
    message::Message,
    prepared::{Control, Portal, Prepared, Role},
    reply,
};
use crate::{
    engine::{Attached, Engine, Way},
    limits::REPLY_BYTES,
    store::CommitSeq,
};

/// Why a request did not end well.
pub enum Fault {
    /// The client is to be told, and the transaction fails.
    Error(Error),
    /// The same, but PostgreSQL's own error has been passed on.
    Relayed,
    /// The session cannot go on.
    Fatal(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault::Error(error)
    }
}

pub type Handled<T = ()> = Result<T, Fault>;

fn failed_earlier() -> Error {
    Error::new(
        Code::TRANSACTION_FAILED,
        "current transaction is aborted, commands ignored until end of transaction block",
    )
}

/// The way to the client, which replies take only once the journal has caught up with them.
pub struct Outlet<'a> {
    pub client: &'a mut Client,
    engine: &'a Engine,
    pub needs: CommitSeq,
    /// The client's own commit is among those up to `needs`.
    pub committed: bool,
}

impl Outlet<'_> {
    async fn await_durable(&mut self) -> Result<()> {
        let (needs, committed) = (
            std::mem::take(&mut self.needs),
            std::mem::take(&mut self.committed),
        );
        self.engine
            .await_durable(needs, committed)
            .await
            .inspect_err(|_| self.client.out.clear())
    }

    pub async fn send(&mut self) -> Result<()> {
        self.await_durable().await?;
        self.client.send().await
    }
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

pub struct Session<'a> {
    pub engine: &'a Arc<Engine>,
    service: &'a Service,
    pub interrupt: &'a Interrupt,
    pub outlet: Outlet<'a>,
    pub backend: Backend,
    pub statements: HashMap<Box<[u8]>, (Arc<Prepared>, Role)>,
    pub portals: HashMap<Box<[u8]>, Portal>,
    pub statements_made: u64,
    /// What named statements, and the named portals of this transaction, take up.
    pub held_bytes: [usize; 2],
    /// The unnamed statement's Parse is unanswered, and goes to PostgreSQL with its Bind.
    pub parse_deferred: bool,
    pub queue: Queue,
    pub tx: Transaction,
    /// `None` after a statement that could have changed it.
    pub environment: Option<Environment>,
    /// PostgreSQL may still hold a permit from an earlier write.
    pub stale_permit: bool,
    /// Memory has drawn from a sequence, so PostgreSQL's `currval` and `lastval` are out of date.
    pub stale_sequences: bool,
    /// A request has failed, and messages are dropped up to the next Sync.
    skipping: bool,
    /// The batch's Sync came during a COPY, and so does not count.
    pub sync_void: bool,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        service: &'a Service,
        client: &'a mut Client,
        conn: Connection,
        interrupt: &'a Interrupt,
    ) -> Session<'a> {
        Session {
            engine: &service.engine,
            service,
            interrupt,
            outlet: Outlet {
                client,
                engine: &service.engine,
                needs: CommitSeq::default(),
                committed: false,
            },
            backend: Backend::new(conn),
            statements: HashMap::new(),
            portals: HashMap::new(),
            statements_made: 0,
            held_bytes: [0; 2],
            parse_deferred: false,
            queue: Queue::default(),
            tx: Transaction::default(),
            environment: None,
            stale_permit: false,
            stale_sequences: false,
            skipping: false,
            sync_void: false,
        }
    }

    /// An error is one to end the session with.
    pub async fn run(mut self, mut closing: watch::Receiver<bool>) -> Result<()> {
        let outcome = self.serve(&mut closing).await;
        if self.backend.busy {
            tokio::spawn(self.interrupt.backend.clone().cancel());
            if let (Some(way), Err(cause)) = (
                self.tx
                    .way
                    .take()
                    .filter(|way| self.tx.may_commit && way.footprint.is_write()),
                &outcome,
            ) {
                self.outlet.client.out.clear();
                let error = way.give_up(cause);
                way.settle().await;
                return Err(error);
            }
        }
        self.outlet.await_durable().await.and(outcome)
    }

    async fn serve(&mut self, closing: &mut watch::Receiver<bool>) -> Result<()> {
        let mut batch = Batch::default();
        let mut closed = std::pin::pin!(closing.wait_for(|closing| *closing).map(drop));
        self.ready_for_query();
        loop {
            while !self.outlet.client.fill(&mut batch)? {
                self.outlet.send().await?;
                tokio::select! {
                    biased;
                    () = &mut closed => return Err(Error::new(Code::SHUTDOWN, "terminating connection because hmhybrid is stopping")),
                    waited = self.wait() => waited?,
                }
            }
            if !self.handle_batch(&batch.frames).await? {
                return Ok(());
            }
            batch.clear();
            if self.outlet.client.out.len() > REPLY_BYTES {
                self.outlet.send().await?;
            }
        }
    }

    /// Waits for the client, and meanwhile attends to what cannot wait for it.
    async fn wait(&mut self) -> Result<()> {
        let limit = self.engine.settings.idle_timeout;
        let holds_tables = self.tx.way.as_ref().is_some_and(Way::holds_tables);
        let in_memory = self.tx.memory.as_ref().filter(|_| !self.tx.remote);
        tokio::select! {
            biased;
            read = self.outlet.client.read() => return read,
            frame = self.backend.conn.frame() => {
                self.outlet.client.out.put(frame?);
                return Ok(());
            }
            () = async { match in_memory { Some(memory) => memory.in_the_way().await, None => pending().await } } => {}
            () = async { tokio::time::sleep(limit).await }, if holds_tables => {
                return Err(Error::new(Code::IDLE_TIMEOUT, "terminating connection due to idle-in-transaction timeout")
                    .detail(format!("The transaction had tables paused, and hmhybrid's idle_timeout is {limit:?}.")));
            }
        }
        match self.move_to_backend().await {
            Err(Fault::Fatal(error)) => return Err(error),
            Err(Fault::Error(error)) => {
                self.tx = Transaction {
                    explicit: self.tx.explicit,
                    failed: true,
                    untold: Some(error),
                    ..Transaction::default()
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Returns whether the client is still there.
    async fn handle_batch(&mut self, frames: &[Bytes]) -> Result<bool> {
        self.sync_void = false;
        for (at, frame) in frames.iter().enumerate() {
            let message = Message::decode(frame)?;
            let ends_request = matches!(
                message,
                Message::Sync | Message::Query(_) | Message::FunctionCall
            );
            let mut handled = match message {
                Message::Terminate => return Ok(false),
                Message::Sync if self.sync_void => continue,
                Message::Sync if std::mem::take(&mut self.skipping) => Ok(()),
                _ if self.skipping => continue,
                Message::Query(sql) => self.query(sql).await,
                message => self.extended(frame, message, &frames[at + 1..]).await,
            };
            if handled.is_ok() && ends_request {
                handled = self.end_request().await;
            } else if handled.is_ok() && at + 1 == frames.len() {
                handled = self.catch_up().await;
            }
            if let Err(fault) = handled {
                self.fail(fault).await?;
                self.skipping = !ends_request;
            }
            if ends_request {
                self.ready_for_query();
            }
        }
        Ok(true)
    }

    /// Answers all that has been asked so far.
    pub async fn catch_up(&mut self) -> Handled {
        self.run_queue(false).await?;
        self.drain().await.map(drop)
    }

    /// Commits the implicit transaction, if there is one.
    async fn end_request(&mut self) -> Handled {
        self.drain().await?;
        if self.tx.explicit {
            self.run_queue(false).await
        } else {
            self.commit(None).await
        }
    }

    async fn fail(&mut self, fault: Fault) -> Result<()> {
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

    fn ready_for_query(&mut self) {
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

    /// `None` while memory has no part in the transaction: it has failed, or is in PostgreSQL.
    pub async fn memory_environment(&mut self) -> Handled<Option<Environment>> {
        self.drain().await?;
        if self.tx.remote || self.tx.failed {
            return Ok(None);
        }
        if self.environment.is_none() {
            let probe = Probe::read(self.backend.borrow()).await;
            self.outlet.client.out.put(self.backend.conn.take_asides());
            self.environment = probe
                .ok()
                .map(|probe| Environment::of(&probe, &self.service.baseline));
        }
        Ok(self.environment)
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
            Control::Begin(_) if self.has_failed() => {
                Err(self.tx.untold.take().unwrap_or_else(failed_earlier).into())
            }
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
