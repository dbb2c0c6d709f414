//! The accounts that the tests outside the scripts work on.

use std::time::Duration;

use hmhybrid_client::{Call, Result, Rows, Transaction};
use hmhybrid_tests::{Setup, Stack, call, eventually, in_time, sql};

pub const ACCOUNTS: i64 = 8;
pub const OPENING_BALANCE: i64 = 100;
/// So that the idle timeout neither ends a slow test nor rescues a stuck one.
pub const NEVER: Duration = Duration::from_secs(3600);
/// Counts the sessions that wait for a lock in PostgreSQL.
pub const BLOCKED: &str = "SELECT count(*) FROM pg_stat_activity
                           WHERE datname = current_database() AND pg_blocking_pids(pid) <> '{}'";

pub fn setup() -> Setup {
    let schema = format!(
        "CREATE TABLE account (id int PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0));
         CREATE TABLE transfer (
             id bigint PRIMARY KEY,
             payer int NOT NULL REFERENCES account,
             payee int NOT NULL REFERENCES account,
             amount bigint NOT NULL
         );
         CREATE TABLE tag (id int PRIMARY KEY);
         CREATE TABLE uncached (id int PRIMARY KEY, n int);
         INSERT INTO account SELECT generate_series(1, {ACCOUNTS}), {OPENING_BALANCE};
         INSERT INTO uncached VALUES (1, 0)"
    );
    let patterns = [
        ("balance", "SELECT balance FROM account WHERE id = $1"),
        (
            "lock",
            "SELECT balance FROM account WHERE id = $1 FOR NO KEY UPDATE",
        ),
        (
            "share",
            "SELECT balance FROM account WHERE id = $1 FOR SHARE",
        ),
        (
            "add",
            "UPDATE account SET balance = balance + $2 WHERE id = $1 RETURNING balance",
        ),
        ("set", "UPDATE account SET balance = $2 WHERE id = $1"),
        ("total", "SELECT sum(balance) FROM account"),
        ("balances", "SELECT id, balance FROM account ORDER BY id"),
        (
            "lock_all",
            "SELECT id FROM account WHERE id <= 2 ORDER BY balance, id FOR UPDATE",
        ),
        (
            "lock_if",
            "SELECT id FROM account WHERE id = $1 AND balance = $2 FOR UPDATE",
        ),
        (
            "copy",
            "UPDATE account SET balance = (SELECT balance FROM account WHERE id = $2) WHERE id = $1",
        ),
        ("blank", "SELECT $1::bytea IS NULL"),
        ("record", "INSERT INTO transfer VALUES ($1, $2, $3, $4)"),
        ("transfers", "SELECT * FROM transfer"),
        ("tag", "INSERT INTO tag VALUES ($1)"),
    ];
    Stack::of(&schema, &patterns).settings(|s| s.idle_timeout = NEVER)
}

pub fn add(id: i64, amount: i64) -> Call {
    call!("add", id, amount)
}

/// Moves the transaction that runs it to PostgreSQL.
pub fn unregistered() -> Call {
    sql!("SELECT 1")
}

pub fn number(rows: &Rows) -> i64 {
    rows.first().expect("a row").get(0).expect("a number")
}

/// Waits for whoever holds the account, so that a rollback in the background has ended.
pub async fn settled_balance(stack: &Stack, id: i64) -> i64 {
    number(&stack.run(call!("lock", id)).await)
}

/// An open transaction that has run these calls.
pub async fn holding(stack: &Stack, calls: Vec<Call>) -> Transaction {
    let mut tx = stack.client.begin();
    in_time("the first step", tx.calls(calls)).await.unwrap();
    tx
}

/// The SQLSTATE of work that must fail.
pub async fn failure<T: std::fmt::Debug>(work: impl Future<Output = Result<T>>) -> String {
    let error = in_time("a failure", work).await.unwrap_err();
    error.sqlstate().into()
}

/// How many transactions wait for a lock, in memory and in PostgreSQL together.
pub async fn waiters(stack: &Stack) -> usize {
    // In this order, one that moves between the two looks is not counted twice.
    let in_postgres: usize = stack.direct.value(BLOCKED).await.parse().unwrap();
    in_postgres + stack.status().await.waiting_transactions as usize
}

pub async fn wait_for_waiters(stack: &Stack, count: usize) {
    let what = format!("{count} transactions to wait");
    eventually(&what, async || waiters(stack).await == count).await;
}
