//! The server's own dealings with PostgreSQL.
//!
//! Its own statements go through sqlx, on one [`Link`] for each task, so that no task can starve
//! another of connections. Users' statements go through the text-format [`pool`].

pub mod capture;
pub mod catalog;
pub mod collation;
pub mod definition;
pub mod describe;
pub mod install;
pub mod lease;
pub mod load;
pub mod pool;
pub mod sequence;
pub mod triggers;

use std::time::Duration;

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Config, Connection};
use sqlx::{
    ConnectOptions, PgConnection, SqlSafeStr,
    postgres::{PgConnectOptions, PgDatabaseError},
};

use crate::limits::{CONNECT_WAIT, LOCK_WAIT, RETRY_PAUSE, TURN_WAIT};

/// Keeps a session's plans on the primary keys, however the tables grow.
pub const BY_KEY: &str = "SET plan_cache_mode = force_generic_plan;
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off";

const OLDEST_VERSION: u32 = 14_00_00;

#[derive(Clone)]
pub struct Database {
    /// For users' statements: the database's own settings, but for those that fix how values
    /// are spelled and that commits are durable.
    pub sessions: Config,
    /// For clients of the PostgreSQL door, who choose their own settings.
    pub clients: Config,
    options: PgConnectOptions,
    /// `synchronous_commit` as the database has it, unless that is `off`.
    commit_mode: String,
    /// Its default isolation level is above READ COMMITTED.
    pub strict_by_default: bool,
}

impl Database {
    /// Connects once, so that a wrong URL fails at once and with its cause.
    pub async fn open(url: &str) -> Result<Database> {
        let config = Config::parse(url)?;
        let probe = "SELECT current_setting('server_version_num'),
                            replace(current_setting('synchronous_commit'), 'off', 'on'),
                            current_setting('default_transaction_isolation')";
        let mut found = Connection::connect(&config)
            .await?
            .query(probe, &[])
            .await?;
        let mut settings = found.rows.drain(..).flatten().flatten();
        let version = settings.next().and_then(|text| text.parse::<u32>().ok());
        if version.is_none_or(|version| version < OLDEST_VERSION) {
            let message = format!("PostgreSQL at {config} is older than version 14");
            return Err(Error::new(Code::NOT_SUPPORTED, message).hint("Upgrade PostgreSQL."));
        }
        let commit_mode = settings.next().unwrap_or_default();
        let strict_by_default = settings
            .next()
            .is_some_and(|level| !level.starts_with("read "));
        let options = config
            .sqlx()
            .application_name("hmhybrid")
            .disable_statement_logging();
        let fixed = [
            ("TimeZone", "UTC"),
            ("DateStyle", "ISO"),
            ("IntervalStyle", "postgres"),
            ("bytea_output", "hex"),
            ("extra_float_digits", "1"),
            ("standard_conforming_strings", "on"),
            ("synchronous_commit", &commit_mode),
        ];
        let clients = config
            .clone()
            .with_setting("synchronous_commit", &commit_mode);
        let sessions = fixed.iter().fold(config, |config, (name, value)| {
            config.with_setting(name, value)
        });
        Ok(Database {
            sessions,
            clients,
            options,
            commit_mode,
            strict_by_default,
        })
    }

    /// A connection for one task. `session` is run on it after the common settings.
    pub fn link(&self, session: &str) -> Link {
        // The idle limit frees the locks of a server that froze in mid-transaction.
        let session = format!(
            "SET synchronous_commit = {}; SET lock_timeout = {}; SET statement_timeout = 0;
             SET idle_in_transaction_session_timeout = {}; SET idle_session_timeout = 0;
             SET default_transaction_isolation = 'read committed'; SET jit = off;
             SET client_min_messages = error; SET standard_conforming_strings = on;
             SET bytea_output = hex; SET IntervalStyle = postgres; {session}",
            self.commit_mode,
            LOCK_WAIT.as_millis(),
            TURN_WAIT.as_millis(),
        );
        Link {
            options: self.options.clone(),
            session,
            conn: None,
        }
    }
}

/// A connection that is made when first needed, and again after [`Link::reset`].
pub struct Link {
    options: PgConnectOptions,
    session: String,
    conn: Option<PgConnection>,
}

impl Link {
    pub async fn get(&mut self) -> Result<&mut PgConnection> {
        if self.conn.is_none() {
            let connect = async {
                let mut conn = self.options.connect().await.map_err(pg_error)?;
                run(&mut conn, sqlx::AssertSqlSafe(self.session.as_str())).await?;
                Ok(conn)
            };
            self.conn = Some(within(CONNECT_WAIT, connect).await?);
        }
        Ok(self.conn.as_mut().expect("just connected"))
    }

    /// Closes the connection, which rolls back whatever it had begun.
    pub fn reset(&mut self) {
        self.conn = None;
    }

    /// Drops a connection that has died while idle, for work that gets no second try.
    pub async fn revive(&mut self) {
        if let Some(conn) = &mut self.conn
            && within(CONNECT_WAIT, run(conn, "")).await.is_err()
        {
            self.reset();
        }
    }

    /// Passes `outcome` on, with a fresh connection to follow a failure.
    pub fn settle<T>(&mut self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|_| self.reset())
    }
}

/// Runs statements that take no parameters.
pub async fn run(conn: &mut PgConnection, sql: impl SqlSafeStr) -> Result<()> {
    sqlx::raw_sql(sql)
        .execute(conn)
        .await
        .map(drop)
        .map_err(pg_error)
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        let message = format!("PostgreSQL did not answer within {limit:?}");
        Err(Error::new(Code::CONNECTION_FAILURE, message))
    })
}

pub fn pg_error(error: sqlx::Error) -> Error {
    let reported = error
        .as_database_error()
        .and_then(|e| e.try_downcast_ref::<PgDatabaseError>());
    match reported {
        Some(e) => Error::new(Code::parse(e.code()), e.message())
            .detail(e.detail().unwrap_or_default())
            .hint(e.hint().unwrap_or_default()),
        None => Error::new(
            Code::CONNECTION_FAILURE,
            format!("lost PostgreSQL: {error}"),
        )
        .hint("Check that PostgreSQL is running and can be reached."),
    }
}

/// Whether the same statement could succeed later with nothing about it or its table changed.
pub fn is_transient(error: &Error) -> bool {
    matches!(
        error.code.class(),
        "08" | "25" | "40" | "53" | "57" | "58" | "XX"
    ) || error.code == Code::LOCK_TIMEOUT
}

pub fn from_json<T: serde::de::DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        Error::new(
            Code::INTERNAL,
            format!("could not read the catalog: {error}"),
        )
    })
}

/// Logs a task's failures once for each cause, and its recovery.
pub struct Trouble {
    task: &'static str,
    last: Option<String>,
}

impl Trouble {
    pub fn new(task: &'static str) -> Trouble {
        Trouble { task, last: None }
    }

    pub fn note(&mut self, error: &Error) {
        if self.last.as_ref() != Some(&error.message) {
            tracing::warn!(cause = ?error.message, "could not {}; retrying", self.task);
            self.last = Some(error.message.clone());
        }
    }

    pub async fn pause(&mut self, error: &Error) {
        self.note(error);
        tokio::time::sleep(RETRY_PAUSE).await;
    }

    pub fn clear(&mut self) {
        if self.last.take().is_some() {
            tracing::info!("able to {} again", self.task);
        }
    }
}
