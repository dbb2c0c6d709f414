//! The workload derived from TPC-C runs in memory, and as it does on PostgreSQL.

use hmhybrid_bench::tpcc::{self, Cached, Outcome, Scale, Session, Terminal};
use hmhybrid_client::proto::Route;
use hmhybrid_client::{Call, Result, Rows};
use hmhybrid_scratch::Postgres;
use hmhybrid_tests::{Direct, Stack, in_time, seed};
use hmhybrid_wire::{Config, Connection};
use tokio::task::JoinSet;

use crate::session::count_and_cells;

/// Small, so that transactions meet and districts run out of new orders.
const SCALE: Scale = Scale {
    warehouses: 2,
    items: 200,
    customers: 12,
};

async fn connect(url: &str) -> Connection {
    let config = Config::parse(url).unwrap();
    Connection::connect(&config).await.unwrap()
}

/// With `starved`, each row is evicted as soon as it can be, between the steps of a transaction too.
async fn start(seed: u64, starved: bool) -> Stack {
    let mut stack = Stack::of(tpcc::SCHEMA, &[]).start().await;
    if starved {
        let tables = stack.direct.tables().await.into_keys();
        stack.settings.buffer.shares = tables.map(|table| (table, 0.0)).collect();
        stack.settings.buffer.memory_bytes = Some(64 << 20);
    }
    let mut postgres = connect(&stack.url).await;
    tpcc::load(&mut postgres, SCALE, seed).await.unwrap();
    stack.settings.patterns = tpcc::patterns();
    stack.restart().await;
    for statement in stack.client.list().await.unwrap() {
        assert_eq!(statement.route(), Route::Memory, "{statement:?}");
    }
    stack
}

async fn assert_consistent(stack: &Stack) {
    assert_eq!(stack.status().await.forwarded_transactions, 0);
    stack.flush().await;
    let broken = tpcc::broken_conditions(&mut connect(&stack.url).await).await;
    assert_eq!(broken.unwrap(), [""; 0]);
}

fn time(tick: u32) -> String {
    format!("2024-02-01 12:00:00.{tick:06}")
}

/// Sends each round trip both ways, and compares the answers.
struct Both(Cached, tpcc::Direct);

fn agreed(calls: &[Call], answers: (Result<Vec<Rows>>, Result<Vec<Rows>>)) -> Result<Vec<Rows>> {
    let (found, expected) = (answers.0?, answers.1?);
    assert_eq!(found.len(), expected.len());
    for ((found, expected), call) in found.iter().zip(&expected).zip(calls) {
        assert!(!found.forwarded(), "{call:?}");
        assert_eq!(
            count_and_cells(found),
            count_and_cells(expected),
            "{call:?}"
        );
    }
    Ok(found)
}

impl Session for Both {
    async fn calls(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        let answers = tokio::join!(self.0.calls(calls.clone()), self.1.calls(calls.clone()));
        agreed(&calls, answers)
    }

    async fn commit_with(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        let ours = self.0.commit_with(calls.clone());
        let answers = tokio::join!(ours, self.1.commit_with(calls.clone()));
        agreed(&calls, answers)
    }

    async fn rollback(&mut self) -> Result<()> {
        tokio::try_join!(self.0.rollback(), self.1.rollback()).map(drop)
    }
}

#[tokio::test]
async fn a_serial_run_gives_the_answers_and_tables_of_postgres() {
    run_serially(false).await;
}

#[tokio::test]
async fn so_does_one_whose_rows_are_evicted() {
    let stack = run_serially(true).await;
    assert!(stack.table("stock").await.misses > 0);
}

async fn run_serially(starved: bool) -> Stack {
    let seed = seed();
    let stack = start(seed, starved).await;
    let url = Postgres::shared().await.create_database(tpcc::SCHEMA).await;
    let url = url.unwrap();
    let mut reference = connect(&url).await;
    tpcc::load(&mut reference, SCALE, seed).await.unwrap();

    let direct = tpcc::Direct::connect(&Config::parse(&url).unwrap()).await;
    let mut both = Both(Cached::new(stack.client.clone()), direct.unwrap());
    let mut terminals = [0, 1].map(|number| Terminal::new(SCALE, seed, number));
    let (mut tick, mut rolled_back) = (0, false);
    while tick < 300 || !rolled_back {
        let (input, now) = (terminals[tick as usize % 2].next_input(), time(tick));
        let outcome = in_time("a transaction", input.run(&mut both, &now)).await;
        rolled_back |= outcome.unwrap_or_else(|e| panic!("{input:?}: {e}")) == Outcome::RolledBack;
        tick += 1;
    }
    assert_consistent(&stack).await;
    let expected = Direct::connect(&url).await.tables().await;
    for (table, rows) in stack.direct.tables().await {
        assert!(rows == expected[&table], "table {table} differs");
    }
    stack
}

#[tokio::test]
async fn a_concurrent_run_keeps_the_consistency_conditions() {
    run_concurrently(false).await;
}

#[tokio::test]
async fn so_does_a_concurrent_one_whose_rows_are_evicted() {
    run_concurrently(true).await;
}

async fn run_concurrently(starved: bool) {
    let seed = seed();
    let stack = start(seed, starved).await;
    let mut callers = JoinSet::new();
    for number in 0..16 {
        let mut session = Cached::new(stack.client.clone());
        let mut terminal = Terminal::new(SCALE, seed, number);
        callers.spawn(async move {
            for tick in 0..50 {
                let (input, now) = (terminal.next_input(), time(tick));
                let outcome = in_time("a transaction", input.run(&mut session, &now)).await;
                outcome.unwrap_or_else(|error| panic!("{input:?}: {error}"));
            }
        });
    }
    // The tables are never torn, so the conditions hold in them in mid-run too.
    let mut postgres = connect(&stack.url).await;
    while let Some(caller) = callers.join_next().await {
        caller.unwrap();
        if callers.len() % 8 == 7 {
            let broken = tpcc::broken_conditions(&mut postgres).await;
            assert_eq!(broken.unwrap(), [""; 0]);
        }
    }
    assert_consistent(&stack).await;
}
