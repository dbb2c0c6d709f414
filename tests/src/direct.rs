//! A session straight on PostgreSQL, as an outside application would have.

use std::collections::BTreeMap;

use hmhybrid_wire::{Config, Connection, Result, Rows};
use tokio::sync::Mutex;

use crate::{eventually, in_time};

pub struct Direct(Mutex<Connection>);

impl From<Connection> for Direct {
    fn from(connection: Connection) -> Direct {
        Direct(Mutex::new(connection))
    }
}

impl Direct {
    pub async fn connect(url: &str) -> Direct {
        let config = Config::parse(url).expect("a valid URL");
        let connection = Connection::connect(&config).await;
        Direct(Mutex::new(connection.expect("PostgreSQL is running")))
    }

    /// Runs statements that take no parameters, and returns the last one's result.
    pub async fn try_run(&self, sql: &str) -> Result<Rows> {
        let results = in_time(sql, self.0.lock().await.batch(sql)).await;
        Ok(results?.pop().unwrap_or_default())
    }

    pub async fn run(&self, sql: &str) -> Rows {
        let result = self.try_run(sql).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// The first cell of the result, or "NULL".
    pub async fn value(&self, sql: &str) -> String {
        let first = self.run(sql).await.rows.into_iter().flatten().next();
        let cell = first.unwrap_or_else(|| panic!("{sql}: no rows"));
        cell.unwrap_or_else(|| "NULL".into())
    }

    /// Runs statements with their parameters as one transaction.
    pub async fn transaction(&self, calls: &[(String, Vec<Option<String>>)]) -> Result<Vec<Rows>> {
        let mut connection = self.0.lock().await;
        for (sql, params) in calls {
            let params: Vec<_> = params.iter().map(Option::as_deref).collect();
            connection.queue_query(sql, &[], &params)?;
        }
        connection.queue_sync();
        in_time("PostgreSQL's answer", connection.collect()).await
    }

    /// Polls until the query answers true.
    pub async fn wait_for(&self, sql: &str) {
        eventually(sql, async || self.value(sql).await == "t").await;
    }

    /// Waits until some session on this database is waiting for a lock.
    pub async fn wait_for_blocked_session(&self) {
        let sql = "SELECT count(*) > 0 FROM pg_stat_activity
                   WHERE datname = current_database() AND wait_event_type = 'Lock'";
        self.wait_for(sql).await;
    }

    /// The sorted rows of each of the user's tables.
    pub async fn tables(&self) -> BTreeMap<String, Vec<Vec<Option<String>>>> {
        let names = "SELECT oid::regclass FROM pg_class
                     WHERE relkind = 'r' AND relpersistence <> 't' AND oid >= 16384
                       AND relnamespace::regnamespace::text <> 'hmhybrid'";
        let mut tables = BTreeMap::new();
        for name in self.run(names).await.rows.into_iter().flatten().flatten() {
            let mut rows = self.run(&format!("TABLE ONLY {name}")).await.rows;
            rows.sort();
            tables.insert(name, rows);
        }
        tables
    }
}
