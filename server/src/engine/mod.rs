//! The engine behind every door: runs transactions in memory where it can, forwards the rest,
//! and keeps memory true to PostgreSQL.
//!
//! Locks, outermost first: `admin` or a transaction's own, `admission`, `follower`, the buffer's
//! `keeper`, `state`, the journal's queue. The last three are never held across an `.await`.

mod attached;
mod buffer;
mod compile;
mod detour;
mod execute;
mod follow;
mod forward;
mod gate;
mod learn;
mod load;
mod matching;
mod memory;
mod meter;
mod once;
mod open;
mod reconcile;
mod registry;
mod relay;
mod remote;
mod state;
mod status;
mod trace;
mod transaction;
mod upkeep;
mod watch;
mod way;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::{Duration, Instant},
};

use dashmap::DashMap;
use hmhybrid_value::{Code, Error, Result};
use parking_lot::RwLock;
use tokio::sync::{Mutex, Notify};

pub use attached::{Attached, Tried};
pub use buffer::Fetched;
pub use compile::{Compiled, Compiler};
pub use detour::Detour;
pub use execute::{Call, Outcome, Target};
pub use matching::{Argument, Match};
pub use meter::{Ending, Timing};
pub use once::Key;
pub use relay::Parts;
pub use state::{LOCKED_OUTSIDE, UNFOLLOWABLE};
pub use status::{IndexReport, StatementReport, Status, TableMode, TableReport};
pub use trace::{ClientId, Recording, Traced};
pub use transaction::{End, Isolation, Transaction};
pub use way::Way;

use crate::{
    flush::Health,
    journal::Journal,
    limits::{DRAIN_WAIT, ERRAND_CONNECTIONS, KEY_BYTES, KEYS_PART, MAX_KEYS, TURN_WAIT},
    postgres::{
        Database, Link,
        describe::Footprint,
        lease::{Epoch, Lease, Validity},
        pool::Pool,
    },
    settings::{OnProgress, Settings},
    store::CommitSeq,
};
use buffer::Buffering;
use follow::Follower;
use state::State;

fn stopping() -> Error {
    Error::new(Code::NOT_READY, "the server is stopping").hint("Retry once it is back.")
}

pub fn panicked(panic: tokio::task::JoinError) -> Error {
    Error::new(Code::INTERNAL, panic.to_string())
}

pub struct Engine {
    pub settings: Settings,
    pub journal: Journal,
    pub health: Health,
    pub meter: meter::Meter,
    /// Set when the journal and the flusher have stopped, so that nobody waits for them.
    pub over: tokio::sync::watch::Sender<bool>,
    pub epoch: Epoch,
    keys: Arc<once::Keys>,
    validity: Arc<Validity>,
    state: RwLock<State>,
    /// Present under a memory limit.
    buffering: Option<Buffering>,
    tracer: trace::Tracer,
    pool: Arc<Pool>,
    /// For brief questions of the server's own, which must not queue behind forwarded statements.
    pub errands: Arc<Pool>,
    reserving: Mutex<()>,
    strict_by_default: bool,
    transactions_begun: AtomicU64,
    footprints: DashMap<Arc<str>, (Instant, Arc<Footprint>)>,
    /// Forwarded writes share it. Taking it alone waits out all that began with an older idea
    /// of which tables are owned.
    admission: Arc<tokio::sync::RwLock<()>>,
    follower: Mutex<Follower>,
    rounds_begun: AtomicU64,
    /// Held to change the set of statements or of tables.
    admin: Mutex<Link>,
    /// Apart from `admin`, which a long load can hold.
    variant_link: Mutex<Link>,
    /// Wakes the reconciler.
    schema_changed: Notify,
    progress: OnProgress,
    lessons: parking_lot::Mutex<learn::Lessons>,
    memory_transactions: AtomicU64,
    forwarded_transactions: AtomicU64,
}

impl Engine {
    /// An engine with nothing in memory, on a database whose journal is empty at `mark`.
    pub fn new(
        settings: Settings,
        database: &Database,
        lease: &Lease,
        mark: CommitSeq,
        progress: OnProgress,
    ) -> Engine {
        let buffering = Buffering::new(&settings.buffer, database);
        let room = buffering
            .as_ref()
            .map(|buffering| buffering.part(KEYS_PART) / KEY_BYTES);
        Engine {
            meter: Default::default(),
            over: Default::default(),
            keys: once::Keys::new(room.map_or(MAX_KEYS, |room| room.min(MAX_KEYS))),
            journal: Journal::new(mark, settings.max_lag),
            health: Health::default(),
            epoch: lease.epoch,
            validity: lease.validity.clone(),
            state: RwLock::new(State {
                committed: mark,
                untidy: true,
                learning: settings.learn.is_some(),
                ..State::default()
            }),
            buffering,
            tracer: Default::default(),
            pool: Pool::new(database.sessions.clone(), settings.connections),
            errands: Pool::new(database.sessions.clone(), ERRAND_CONNECTIONS),
            reserving: Mutex::new(()),
            strict_by_default: database.strict_by_default,
            transactions_begun: AtomicU64::new(0),
            footprints: DashMap::new(),
            admission: Arc::default(),
            follower: Mutex::new(Follower::new(database)),
            rounds_begun: AtomicU64::new(0),
            admin: Mutex::new(database.link("")),
            variant_link: Mutex::new(database.link("")),
            schema_changed: Notify::new(),
            progress,
            lessons: Default::default(),
            memory_transactions: AtomicU64::new(0),
            forwarded_transactions: AtomicU64::new(0),
            settings,
        }
    }

    fn check_ready(&self, state: &State, now: Instant) -> Result<()> {
        if state.stopping {
            Err(stopping())
        } else if !self.validity.holds(now) {
            Err(
                Error::new(Code::NOT_READY, "the server cannot renew its lease")
                    .detail("It does not answer while another server could have taken over.")
                    .hint("Retry shortly. If this persists, check that PostgreSQL is running."),
            )
        } else {
            Ok(())
        }
    }

    pub fn ready(&self) -> Result<()> {
        self.check_ready(&self.state.read(), Instant::now())
    }

    /// Returns once every write acknowledged so far is in its table.
    pub async fn flush(&self) -> Result<()> {
        self.ready()?;
        let committed = self.state.read().committed;
        self.flush_through(committed, TURN_WAIT).await?;
        self.health.refusal.borrow().check()
    }

    /// Waits for the flush mark to reach `seq`. Refused transactions count as passed.
    async fn flush_through(&self, seq: CommitSeq, limit: Duration) -> Result<()> {
        let mut flushed = self.journal.flushed.subscribe();
        let wait = async {
            while *flushed.borrow_and_update() < seq {
                self.journal.hurry.notify_one();
                let _ = flushed.changed().await;
            }
        };
        let waited = self.unless_over(tokio::time::timeout(limit, wait)).await;
        waited.ok_or_else(stopping)?.map_err(|_| {
            let cause = self
                .health
                .last_error
                .lock()
                .as_ref()
                .map(|error| error.message.clone());
            Error::new(
                Code::LOCK_TIMEOUT,
                format!("pending writes were not flushed within {limit:?}"),
            )
            .detail(cause.map_or_else(String::new, |cause| {
                format!("The last flush failed: {cause}.")
            }))
            .hint("They are safe in the journal. Look for a session that has locked their tables.")
        })
    }

    async fn unless_over<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            () = async { drop(self.over.subscribe().wait_for(|over| *over).await) } => None,
        }
    }

    /// Waits out the changes to the statements or the tables that are under way.
    pub async fn await_admin(&self) {
        drop(self.admin.lock().await);
    }

    /// Gives `work` up at the end of the term, after which nothing reads what it leaves.
    pub async fn in_term<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.unless_over(work).await.ok_or_else(stopping)?
    }

    /// Frees the tables now, since requests may hold on to the engine while the next one loads.
    pub fn abandon(&self) {
        self.retire("the server no longer leads", |_, _| true);
    }

    /// Returns the last commit that there will be.
    pub fn refuse_calls(&self) -> CommitSeq {
        let mut state = self.state.write();
        state.stopping = true;
        state.roster.abort(&stopping(), |_| true);
        state.committed
    }

    /// Refuses new calls, lets those under way end, and flushes everything.
    pub async fn drain(&self) -> Result<()> {
        self.flush_through(self.refuse_calls(), DRAIN_WAIT).await?;
        let quiet = async { (self.admin.lock().await, self.admission.write().await) };
        drop(tokio::time::timeout(DRAIN_WAIT, quiet).await);
        Ok(())
    }
}
