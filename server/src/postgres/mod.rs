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
pub mod overlap;
pub mod pool;
pub mod primary;
pub mod receipts;
pub mod sequence;
pub mod triggers;

use std::{sync::Arc, time::Duration};

use hmhybrid_value::{Code, Error, Result};
pub use hmhybrid_wire::Trouble;
use hmhybrid_wire::{Config, Home};
use sqlx::{
    AssertSqlSafe, ConnectOptions, PgConnection, SqlSafeStr,
    postgres::{PgConnectOptions, PgDatabaseError},
};

use crate::{
    limits::{CONNECT_WAIT, LOCK_WAIT, TURN_WAIT},
    settings::Settings,
};
use primary::{Primary, Timeline};

/// Keeps a session's plans on the primary keys, however the tables grow.
pub const BY_KEY: &str = "SET plan_cache_mode = force_generic_plan;
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off";

/// Where a group's database may be found.
#[derive(Clone)]
pub struct Hosts {
    all: Arc<[Config]>,
    pub home: Home,
}

impl Hosts {
    pub fn of(settings: &Settings) -> Result<Hosts> {
        let home = settings
            .group
            .as_deref()
            .map_or(Ok(Home::DEFAULT), Home::of)?;
        let all = Config::parse_all(&settings.database_url)?.into_iter();
        Ok(Hosts {
            all: all.map(|config| config.with_home(home)).collect(),
            home,
        })
    }

    /// A password file may name only some of them.
    pub fn all_have_password(&self) -> bool {
        self.all.iter().all(|host| host.password().is_some())
    }
}

/// The database on the server that was its primary when it was opened.
#[derive(Clone)]
pub struct Database {
    /// For users' statements: the database's own settings, but for those that fix how values
    /// are spelled and that commits are durable.
    pub sessions: Config,
    /// For clients of the PostgreSQL door, who choose their own settings.
    pub clients: Config,
    pub home: Home,
    pub timeline: Timeline,
    /// Its default isolation level is above READ COMMITTED.
    pub strict_by_default: bool,
    hosts: Hosts,
    options: PgConnectOptions,
    commit_mode: String,
}

impl Database {
    /// Connects once, so that a wrong URL fails at once and with its cause.
    pub async fn open(hosts: &Hosts) -> Result<Database> {
        let Primary {
            config,
            timeline,
            commit_mode,
            strict_by_default,
        } = primary::find(&hosts.all).await?;
        let home = hosts.home;
        // A successor finds a silent leader's sessions by their names.
        let name = config
            .sqlx()
            .get_application_name()
            .map_or(format!("{home} sql"), str::to_owned);
        let options = config
            .sqlx()
            .application_name(home.schema())
            .disable_statement_logging();
        let fixed = [
            ("application_name", name.as_str()),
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
            home,
            timeline,
            strict_by_default,
            hosts: hosts.clone(),
            options,
            commit_mode,
        })
    }

    /// Whether a later primary than this one can be reached.
    pub async fn has_failed_over(&self) -> bool {
        let found = primary::find(&self.hosts.all).await;
        found.is_ok_and(|primary| primary.timeline > self.timeline)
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
            timeline: self.timeline,
            session,
            conn: None,
        }
    }
}

/// A connection that is made when first needed, and again after [`Link::reset`].
pub struct Link {
    options: PgConnectOptions,
    timeline: Timeline,
    session: String,
    conn: Option<PgConnection>,
}

impl Link {
    pub async fn get(&mut self) -> Result<&mut PgConnection> {
        if self.conn.is_none() {
            let connect = async {
                let mut conn = self.options.connect().await.map_err(pg_error)?;
                run(&mut conn, AssertSqlSafe(self.session.as_str())).await?;
                let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT {}", Timeline::SQL)));
                let found: Option<String> = query.fetch_one(&mut conn).await.map_err(pg_error)?;
                self.timeline.expect(Timeline::read(found.as_deref())?)?;
                Ok(conn)
            };
            self.conn = Some(within(CONNECT_WAIT, connect).await?);
        }
        Ok(self.conn.as_mut().expect("just connected"))
    }

    pub fn is_open(&self) -> bool {
        self.conn.is_some()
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
    let outcome = tokio::time::timeout(limit, work).await;
    outcome.unwrap_or_else(|_| Err(silent(limit)))
}

pub fn silent(limit: Duration) -> Error {
    let message = format!("PostgreSQL did not answer within {limit:?}");
    Error::new(Code::CONNECTION_FAILURE, message)
}

/// One of our own statements, for the group at `home`.
pub fn at(home: Home, sql: &'static str) -> AssertSqlSafe<String> {
    AssertSqlSafe(home.sql(sql))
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
