//! The archive's connections to PostgreSQL, which it shares with nobody.
//!
//! Invariant: a session is read-only outside an explicit `BEGIN READ WRITE`.

use std::ops::{Deref, DerefMut};

pub use hmhybrid_files::{literal, quote};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Config, Connection, Rows};
use serde::de::DeserializeOwned;

use crate::limits::TURN_WAIT;

/// With the server's usual settings, fixes how every type is printed and read.
pub const EXACT: &str = "SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL lc_monetary = 'C';
    SET LOCAL xmloption = content; SET LOCAL array_nulls = on";
/// Undoes [`EXACT`].
pub const USUAL: &str = "SET LOCAL search_path TO DEFAULT; SET LOCAL lc_monetary TO DEFAULT;
    SET LOCAL xmloption TO DEFAULT; SET LOCAL array_nulls TO DEFAULT";

pub fn configure(config: Config) -> Config {
    let wait = TURN_WAIT.as_millis().to_string();
    let name = format!("{} archive", config.home());
    let settings = [
        ("application_name", name.as_str()),
        ("default_transaction_read_only", "on"),
        ("default_transaction_isolation", "read committed"),
        ("statement_timeout", "0"),
        ("idle_session_timeout", "0"),
        ("lock_timeout", &wait),
        // Frees the locks of a server that froze in mid-transaction.
        ("idle_in_transaction_session_timeout", &wait),
        ("jit", "off"),
        // Staged rows have neither indexes nor statistics, so a nested loop is a bad guess.
        ("enable_nestloop", "off"),
    ];
    (settings.iter()).fold(config, |config, (name, value)| {
        config.with_setting(name, value)
    })
}

/// Dropping it cancels its statement, rolls it back, and removes its temporary tables.
pub struct Session(Connection);

impl Session {
    pub async fn open(config: &Config) -> Result<Session> {
        Connection::connect(config).await.map(Session)
    }

    pub async fn run(&mut self, sql: &str, params: &[&str]) -> Result<Rows> {
        let params: Vec<_> = params.iter().copied().map(Some).collect();
        self.query(sql, &params).await
    }

    /// The first cell of the result, unless there is none or it is NULL.
    pub async fn value(&mut self, sql: &str, params: &[&str]) -> Result<Option<String>> {
        Ok(first_cell(self.run(sql, params).await?))
    }

    /// The rows of a query, whose columns are named as the fields of `T`.
    pub async fn all<T: DeserializeOwned>(&mut self, sql: &str, params: &[&str]) -> Result<Vec<T>> {
        let sql = format!("SELECT to_json(found) FROM ({sql}) found");
        let rows = self.run(&sql, params).await?.rows.into_iter();
        rows.flatten().flatten().map(|row| parse(&row)).collect()
    }

    /// Runs statements that take no parameters as one transaction that may write.
    pub async fn write(&mut self, sql: &str) -> Result<()> {
        let sql = format!("BEGIN READ WRITE; {sql}; COMMIT");
        self.batch(&sql).await.map(drop)
    }

    /// Due just before a commit. A successor cannot start between the two, because it needs the
    /// journal's lock.
    pub async fn check_epoch(&mut self, epoch: i64) -> Result<()> {
        let sql = &self
            .home()
            .sql("LOCK hmhybrid.journal IN ROW EXCLUSIVE MODE; SELECT epoch FROM hmhybrid.lease");
        let current = self.batch(sql).await?.pop().and_then(first_cell);
        if current == Some(epoch.to_string()) {
            return Ok(());
        }
        let message = "another server has taken over the database";
        Err(Error::new(Code::NOT_READY, message).hint("Connect to that server instead."))
    }
}

impl Deref for Session {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.0
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // PostgreSQL would not notice a closed connection until its statement ended.
        if let (None, Ok(runtime)) = (self.status(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(self.canceller().cancel());
        }
    }
}

pub fn first_cell(rows: Rows) -> Option<String> {
    rows.rows.into_iter().flatten().next().flatten()
}

pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        let message = format!("could not read the archive's catalog: {error}");
        Error::new(Code::CORRUPT, message)
    })
}

pub fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("our records have plain keys")
}

pub fn commas<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<T> = items.into_iter().collect();
    let texts: Vec<&str> = items.iter().map(T::as_ref).collect();
    texts.join(", ")
}
