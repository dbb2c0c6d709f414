//! `hmhybrid soak`: offers more writes than the tables can take, for a long time, and reports
//! whether memory, lag and the journal table stay level.

use std::cell::Cell;
use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use hmhybrid_client::{Call, Client};
use hmhybrid_scratch::Postgres;
use hmhybrid_wire::{Config, Connection};
use serde::Serialize;

use crate::Result;
use crate::server::Server;
use crate::suite::options::within;

pub const DEFAULT_SECONDS: u64 = 1800;
const MAX_SECONDS: u64 = 7 * 24 * 3600;
const PERIODS: u32 = 10;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
const ROWS: u32 = 200_000;
const CALLERS: u64 = 256;
const BATCH: usize = 16;
const NOTE_BYTES: usize = 200;
/// One caller in this many gives its transactions idempotency keys.
const KEYED: u64 = 4;

/// The index makes a flush dearer than the writes that it carries, so the flusher is the limit.
const SCHEMA: &str = "
    CREATE TABLE counter (id int PRIMARY KEY, hits bigint NOT NULL, note text NOT NULL);
    CREATE INDEX ON counter (hits);
    INSERT INTO counter SELECT n, 0, repeat('0', :note) FROM generate_series(0, :rows - 1) n";
const PATTERNS: &str = "-- name: hit\nUPDATE counter SET hits = hits + 1, note = $2 WHERE id = $1;";
const SIZES: &str =
    "SELECT pg_total_relation_size('hmhybrid.journal'), pg_total_relation_size('hmhybrid.receipt')";

/// Each figure but the first two is the largest that was sampled.
#[derive(Default, Serialize)]
pub struct Period {
    pub updates_per_second: f64,
    /// A transaction's mean time, nearly all of which it spends waiting for room.
    pub latency_ms: f64,
    pub flush_lag_ms: u64,
    pub backlog_bytes: u64,
    pub resident_bytes: u64,
    pub journal_bytes: u64,
    pub receipt_bytes: u64,
}

#[derive(Serialize)]
pub struct Report {
    pub period_seconds: f64,
    pub periods: Vec<Period>,
    /// All were found in the table afterwards.
    pub updates: u64,
}

/// Prints progress on standard error.
#[inline(never)]
pub fn run(server_binary: PathBuf, seconds: u64) -> crate::Work<Report> {
    Box::pin(async move {
        within("seconds", seconds, 1..=MAX_SECONDS)?;
        let postgres = Postgres::start().await?;
        let schema = SCHEMA
            .replace(":rows", &ROWS.to_string())
            .replace(":note", &NOTE_BYTES.to_string());
        let url = postgres.create_database(&schema).await?;
        // A window as long as a period, so that keys come and go within the run.
        let length = Duration::from_secs(seconds) / PERIODS;
        let window = format!("--idempotency-window={}s", length.as_secs().clamp(1, 60));
        let command = Server::command(&server_binary, &url, &[window, "--log-slow=off".into()]);
        let server = Server::launch(command, tempfile::tempdir()?, Some(PATTERNS)).await?;
        let report = soak(&server.client, &url, length).await;
        Ok(report.map_err(|error| server.process.with_log(error))?)
    })
}

async fn soak(client: &Client, url: &str, length: Duration) -> Result<Report> {
    let mut direct = Connection::connect(&Config::parse(url)?).await?;
    let (transactions, enough) = (Cell::new(0), Cell::new(false));
    let callers =
        try_join_all((0..CALLERS).map(|caller| write(client, caller, &transactions, &enough)));
    let watch = async {
        let mut periods = Vec::new();
        for at in 1..=PERIODS {
            periods.push(watch(client, &mut direct, &transactions, length).await?);
            eprintln!("Period {at} of {PERIODS} is over");
        }
        enough.set(true);
        Ok(periods)
    };
    let (_, periods) = tokio::try_join!(callers, watch)?;

    client.flush().await?;
    let updates = transactions.get() * BATCH as u64;
    match numbers(&mut direct, "SELECT sum(hits) FROM counter").await?[..] {
        [found] if found == updates => Ok(Report {
            period_seconds: length.as_secs_f64(),
            periods,
            updates,
        }),
        ref found => {
            Err(format!("{updates} updates were acknowledged, but the table has {found:?}").into())
        }
    }
}

async fn write(
    client: &Client,
    caller: u64,
    transactions: &Cell<u64>,
    enough: &Cell<bool>,
) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(caller);
    while !enough.get() {
        let note = format!("{:0NOTE_BYTES$x}", random.u128(..));
        let hit = |_| Call::named("hit").bind(random.u32(..ROWS)).bind(&note);
        let calls = (0..BATCH).map(hit).collect();
        match caller % KEYED {
            0 => client.once(&note[NOTE_BYTES - 32..], calls).await?,
            _ => client.transaction(calls).await?,
        };
        transactions.update(|count| count + 1);
    }
    Ok(())
}

async fn watch(
    client: &Client,
    direct: &mut Connection,
    transactions: &Cell<u64>,
    length: Duration,
) -> Result<Period> {
    let (began, before, mut period) = (Instant::now(), transactions.get(), Period::default());
    while began.elapsed() < length {
        tokio::time::sleep(SAMPLE_INTERVAL.min(length)).await;
        let (status, sizes) = (client.status().await?, numbers(direct, SIZES).await?);
        for (most, now) in [
            (&mut period.flush_lag_ms, status.flush_lag_ms),
            (&mut period.backlog_bytes, status.backlog_bytes),
            (&mut period.resident_bytes, status.resident_bytes),
            (&mut period.journal_bytes, sizes[0]),
            (&mut period.receipt_bytes, sizes[1]),
        ] {
            *most = now.max(*most);
        }
    }
    let rate = (transactions.get() - before) as f64 / began.elapsed().as_secs_f64();
    period.updates_per_second = rate * BATCH as f64;
    period.latency_ms = 1000.0 * CALLERS as f64 / rate;
    Ok(period)
}

async fn numbers(direct: &mut Connection, sql: &str) -> Result<Vec<u64>> {
    let cells = direct.query(sql, &[]).await?.rows.concat();
    cells
        .into_iter()
        .flatten()
        .map(|cell| Ok(cell.parse()?))
        .collect()
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "minute  updates/s  latency ms  lag ms  backlog MB  memory MB  journal MB  receipts MB"
        )?;
        for (period, at) in self.periods.iter().zip(1..) {
            let [backlog, memory, journal, receipts] = [
                period.backlog_bytes,
                period.resident_bytes,
                period.journal_bytes,
                period.receipt_bytes,
            ]
            .map(|bytes| bytes as f64 / 1e6);
            writeln!(
                f,
                "{:>6.1}  {:>9.0}  {:>10.0}  {:>6}  {backlog:>10.1}  {memory:>9.1}  {journal:>10.1}  {receipts:>11.1}",
                f64::from(at) * self.period_seconds / 60.0,
                period.updates_per_second,
                period.latency_ms,
                period.flush_lag_ms,
            )?;
        }
        write!(
            f,
            "All {} acknowledged updates are in the table.",
            self.updates
        )
    }
}
