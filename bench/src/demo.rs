//! Runs the same events through hmhybrid and straight on PostgreSQL, and compares.
//!
//! Both sides get the same schema, indexes, durability and round trips: one for the search, and
//! one for the transaction. PostgreSQL gets the best of several connection counts. The server's
//! clock stops only when its writes are in the tables.

mod cached;
mod direct;
mod report;
pub(crate) mod workload;

use std::path::PathBuf;

use hmhybrid_scratch::Postgres;

pub use self::report::{Report, Run};
use self::workload::Event;
use crate::Result;
use crate::server::Server;

/// The events are made beforehand, and held in memory.
pub const MAX_EVENTS: u64 = 20_000_000;
pub const MAX_CALLERS: usize = workload::PARTITIONS;

const SEED: u64 = 2007;
/// Tried on PostgreSQL, as far as there are callers.
const CONNECTION_COUNTS: [usize; 4] = [8, 32, 64, 256];
const MAX_TRIAL_EVENTS: usize = 6_144;

#[derive(Clone, Debug)]
pub struct Options {
    /// The `hmhybrid` program.
    pub server_binary: PathBuf,
    pub events: u64,
    /// How many events are in progress at once.
    pub callers: usize,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            server_binary: std::env::current_exe().unwrap_or_else(|_| "hmhybrid".into()),
            events: 60_000,
            callers: 256,
        }
    }
}

/// Prints progress on standard error. Fails if a statement is forwarded or the tables differ.
#[inline(never)]
pub fn run(options: Options) -> crate::Work<Report> {
    Box::pin(carry_out(options))
}

async fn carry_out(options: Options) -> Result<Report> {
    if !(1..=MAX_EVENTS).contains(&options.events) {
        return Err(format!("the number of events must be from 1 to {MAX_EVENTS}").into());
    }
    if !(1..=MAX_CALLERS).contains(&options.callers) {
        return Err(format!("the number of callers must be from 1 to {MAX_CALLERS}").into());
    }
    let events = workload::generate(SEED, options.events);

    eprintln!("Starting a throwaway PostgreSQL");
    let postgres = Postgres::start().await?;

    eprintln!("Starting hmhybrid on {} orders", workload::ORDERS);
    let cached_url = direct::create_database(&postgres).await?;
    let patterns = Some(workload::PATTERNS);
    let mut server = Server::start(&options.server_binary, &cached_url, patterns).await?;
    cached::check_routes(&server.client).await?;
    let durability = server.client.status().await?.durability;

    eprintln!("Running {} events through hmhybrid", events.len());
    let outcome = cached::run(&server.client, &events, options.callers).await;
    let hmhybrid = outcome.map_err(|error| server.process.with_log(error))?;
    // Killed, not drained: the tables must be complete by Flush alone.
    server.process.kill().await?;

    // The server reads its settings from the environment that it inherits.
    let synchronous = durability != "async";
    let connections = best_connections(&postgres, &events, options.callers, synchronous).await?;
    eprintln!("Running the same events straight on PostgreSQL");
    let direct_url = direct::create_database(&postgres).await?;
    let baseline = direct::run(&direct_url, &events, connections, synchronous).await?;

    eprintln!("Comparing the tables");
    let rows_compared = direct::compare_tables(&cached_url, &direct_url).await?;
    Ok(Report {
        events: options.events,
        durability,
        ratio: hmhybrid.events_per_second / baseline.events_per_second,
        hmhybrid,
        postgres: baseline,
        rows_compared,
    })
}

/// Tries each count on the next stretch of events, in a database made for the purpose.
async fn best_connections(
    postgres: &Postgres,
    events: &[Event],
    callers: usize,
    synchronous: bool,
) -> Result<usize> {
    let mut counts = CONNECTION_COUNTS.map(|count| count.min(callers)).to_vec();
    counts.dedup();
    if let [only] = counts[..] {
        return Ok(only);
    }
    eprintln!("Finding PostgreSQL's best number of connections");
    let url = direct::create_database(postgres).await?;
    let stretches = events.chunks((events.len() / counts.len()).clamp(1, MAX_TRIAL_EVENTS));
    let (mut best_count, mut best_rate) = (counts[0], 0.0);
    for (count, stretch) in counts.into_iter().zip(stretches) {
        let trial = direct::run(&url, stretch, count, synchronous).await?;
        eprintln!("  {count:>3}: {:.0} events/s", trial.events_per_second);
        if trial.events_per_second > best_rate {
            (best_count, best_rate) = (count, trial.events_per_second);
        }
    }
    Ok(best_count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn tables_depend_on_the_events_and_not_on_the_callers() {
        let postgres = Postgres::shared().await;
        let events = workload::generate(SEED, 4_000);
        let first = direct::create_database(postgres).await.unwrap();
        let second = direct::create_database(postgres).await.unwrap();
        direct::run(&first, &events, 16, true).await.unwrap();
        let (most, last) = events.split_at(events.len() - 1);
        direct::run(&second, most, 5, false).await.unwrap();

        let error = direct::compare_tables(&first, &second).await.unwrap_err();
        assert!(error.to_string().contains("differs"), "{error}");
        direct::run(&second, last, 1, true).await.unwrap();
        let rows = direct::compare_tables(&first, &second).await.unwrap();
        assert_eq!(rows, workload::ORDERS as u64 + 4_000);

        // The order no longer awaits that reference.
        assert!(direct::run(&second, last, 1, true).await.is_err());
    }

    #[tokio::test]
    async fn sizes_out_of_range_are_refused() {
        for (events, callers) in [(0, 1), (MAX_EVENTS + 1, 1), (1, 0), (1, MAX_CALLERS + 1)] {
            let options = Options {
                events,
                callers,
                ..Options::default()
            };
            let error = run(options).await.unwrap_err();
            assert!(error.to_string().contains("must be from 1 to"), "{error}");
        }
    }

    #[tokio::test]
    async fn a_server_that_cannot_start_is_reported() {
        for (binary, cause) in [("/no/such/file", "could not run"), ("false", "stopped")] {
            let error = Server::start(binary.as_ref(), "", None)
                .await
                .err()
                .unwrap();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
