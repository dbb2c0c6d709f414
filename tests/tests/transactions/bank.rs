//! Transfers of every kind at once. Money is conserved at every moment, and the tables end up
//! with exactly the transfers that were acknowledged.

use std::collections::BTreeSet;

use fastrand::Rng;
use hmhybrid_client::{Client, Isolation, Result, Transaction};
use hmhybrid_tests::{Stack, call, in_time, seed, sql};
use tokio::task::JoinSet;

use crate::accounts::{ACCOUNTS, OPENING_BALANCE, add, number, setup, unregistered};

const TOTAL: i64 = ACCOUNTS * OPENING_BALANCE;
const TELLERS: i64 = 6;
/// A deadlock, a serialization failure, and an overdraft.
const EXPECTED_FAILURES: [&str; 3] = ["40P01", "40001", "23514"];
const FORWARDED_ADD: &str = "UPDATE account AS a SET balance = a.balance + $2 WHERE a.id = $1";

struct Transfer {
    id: i64,
    payer: i64,
    payee: i64,
    amount: i64,
}

#[derive(Clone, Copy, Debug)]
enum Way {
    OneRequest,
    Steps,
    ReadThenSet,
    RolledBack,
    Dropped,
    Cancelled,
    Moved,
    MovedAndRolledBack,
    Savepoint,
    Forwarded,
    Strict(Isolation),
}

const IN_MEMORY: [Way; 6] = [
    Way::OneRequest,
    Way::Steps,
    Way::ReadThenSet,
    Way::RolledBack,
    Way::Dropped,
    Way::Cancelled,
];
const IN_POSTGRES: [Way; 6] = [
    Way::Moved,
    Way::MovedAndRolledBack,
    Way::Savepoint,
    Way::Forwarded,
    Way::Strict(Isolation::RepeatableRead),
    Way::Strict(Isolation::Serializable),
];

impl Transfer {
    /// Says whether it was committed. `legs` are the accounts and their changes, in locking order.
    async fn make(&self, client: &Client, way: Way, legs: [(i64, i64); 2]) -> Result<bool> {
        let record = call!("record", self.id, self.payer, self.payee, self.amount);
        let [first, second] = legs.map(|(id, change)| add(id, change));
        let mut tx = client.begin();
        match way {
            Way::OneRequest => {
                client.transaction(vec![first, second, record]).await?;
                return Ok(true);
            }
            Way::Forwarded => {
                let [first, second] = legs.map(|(id, change)| sql!(FORWARDED_ADD, id, change));
                client.transaction(vec![first, second, record]).await?;
                return Ok(true);
            }
            Way::Steps => {
                tx.call(first).await?;
                tx.call(second).await?;
                assert_eq!(number(&tx.call(call!("total")).await?), TOTAL);
            }
            Way::ReadThenSet => read_then_set(&mut tx, "lock", legs).await?,
            Way::Strict(level) => {
                tx = client.begin_with(level);
                read_then_set(&mut tx, "balance", legs).await?;
            }
            Way::Moved => {
                tx.call(first).await?;
                tx.call(sql!(FORWARDED_ADD, legs[1].0, legs[1].1)).await?;
            }
            Way::Savepoint => {
                tx.calls(vec![first, sql!("SAVEPOINT s")]).await?;
                tx.call(add(legs[1].0, 1000)).await?;
                tx.calls(vec![sql!("ROLLBACK TO s"), second]).await?;
            }
            Way::RolledBack | Way::Dropped | Way::Cancelled | Way::MovedAndRolledBack => {
                tx.calls(vec![first, record]).await?;
                match way {
                    Way::RolledBack => tx.rollback().await?,
                    Way::MovedAndRolledBack => {
                        tx.call(unregistered()).await?;
                        tx.rollback().await?;
                    }
                    Way::Cancelled => {
                        let _ = futures_util::FutureExt::now_or_never(tx.call(second));
                        assert!(tx.commit().await.is_err());
                    }
                    _ => {}
                }
                return Ok(false);
            }
        }
        tx.commit_with(vec![record]).await.map(|_| true)
    }
}

/// Loses an update unless the read's lock, or the isolation level, prevents it.
async fn read_then_set(tx: &mut Transaction, read: &str, legs: [(i64, i64); 2]) -> Result<()> {
    for (id, change) in legs {
        let balance = number(&tx.call(call!(read, id)).await?);
        tx.call(call!("set", id, balance + change)).await?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Mix {
    transfers_each: i64,
    in_postgres_percent: u32,
    /// These lock their accounts out of order, and so can deadlock.
    careless_percent: u32,
}

/// Returns the transfers that were acknowledged.
async fn teller(client: Client, mut random: Rng, first_id: i64, mix: Mix) -> Vec<i64> {
    let mut made = Vec::new();
    for id in first_id..first_id + mix.transfers_each {
        let payer = random.i64(1..=ACCOUNTS);
        let transfer = Transfer {
            id,
            payer,
            payee: (payer + random.i64(0..ACCOUNTS - 1)) % ACCOUNTS + 1,
            amount: random.i64(1..=40),
        };
        let mut legs = [(payer, -transfer.amount), (transfer.payee, transfer.amount)];
        if random.u32(..100) >= mix.careless_percent {
            legs.sort_unstable();
        }
        let in_postgres = random.u32(..100) < mix.in_postgres_percent;
        let ways = if in_postgres { IN_POSTGRES } else { IN_MEMORY };
        let way = random.choice(ways).unwrap();
        match in_time(&format!("{way:?}"), transfer.make(&client, way, legs)).await {
            Ok(committed) => made.extend(committed.then_some(id)),
            Err(error) => assert!(
                EXPECTED_FAILURES.contains(&error.sqlstate()),
                "{way:?}: {error}"
            ),
        }
    }
    made
}

async fn run(stack: &Stack, mix: Mix) {
    let (mut random, mut tellers) = (Rng::with_seed(seed()), JoinSet::new());
    for number in 0..TELLERS {
        let first_id = number * mix.transfers_each;
        tellers.spawn(teller(stack.client.clone(), random.fork(), first_id, mix));
    }
    let mut made = BTreeSet::new();
    while !tellers.is_empty() {
        assert_eq!(number(&stack.run(call!("total")).await), TOTAL);
        let in_tables = stack.direct.value("SELECT sum(balance) FROM account").await;
        assert_eq!(in_tables, TOTAL.to_string());
        made.extend(tellers.try_join_next().into_iter().flat_map(Result::unwrap));
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    assert!(made.len() as i64 > mix.transfers_each, "{}", made.len());

    stack.flush().await;
    let kept = stack.direct.run("SELECT id FROM transfer").await.rows;
    let kept = kept.into_iter().flatten().flatten();
    assert_eq!(made, kept.map(|id| id.parse().unwrap()).collect());
    let unexplained = format!(
        "SELECT count(*) FROM account a WHERE balance <> {OPENING_BALANCE}
           + (SELECT coalesce(sum(amount), 0) FROM transfer WHERE payee = a.id)
           - (SELECT coalesce(sum(amount), 0) FROM transfer WHERE payer = a.id)"
    );
    assert_eq!(stack.direct.value(&unexplained).await, "0");
    let reads = vec![call!("balances"), call!("transfers")];
    stack.assert_memory_matches_tables(reads).await;
}

#[tokio::test]
async fn transfers_in_memory_conserve_money() {
    let stack = setup().start().await;
    let mix = Mix {
        transfers_each: 150,
        in_postgres_percent: 0,
        careless_percent: 100,
    };
    run(&stack, mix).await;
    assert_eq!(stack.status().await.forwarded_transactions, 0);
}

#[tokio::test]
async fn transfers_in_memory_and_in_postgres_conserve_money() {
    // PostgreSQL takes a second to find each deadlock.
    let mix = Mix {
        transfers_each: 60,
        in_postgres_percent: 10,
        careless_percent: 4,
    };
    run(&setup().start().await, mix).await;
}

#[tokio::test]
async fn transfers_that_keep_changing_sides_conserve_money() {
    let mix = Mix {
        transfers_each: 25,
        in_postgres_percent: 50,
        careless_percent: 0,
    };
    run(&setup().start().await, mix).await;
}
