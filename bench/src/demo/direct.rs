//! The side that goes straight to PostgreSQL, and the care of both sides' databases.

use std::time::Instant;

use hmhybrid_scratch::Postgres;
use hmhybrid_wire::{Config, Connection};

use super::workload::{self, Caller, Event};
use super::{Result, Run};

/// Loaded, vacuumed, analysed and checkpointed, so that every run starts alike.
pub async fn create_database(postgres: &Postgres) -> Result<String> {
    let url = postgres.create_database(workload::SCHEMA).await?;
    let mut admin = Connection::connect(&Config::parse(&postgres.admin_url(&url))?).await?;
    admin.batch("VACUUM ANALYZE orders, events").await?;
    admin.batch("CHECKPOINT").await?;
    Ok(url)
}

pub async fn run(
    url: &str,
    events: &[Event],
    connections: usize,
    synchronous: bool,
) -> Result<Run> {
    let commit = if synchronous { "on" } else { "off" };
    let config = Config::parse(url)?
        .with_setting("synchronous_commit", commit)
        .with_setting("plan_cache_mode", "force_generic_plan");
    let mut callers = Vec::new();
    for _ in 0..connections {
        callers.push(warm_connection(&config).await?);
    }
    let began = Instant::now();
    let _callers = workload::drive(callers, events).await?;
    Ok(Run::new(events.len(), connections, began.elapsed()))
}

/// Has the session plan each statement and load its catalogues before the clock starts.
async fn warm_connection(config: &Config) -> Result<Connection> {
    const NO_SUCH: i64 = -1;
    let mut connection = Connection::connect(config).await?;
    for pattern in workload::patterns() {
        connection.prepare(&pattern.name, &pattern.sql).await?;
    }
    let event = Event {
        id: NO_SUCH,
        quotes: NO_SUCH,
        announces: NO_SUCH,
        took_ms: 0,
        closes: false,
    };
    connection.batch("BEGIN").await?;
    connection.find(NO_SUCH).await?;
    connection.record(&event, NO_SUCH, 0).await?;
    connection.batch("ROLLBACK").await?;
    Ok(connection)
}

impl Caller for Connection {
    async fn find(&mut self, reference: i64) -> Result<Vec<(i64, i64)>> {
        self.queue_prepared("find_order", &[Some(&reference.to_string())])?;
        self.queue_sync();
        let results = self.collect().await?;
        let rows = results.iter().flat_map(|result| &result.rows);
        rows.map(|row| Ok((integer(row, 0)?, integer(row, 1)?)))
            .collect()
    }

    async fn record(&mut self, event: &Event, order_id: i64, step: i64) -> Result<()> {
        let texts = [event.id, event.announces, event.took_ms, order_id, step];
        let texts = texts.map(|number| number.to_string());
        let [id, announces, took_ms, order_id, step] = texts.each_ref().map(|text| Some(&**text));
        let closes = Some(if event.closes { "t" } else { "f" });
        self.queue_prepared("advance_order", &[order_id, announces, took_ms, closes])?;
        self.queue_prepared("record_event", &[id, order_id, step, took_ms])?;
        self.queue_sync();
        self.collect().await?;
        Ok(())
    }
}

/// Compares a count and a sum of row hashes for each table, and returns the number of rows.
pub async fn compare_tables(cached_url: &str, direct_url: &str) -> Result<u64> {
    let mut total = 0;
    for table in workload::TABLES {
        let (cached, direct) =
            tokio::try_join!(digest(cached_url, table), digest(direct_url, table))?;
        let (rows, expected) = (integer(&cached, 0)?, integer(&direct, 0)?);
        if cached != direct {
            return Err(format!(
                "table \"{table}\" differs between the two runs\n\
                 DETAIL: It has {rows} rows through hmhybrid, and {expected} on PostgreSQL."
            )
            .into());
        }
        total += rows.unsigned_abs();
    }
    Ok(total)
}

async fn digest(url: &str, table: &str) -> Result<Vec<Option<String>>> {
    let sql = format!("SELECT count(*), sum(hashtextextended(t::text, 0)) FROM {table} t");
    let mut connection = Connection::connect(&Config::parse(url)?).await?;
    Ok(connection.query(&sql, &[]).await?.rows.concat())
}

fn integer(row: &[Option<String>], column: usize) -> Result<i64> {
    let cell = row.get(column).and_then(Option::as_deref);
    Ok(cell.ok_or("PostgreSQL returned no value")?.parse()?)
}
