//! What a server is told when it starts.

use std::{
    fmt, net::SocketAddr, ops::RangeInclusive, path::PathBuf, str::FromStr, sync::Arc,
    time::Duration,
};

use hmhybrid_archive::ArchiveSettings;
use hmhybrid_buffer::PolicyKind;
use hmhybrid_files::Pattern;
use hmhybrid_value::{Code, Error, Result};

use crate::limits::{MAX_CLIENTS, MAX_PATTERNS, MIN_MEMORY_BYTES};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// A write is acknowledged once PostgreSQL has committed its journal record.
    #[default]
    Sync,
    /// A write is acknowledged at once. A crash loses what the journal has yet to take.
    Async,
}

impl FromStr for Durability {
    type Err = String;

    fn from_str(text: &str) -> Result<Durability, String> {
        match text.to_ascii_lowercase().as_str() {
            "sync" => Ok(Durability::Sync),
            "async" => Ok(Durability::Async),
            _ => Err("durability is either sync or async".into()),
        }
    }
}

impl fmt::Display for Durability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Durability::Sync => "sync",
            Durability::Async => "async",
        })
    }
}

/// How much may be kept in memory, and which rows.
#[derive(Clone, Debug, Default)]
pub struct BufferSettings {
    /// For indexes, rows and pending writes together. Without it, every row stays in memory.
    pub memory_bytes: Option<u64>,
    pub policy: PolicyKind,
    /// In references to a table. Without it, it is estimated from the traffic.
    pub correlated_period: Option<u64>,
    /// Tables whose rows get a fixed fraction of what the indexes leave.
    pub shares: Vec<(String, f64)>,
}

impl BufferSettings {
    fn check(&self) -> Result<()> {
        let invalid = |message: String| Err(Error::new(Code::INVALID_PARAMETER, message));
        let shares = || self.shares.iter().map(|(_, share)| share);
        match self.memory_bytes {
            Some(bytes) if bytes < MIN_MEMORY_BYTES => {
                invalid(format!("memory is too small at {bytes} bytes")).map_err(|e| {
                    e.hint(format!(
                        "Set it to {}KiB or more, with its unit.",
                        MIN_MEMORY_BYTES >> 10
                    ))
                })
            }
            None if !self.shares.is_empty() => {
                invalid("buffer_shares has no memory limit to share".into())
                    .map_err(|e| e.hint("Set memory too."))
            }
            _ if !shares().all(|share| *share >= 0.0) || shares().sum::<f64>() > 1.0 + 1e-9 => {
                invalid("buffer_shares must add up to between 0% and 100%".into())
            }
            _ => Ok(()),
        }
    }
}

/// Who may come in, and how. Not `Debug`: it holds secrets.
#[derive(Clone, Default)]
pub struct AccessSettings {
    /// With these two PEM files, every listener speaks TLS and nothing else.
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// Their holders may run registered statements.
    pub app_tokens: Vec<String>,
    /// Their holders may do anything.
    pub admin_tokens: Vec<String>,
    /// Lets a listener beyond loopback do without credentials.
    pub allow_unauthenticated: bool,
}

/// Not `Debug`: the URL can hold a password.
#[derive(Clone)]
pub struct Settings {
    pub database_url: String,
    /// Servers of one group take turns at its tables. Without it, the default group.
    pub group: Option<String>,
    /// Wait while another server leads, rather than fail.
    pub standby: bool,
    pub patterns: Vec<Pattern>,
    pub grpc_listen: SocketAddr,
    /// Where the PostgreSQL door listens, if it is to.
    pub pg_listen: Option<SocketAddr>,
    /// Where health checks, metrics and the status page are served, if they are to be.
    pub http_listen: Option<SocketAddr>,
    /// Connections to each of the gRPC and PostgreSQL doors.
    pub max_clients: usize,
    pub access: AccessSettings,
    /// Forward everything, and write the statements seen to this patterns file.
    pub learn: Option<PathBuf>,
    pub durability: Durability,
    pub flush_interval: Duration,
    /// How far the tables may fall behind before writers are held back.
    pub max_lag: Duration,
    pub lease: Duration,
    /// How long an interactive transaction may go without a step.
    pub idle_timeout: Duration,
    /// How long an idempotency key is remembered, at least.
    pub idempotency_window: Duration,
    /// Requests that take this long are logged.
    pub log_slow: Option<Duration>,
    pub log_forwarded: bool,
    /// Tables never to own.
    pub write_through: Vec<String>,
    /// For forwarded statements. The server holds some more for itself.
    pub connections: usize,
    pub buffer: BufferSettings,
    pub archive: ArchiveSettings,
}

impl Settings {
    pub fn new(database_url: impl Into<String>) -> Settings {
        Settings {
            database_url: database_url.into(),
            group: None,
            standby: true,
            patterns: Vec::new(),
            grpc_listen: ([127, 0, 0, 1], 7432).into(),
            pg_listen: None,
            http_listen: None,
            max_clients: MAX_CLIENTS,
            access: AccessSettings::default(),
            learn: None,
            durability: Durability::Sync,
            flush_interval: Duration::from_millis(100),
            max_lag: Duration::from_secs(2),
            lease: Duration::from_secs(3),
            idle_timeout: Duration::from_secs(30),
            idempotency_window: Duration::from_secs(300),
            log_slow: Some(Duration::from_secs(1)),
            log_forwarded: false,
            write_through: Vec::new(),
            connections: 16,
            buffer: BufferSettings::default(),
            archive: ArchiveSettings::default(),
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let (ms, hour) = (Duration::from_millis, Duration::from_secs(3600));
        in_range("flush_interval", self.flush_interval, ms(1)..=hour)?;
        in_range(
            "max_lag",
            self.max_lag,
            ms(100).max(self.flush_interval * 2)..=hour * 2,
        )?;
        in_range("lease", self.lease, ms(500)..=hour)?;
        in_range("idle_timeout", self.idle_timeout, ms(10)..=hour * 24)?;
        in_range(
            "idempotency_window",
            self.idempotency_window,
            ms(1000)..=hour * 24 * 7,
        )?;
        in_range("max_clients", self.max_clients, 1..=100_000)?;
        self.buffer.check()?;
        in_range("connections", self.connections, 1..=1000)?;
        in_range(
            "the number of patterns",
            self.patterns.len(),
            0..=MAX_PATTERNS,
        )
    }
}

fn in_range<T: PartialOrd + fmt::Debug>(
    name: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::new(
        Code::INVALID_PARAMETER,
        format!("{name} is out of range at {value:?}"),
    )
    .hint(format!(
        "Set it between {:?} and {:?}.",
        range.start(),
        range.end()
    )))
}

/// How far the load of one table has come.
#[derive(Clone, Debug)]
pub struct Loading {
    pub table: String,
    pub rows: u64,
    /// PostgreSQL's estimate, or 0 if it has none.
    pub estimated_rows: u64,
    pub done: bool,
}

pub type OnProgress = Arc<dyn Fn(&Loading) + Send + Sync>;
