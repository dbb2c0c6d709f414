//! The way to the client, which replies take only once the journal has caught up with them.

use std::time::{Duration, Instant};

use bytes::Bytes;
use hmhybrid_value::{Code, Error, Result};

use super::client::Client;
use crate::{
    engine::{Ending, Engine, Target, Timing},
    store::CommitSeq,
};

pub struct Outlet<'a> {
    pub client: &'a mut Client,
    engine: &'a Engine,
    pub needs: CommitSeq,
    /// The client's own commit is among those up to `needs`.
    pub committed: bool,
    /// Its transaction has tables paused, so it may keep the door waiting only so long.
    pub holds_tables: bool,
    /// The request in hand. It counts only if it runs a statement.
    timing: Timing,
    /// Those whose replies have yet to leave.
    answered: Vec<Timing>,
}

pub fn idle_too_long(limit: Duration) -> Error {
    Error::new(
        Code::IDLE_TIMEOUT,
        "terminating connection due to idle-in-transaction timeout",
    )
    .detail(format!(
        "The transaction had tables paused, and hmhybrid's idle_timeout is {limit:?}."
    ))
}

async fn within<T>(limit: Option<Duration>, wait: impl Future<Output = Result<T>>) -> Result<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, wait)
            .await
            .map_err(|_| idle_too_long(limit))?,
        None => wait.await,
    }
}

impl<'a> Outlet<'a> {
    pub fn new(client: &'a mut Client, engine: &'a Engine) -> Outlet<'a> {
        Outlet {
            client,
            engine,
            needs: CommitSeq::default(),
            committed: false,
            holds_tables: false,
            timing: Timing::new(Instant::now(), None, 0),
            answered: Vec::new(),
        }
    }

    pub fn begin_request(&mut self) {
        self.timing = Timing::new(Instant::now(), None, 0);
    }

    pub fn note_statement(&mut self, target: impl FnOnce() -> Target) {
        self.timing.first.get_or_insert_with(target);
        self.timing.calls += 1;
    }

    /// For a statement that goes to PostgreSQL, whether or not memory has tried it.
    pub fn note_forwarded(&mut self, statements: &[&str]) {
        if let (None, Some(sql)) = (&self.timing.first, statements.first()) {
            self.timing.first = Some(Target::Sql((*sql).into()));
        }
        self.timing.calls = self.timing.calls.max(statements.len());
        self.timing.ending = Ending::Forwarded;
    }

    pub fn note_failure(&mut self) {
        self.timing.ending = Ending::Failed;
    }

    pub fn end_request(&mut self) {
        if self.timing.calls > 0 {
            let blank = Timing::new(self.timing.began, None, 0);
            self.answered
                .push(std::mem::replace(&mut self.timing, blank));
        }
    }

    fn patience(&self) -> Option<Duration> {
        self.holds_tables
            .then_some(self.engine.settings.idle_timeout)
    }

    pub async fn await_durable(&mut self) -> Result<()> {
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
        for timing in self.answered.drain(..) {
            self.engine.record(timing, Instant::now());
        }
        within(self.patience(), self.client.send()).await
    }

    pub async fn receive(&mut self) -> Result<Bytes> {
        within(self.patience(), self.client.frame()).await
    }
}
