//! Carries out the scheduler's decisions: fetches fragments, stages them as tables, evicts them.
//!
//! Invariant: a staged table stays until every subquery that was given it has finished.
//! Locks: `state` is never held across an `.await`.
//! Crash: a staged table is named for its server's epoch, and [`Cache::tidy`] drops any not in use.

mod stage;
mod ticket;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hmhybrid_scheduler::{
    Action, Device, Fragment, FragmentId, PlatterId, QueryId, Scheduler, Snapshot, SubqueryId,
};
use hmhybrid_value::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

pub use stage::{LARGE, ROW, Stager, token};
pub use ticket::Ticket;

use crate::catalog::{Object, Shape};
use crate::pg::Session;
use crate::settings::ArchiveSettings;

/// An object, to be staged with the columns that its table has now.
#[derive(Clone)]
pub struct Source {
    pub object: Arc<Object>,
    pub shape: Arc<Shape>,
    /// See [`token`].
    pub token: Arc<str>,
}

type Key = (i64, i32, Arc<str>);

impl Source {
    fn key(&self) -> Key {
        (self.object.id, self.shape.version, self.token.clone())
    }
}

struct Entry {
    source: Source,
    /// Set from the start of its fetch until its eviction.
    table: Option<String>,
    tickets: usize,
    last_used: Instant,
}

impl Entry {
    fn fragment(&self, id: FragmentId) -> Fragment {
        let object = &self.source.object;
        Fragment {
            id,
            platter: PlatterId(object.platter.into()),
            offset: object.position,
            bytes: object.staged_bytes,
        }
    }
}

struct State {
    scheduler: Scheduler,
    ids: HashMap<Key, FragmentId>,
    entries: HashMap<FragmentId, Entry>,
    /// Each holds at most the one subquery that may run, and one failure for each of the others.
    listeners: HashMap<QueryId, mpsc::UnboundedSender<Result<SubqueryId>>>,
    /// Numbers queries, fragments and tables.
    serial: u64,
}

impl State {
    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn entry(&mut self, id: FragmentId) -> &mut Entry {
        let entry = self.entries.get_mut(&id);
        entry.expect("an entry outlives its tickets and its table")
    }

    fn drop_if_unused(&mut self, id: FragmentId) {
        let entry = self.entry(id);
        if entry.tickets == 0 && entry.table.is_none() {
            let key = entry.source.key();
            self.ids.remove(&key);
            self.entries.remove(&id);
        }
    }

    fn fail(&mut self, fragment: FragmentId, error: &Error) {
        for failed in self.scheduler.fetch_failed(fragment) {
            if let Some(listener) = self.listeners.get(&failed.query) {
                let _ = listener.send(Err(error.clone()));
            }
        }
        self.entry(fragment).table = None;
        self.drop_if_unused(fragment);
    }
}

pub struct Cache {
    state: Mutex<State>,
    stager: Stager,
    delay: f64,
    closing: watch::Receiver<bool>,
    runtime: tokio::runtime::Handle,
}

impl Cache {
    pub fn new(
        settings: &ArchiveSettings,
        device: Device,
        stager: Stager,
        closing: watch::Receiver<bool>,
    ) -> Arc<Cache> {
        let state = State {
            scheduler: Scheduler::new(device, settings.cache_bytes, settings.strategy),
            ids: HashMap::new(),
            entries: HashMap::new(),
            listeners: HashMap::new(),
            serial: 0,
        };
        Arc::new(Cache {
            state: Mutex::new(state),
            stager,
            delay: settings.delay,
            closing,
            runtime: tokio::runtime::Handle::current(),
        })
    }

    pub fn snapshot(&self) -> Snapshot {
        self.state.lock().scheduler.snapshot()
    }

    /// Evicts what no query wants now, and `is_stale` condemns given how long it has been idle.
    pub fn forget(self: &Arc<Self>, is_stale: impl Fn(&Source, Duration) -> bool) {
        self.update(|state| {
            for (id, entry) in &state.entries {
                if entry.tickets == 0 && is_stale(&entry.source, entry.last_used.elapsed()) {
                    // With no ticket, it has no subqueries to fail.
                    let _ = state.scheduler.forget(*id);
                }
            }
        });
    }

    /// Drops the staged tables that an earlier server, or a failed eviction, has left.
    pub async fn tidy(&self, session: &mut Session) -> Result<()> {
        let mut left = self.stager.tables(session).await?;
        if !*self.closing.borrow() {
            let state = self.state.lock();
            let in_use: HashSet<_> = state.entries.values().flat_map(|e| &e.table).collect();
            left.retain(|table| !in_use.contains(table));
        }
        stage::drop_tables(session, &left).await
    }

    /// Makes a change, and then does all that the scheduler asks.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let (mut evicted, mut fetches) = (Vec::new(), Vec::new());
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        while let Some(action) = state.scheduler.poll() {
            match action {
                Action::Evict { fragment } => {
                    evicted.extend(state.entry(fragment).table.take());
                    state.drop_if_unused(fragment);
                }
                Action::Fetch { fragment, cost, .. } => {
                    let table = self.stager.table_name(state.next_serial());
                    let entry = state.entry(fragment.id);
                    entry.table = Some(table.clone());
                    let delay = Duration::try_from_secs_f64(cost.seconds() * self.delay);
                    fetches.push(Fetch {
                        id: fragment.id,
                        source: entry.source.clone(),
                        table,
                        delay: delay.unwrap_or_default(),
                        evicted: std::mem::take(&mut evicted),
                    });
                }
                Action::Run { query, subquery } => {
                    let _ = state.listeners[&query].send(Ok(subquery));
                }
            }
        }
        drop(state);
        for fetch in fetches {
            self.spawn(self.clone().fetch(fetch));
        }
        if !evicted.is_empty() {
            let cache = self.clone();
            self.spawn(async move { cache.stager.evict(&evicted).await });
        }
        outcome
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let mut closing = self.closing.clone();
        self.runtime.spawn(async move {
            tokio::select! {
                biased;
                _ = closing.wait_for(|closing| *closing) => {}
                () = work => {}
            }
        });
    }

    async fn fetch(self: Arc<Self>, fetch: Fetch) {
        let make_room = self.stager.evict(&fetch.evicted);
        tokio::join!(make_room, tokio::time::sleep(fetch.delay));
        let staged = self.stager.stage(&fetch.source, &fetch.table).await;
        self.update(|state| match staged {
            Ok(()) => state.scheduler.fetched(fetch.id),
            Err(error) => state.fail(fetch.id, &error),
        });
    }
}

struct Fetch {
    id: FragmentId,
    source: Source,
    table: String,
    delay: Duration,
    /// The tables that make room for it.
    evicted: Vec<String>,
}
