//! Random schemas and statements, run through the server and on a second database.
//!
//! | variable | effect |
//! |---|---|
//! | `HMHYBRID_STATEMENTS` | how many statements to compare, at least |
//! | `HMHYBRID_SEED` | the first round's seed; each later round takes the next number |
//!
//! A round is one schema, and depends on its seed alone.

mod answer;
mod database;
mod report;
mod round;
mod sequences;
mod tally;

use std::{env, panic::AssertUnwindSafe, time::Instant};

use futures_util::{FutureExt, StreamExt, stream};
use round::Memory;
use tally::Tally;

/// About 20 seconds of a debug build.
const STATEMENTS: u64 = 15_000;
const FIRST_SEED: u64 = 1;
/// A round ends at its first difference, and the run at this many.
const MAX_DIFFERENCES: usize = 5;
/// A round alone spends much of its time waiting.
const ROUNDS_AT_ONCE: usize = 3;
const ROUNDS_PER_REPORT: u64 = 10;
/// Forwarding everything would also give the same answers.
const MIN_MEMORY_PERCENT: f64 = 70.0;

/// A panic counts as a difference, and so is reported with its seed.
async fn play(seed: u64, memory: Memory) -> (u64, Tally, Result<(), String>) {
    let mut tally = Tally::default();
    let outcome = AssertUnwindSafe(round::run(seed, memory, &mut tally))
        .catch_unwind()
        .await;
    (
        seed,
        tally,
        outcome.unwrap_or(Err("the round panicked".into())),
    )
}

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is a whole number"))
    };
    env::var(name).map_or(default, parse)
}

#[tokio::test]
async fn random_statements_answer_as_postgres_does() {
    compare(Memory::Unlimited).await;
}

#[tokio::test]
async fn a_tiny_memory_limit_changes_no_answer() {
    let tally = compare(Memory::Tiny).await;
    assert!(tally.fetched > 0, "no row was evicted and fetched again");
}

async fn compare(memory: Memory) -> Tally {
    let wanted = setting("HMHYBRID_STATEMENTS", STATEMENTS);
    let first = setting("HMHYBRID_SEED", FIRST_SEED);
    database::skip_fsync().await;
    let (mut tally, started) = (Tally::default(), Instant::now());
    let seeds = (0..wanted.div_ceil(round::STATEMENTS)).map(|n| first.wrapping_add(n));
    let mut rounds = stream::iter(seeds)
        .map(|seed| play(seed, memory))
        .buffer_unordered(ROUNDS_AT_ONCE);
    let mut differing = Vec::new();
    while let Some((seed, covered, outcome)) = rounds.next().await {
        tally.add(covered);
        if let Err(difference) = outcome {
            println!("DIFFERENCE with HMHYBRID_SEED={seed}\n{difference}\n");
            differing.push(seed);
        }
        if differing.len() == MAX_DIFFERENCES {
            break;
        }
        if tally.rounds % ROUNDS_PER_REPORT == 0 {
            println!(
                "{} statements after {:.0?}",
                tally.statements,
                started.elapsed()
            );
        }
    }
    println!("from seed {first}, in {:.0?}:\n{tally}", started.elapsed());
    assert!(
        differing.is_empty(),
        "these seeds gave differences: {differing:?}"
    );
    assert!(
        tally.memory_percent() >= MIN_MEMORY_PERCENT,
        "too much was forwarded"
    );
    tally
}
