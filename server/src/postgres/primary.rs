//! Finds the PostgreSQL server that takes writes, and tells one primary from the next.
//!
//! Invariant: all that one term of a leader does for itself, it does on one timeline. A promoted
//! replica may lack the last commits, so memory is never carried over to it.

use futures_util::{StreamExt, stream::FuturesUnordered};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Config, Connection};
use tokio::time::{Instant, timeout_at};

use crate::limits::{CONNECT_WAIT, OTHER_HOSTS_WAIT, PRIMARY_WAIT};

const OLDEST_VERSION: u32 = 14_00_00;

/// Each promotion starts a later one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timeline(u32);

impl Timeline {
    /// NULL on a replica.
    pub const SQL: &str = "CASE WHEN NOT pg_is_in_recovery()
                                THEN left(pg_walfile_name(pg_current_wal_lsn()), 8) END";

    pub fn read(text: Option<&str>) -> Result<Timeline> {
        let number = text.and_then(|text| u32::from_str_radix(text, 16).ok());
        number.map(Timeline).ok_or_else(|| {
            Error::new(
                Code::READ_ONLY,
                "PostgreSQL is a replica, and takes no writes",
            )
            .hint("Name the primary in database_url, or all the hosts, separated by commas.")
        })
    }

    /// Fails unless `found` is this one.
    pub fn expect(self, found: Timeline) -> Result<()> {
        match found > self {
            true => Err(failed_over()),
            false => self.admit(found),
        }
    }

    /// Fails if `found` is an earlier one: a former primary that has come back.
    pub fn admit(self, found: Timeline) -> Result<()> {
        if found >= self {
            return Ok(());
        }
        Err(
            Error::new(Code::NOT_READY, "PostgreSQL is a former primary")
                .detail(format!(
                    "It is on timeline {}, and {} has been seen.",
                    found.0, self.0
                ))
                .hint("If the database was replaced on purpose, restart the server."),
        )
    }
}

pub fn failed_over() -> Error {
    Error::new(Code::NOT_READY, "PostgreSQL has failed over").hint("Retry shortly.")
}

pub struct Primary {
    pub config: Config,
    pub timeline: Timeline,
    /// `synchronous_commit` as the database has it, unless that is `off`.
    pub commit_mode: String,
    /// Its default isolation level is above READ COMMITTED.
    pub strict_by_default: bool,
}

/// Asks all the hosts at once. Of two primaries, the later one counts.
pub async fn find(hosts: &[Config]) -> Result<Primary> {
    let mut answers = FuturesUnordered::from_iter(hosts.iter().map(ask));
    let mut deadline = Instant::now() + CONNECT_WAIT * 2;
    let mut best = Err(super::silent(CONNECT_WAIT));
    while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await {
        let rest = match &answer {
            Ok(_) => OTHER_HOSTS_WAIT,
            // The primary may be far off; or silent for good, and this one about to be promoted.
            Err(error) if error.code == Code::READ_ONLY => PRIMARY_WAIT,
            Err(_) => CONNECT_WAIT * 2,
        };
        deadline = deadline.min(Instant::now() + rest);
        // Any other failure says more than that a replica is a replica.
        let rank = |answer: &Result<Primary>| match answer {
            Ok(primary) => (Some(primary.timeline), true),
            Err(error) => (
                None,
                ![Code::READ_ONLY, Code::CONNECTION_FAILURE].contains(&error.code),
            ),
        };
        if rank(&answer) >= rank(&best) {
            best = answer;
        }
    }
    best
}

async fn ask(config: &Config) -> Result<Primary> {
    let probe = format!(
        "SELECT current_setting('server_version_num'), {},
                replace(current_setting('synchronous_commit'), 'off', 'on'),
                current_setting('default_transaction_isolation')",
        Timeline::SQL
    );
    let mut conn = Connection::connect(config).await?;
    let mut cells = conn.query(&probe, &[]).await?.rows.into_iter().flatten();
    let mut next = || cells.next().flatten();
    let version = next().and_then(|text| text.parse::<u32>().ok());
    if version.is_none_or(|version| version < OLDEST_VERSION) {
        let message = format!("PostgreSQL at {config} is older than version 14");
        return Err(Error::new(Code::NOT_SUPPORTED, message).hint("Upgrade PostgreSQL."));
    }
    Ok(Primary {
        timeline: Timeline::read(next().as_deref()).map_err(|error| error.context(config))?,
        commit_mode: next().unwrap_or_default(),
        strict_by_default: next().is_some_and(|level| !level.starts_with("read ")),
        config: match conn.is_encrypted() {
            true => config.clone(),
            false => config.clone().without_tls(),
        },
    })
}
