//! A cancel request or a timeout ends a wait, in memory or in PostgreSQL.

use hmhybrid_tests::eventually;

use crate::{
    pair::bank,
    wire::{Wire, has_error},
};

const WRITE: &str = "UPDATE account SET balance = balance + 1 WHERE id = 1";

#[tokio::test]
async fn a_wait_in_memory_is_cancelled_only_with_the_right_key() {
    let (stack, url) = bank().await;
    let (mut holder, mut waiter) = (Wire::connect(&url).await, Wire::connect(&url).await);
    let waits = async || stack.status().await.waiting_transactions == 1;
    holder.run(&format!("BEGIN; {WRITE}")).await;
    waiter.send(WRITE).await;
    eventually("the wait", waits).await;
    waiter.cancel(&waiter.key).await;
    assert!(has_error(&waiter.until_ready().await, "57014"));

    waiter.send(WRITE).await;
    eventually("the wait", waits).await;
    let mut wrong = waiter.key.clone();
    wrong[7] ^= 1;
    waiter.cancel(&wrong).await;
    holder.run("COMMIT").await;
    assert!(!has_error(&waiter.until_ready().await, ""));
    stack.flush().await;
    let balance = "SELECT balance FROM account WHERE id = 1";
    assert_eq!(stack.direct.value(balance).await, "102");
}

#[tokio::test]
async fn a_forwarded_statement_is_cancelled() {
    let (stack, url) = bank().await;
    let mut wire = Wire::connect(&url).await;
    wire.send("SELECT pg_sleep(600)").await;
    let sleeps = "SELECT count(*) > 0 FROM pg_stat_activity
                  WHERE datname = current_database() AND wait_event = 'PgSleep'";
    stack.direct.wait_for(sleeps).await;
    wire.cancel(&wire.key).await;
    assert!(has_error(&wire.until_ready().await, "57014"));
    wire.run(WRITE).await;
}

#[tokio::test]
async fn timeouts_end_a_wait_in_memory() {
    let (_stack, url) = bank().await;
    let mut holder = Wire::connect(&url).await;
    holder.run(&format!("BEGIN; {WRITE}")).await;
    for (setting, code) in [("lock_timeout", "55P03"), ("statement_timeout", "57014")] {
        let (mut waiter, _) = Wire::start(&url, &[(setting, "300ms")]).await;
        assert!(has_error(&waiter.ask(WRITE).await, code), "{setting}");
    }
}
