//! The archive tier: cold rows in Parquet fragments, and queries over them and the hot rows.
//!
//! Invariant: in any snapshot of PostgreSQL, a row is either in its table or in one live fragment.
//! Locks: `writing` lets one move or restore run at a time. No lock on a user's table, no pause of
//! write-behind and no snapshot is held while an object is read or written.
//! Crash: one transaction moves the rows and changes the catalog. Upkeep removes what is left over.
//!
//! | module | job |
//! |---|---|
//! | `fragment`, `store` | the Parquet format; folders and buckets |
//! | `catalog` | tables, their shapes, objects and statistics |
//! | `cache` | drives the scheduler, and stages fragments in PostgreSQL |
//! | `query` | from a SELECT to subqueries on fragments |
//! | `moving` | move and restore |
//! | `manage`, `upkeep` | list, verify and settings of tables; rules and sweeping |

mod cache;
mod catalog;
pub mod fragment;
mod host;
mod job;
pub mod limits;
mod manage;
mod moving;
mod pg;
mod pins;
mod query;
mod settings;
mod store;
mod upkeep;

use std::sync::Arc;

use hmhybrid_scheduler::{Device, Snapshot};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Config;
use tokio::sync::{Mutex, Notify, Semaphore, watch};

pub use host::{Host, Pause};
pub use job::Updates;
pub use settings::{ArchiveSettings, S3Settings};

use cache::{Cache, Stager};
use limits::{CLOSE_WAIT, MAX_JOBS, MAX_WAITING_JOBS};
use pg::Session;
use pins::Pins;
use store::Store;

/// Settings that have been checked, before anything in PostgreSQL has changed.
pub struct Setup {
    settings: ArchiveSettings,
    device: Device,
    store: Store,
}

impl Setup {
    pub fn check(settings: &ArchiveSettings) -> Result<Setup> {
        settings.check()?;
        Ok(Setup {
            settings: settings.clone(),
            device: settings.read_device()?,
            store: Store::open(settings)?,
        })
    }

    /// `config` must fix how values are spelled, as the server's own sessions do.
    pub fn open(self, config: Config, host: Box<dyn Host>) -> Arc<Archive> {
        let (config, store) = (pg::configure(config), Arc::new(self.store));
        let closing = watch::Sender::new(false);
        let stager = Stager::new(config.clone(), store.clone(), host.epoch());
        let device = self.device.clone();
        Arc::new(Archive {
            cache: Cache::new(&self.settings, device, stager, closing.subscribe()),
            settings: self.settings,
            device: self.device,
            store,
            config,
            host,
            pins: Pins::default(),
            places: Arc::new(Semaphore::new(MAX_JOBS)),
            waiting: Semaphore::new(MAX_WAITING_JOBS),
            writing: Arc::default(),
            in_use: watch::Sender::new(false),
            rules_changed: Notify::new(),
            closing,
        })
    }
}

pub struct Archive {
    settings: ArchiveSettings,
    device: Device,
    store: Arc<Store>,
    config: Config,
    host: Box<dyn Host>,
    cache: Arc<Cache>,
    pins: Pins,
    places: Arc<Semaphore>,
    waiting: Semaphore,
    writing: Arc<Mutex<()>>,
    /// The catalog has a table. Until then, the archive leaves PostgreSQL alone.
    in_use: watch::Sender<bool>,
    rules_changed: Notify,
    closing: watch::Sender<bool>,
}

impl Archive {
    /// What the scheduler holds and has done.
    pub fn queue(&self) -> Snapshot {
        self.cache.snapshot()
    }

    /// Stops all work but a commit, and refuses more.
    pub fn cancel(&self) {
        self.closing.send_replace(true);
    }

    /// Cancels, sees a commit through, and drops the staged tables.
    pub async fn close(&self) {
        self.cancel();
        if !*self.in_use.borrow() {
            return;
        }
        let tidy = async {
            let _quiet = self.writing.lock().await;
            let mut session = Session::open(&self.config).await?;
            self.cache.tidy(&mut session).await
        };
        // What is left goes at the next start.
        let _ = tokio::time::timeout(CLOSE_WAIT, tidy).await;
    }
}

/// Keeps work on a whole fragment from holding up the server's other tasks.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|_| failed_inside())
}

fn failed_inside() -> Error {
    Error::new(Code::INTERNAL, "the archive failed inside the server")
}
