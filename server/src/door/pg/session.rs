//! One client's session: the loop over its messages.
//!
//! Invariant: replies leave in the order of the requests, and none before what it rests on is
//! durable. Work waits either in the local queue or in the backend's, never in both.

use std::{future::pending, sync::Arc};

use bytes::{BufMut, Bytes};
use futures_util::FutureExt;
use hashbrown::HashMap;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;
use tokio::sync::watch;

use super::{
    Interrupt, Service,
    backend::Backend,
    client::{Batch, Client},
    environment::{Environment, Probe},
    local::Queue,
    message::Message,
    outlet::{Outlet, idle_too_long},
    prepared::{Portal, Prepared, Role},
    reach::check_words,
    transaction::Transaction,
};
use crate::{
    engine::{Engine, Way},
    limits::REPLY_BYTES,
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
            outlet: Outlet::new(client, &service.engine),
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
                self.outlet.holds_tables = self.holds_tables();
                self.outlet.send().await?;
                tokio::select! {
                    biased;
                    () = &mut closed => return Err(Error::new(Code::SHUTDOWN, "terminating connection because hmhybrid is stopping")),
                    waited = self.wait() => waited?,
                }
            }
            self.outlet.begin_request();
            if !self.handle_batch(&batch.frames).await? {
                return Ok(());
            }
            self.outlet.end_request();
            batch.clear();
            if self.outlet.client.out.len() > REPLY_BYTES {
                self.outlet.send().await?;
            }
        }
    }

    pub fn holds_tables(&self) -> bool {
        self.tx.way.as_ref().is_some_and(Way::holds_tables)
    }

    /// Waits for the client, and meanwhile attends to what cannot wait for it.
    async fn wait(&mut self) -> Result<()> {
        let limit = self.engine.settings.idle_timeout;
        let holds_tables = self.holds_tables();
        let in_memory = self.tx.memory.as_ref().filter(|_| !self.tx.remote);
        tokio::select! {
            biased;
            read = self.outlet.client.read() => return read,
            frame = self.backend.conn.frame() => {
                self.outlet.client.out.put(frame?);
                return Ok(());
            }
            () = async { match in_memory { Some(memory) => memory.in_the_way().await, None => pending().await } } => {}
            () = async { tokio::time::sleep(limit).await }, if holds_tables => return Err(idle_too_long(limit)),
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
                Message::Query(sql) | Message::Parse { sql, .. } if check_words(sql).is_err() => {
                    check_words(sql).map_err(Fault::Error)
                }
                Message::Query(sql) => self.query(sql).await,
                message => self.extended(frame, message, &frames[at + 1..]).await,
            };
            if handled.is_ok() && ends_request {
                handled = self.end_request().await;
            } else if handled.is_ok() && at + 1 == frames.len() {
                handled = self.catch_up().await;
            }
            if let Err(fault) = handled {
                self.outlet.note_failure();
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
}
