//! Transactions begin, fail and end as in PostgreSQL, wherever their statements run.

use std::time::Duration;

use hmhybrid_tests::Stack;

use crate::{
    pair::{PATTERNS, Pair, SCHEMA, bank, open},
    wire::{Wire, has_error},
};

#[tokio::test]
async fn control_needs_no_forwarding_prepared_or_not() {
    let mut pair = Pair::start().await;
    pair.in_memory(
        "P b BEGIN | P c COMMIT | P e END | P r ROLLBACK | P a <add> | DS b | S
         B - b | E - | B - a 1 1 | E - | S
         B - b | E - | S
         B - c | DP - | E - | S
         B - e | E - | B - r | E - | S
         start transaction
         B - a 1 2 | E - | S
         abort work
         B - a 1 3 | E - | B - b | E - | B - a -999 3 | E - | S
         B - c | E - | S
         B - a 1 4 | E - | B - c | E - | B - a -999 4 | E - | S
         BEGIN ISOLATION LEVEL READ COMMITTED; DELETE FROM account WHERE id = 5; END",
    )
    .await;
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn a_transaction_that_failed_in_memory_can_only_end() {
    let mut pair = Pair::start().await;
    pair.same("P g <get> | P a <add> | P b BEGIN | P f <from> | S")
        .await;
    for request in [
        "SELECT 1",
        "SELEC",
        "BEGIN",
        "B - g 1 | E - | S",
        "DS g | S",
        "DS a | S",
        "P g <get> | S",
        "X BEGIN | S",
        "B - b | E - | S",
        "E p | S",
        "DP p | S",
        "E missing | S",
        "ROLLBACK TO missing",
        "ROLLBACK AND CHAIN",
        "X COMMIT AND CHAIN | S",
        "ROLLBACK; SELECT 1",
        "COMMIT; UPDATE account SET balance = balance + 1",
    ] {
        pair.same("BEGIN\nB p f 1 | E p 1 | B - a -999 1 | E - | S")
            .await;
        pair.same(request).await;
        pair.same("B - g 1 | E - | S\nROLLBACK").await;
    }
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn savepoints_keep_what_memory_did_before_them() {
    Pair::check(
        "BEGIN; DELETE FROM account WHERE id = 1
         SAVEPOINT a
         INSERT INTO account VALUES (2, 'x', 1)
         ROLLBACK TO a
         DELETE FROM account WHERE id = 2
         ROLLBACK TO a; DELETE FROM account WHERE id = 3
         SELECT 1 / 0
         ROLLBACK TO a; DELETE FROM account WHERE id = 4; RELEASE a
         COMMIT AND CHAIN
         DELETE FROM account WHERE id = 5
         ROLLBACK; DELETE FROM account WHERE id = 2
         SELECT id, balance FROM account WHERE id >= 0 ORDER BY id
         SAVEPOINT outside",
    )
    .await;
}

#[tokio::test]
async fn a_pipeline_is_one_transaction_across_a_move() {
    Pair::check(
        "P a <add> | P g <get> | S
         B - a 1 1 | E - | X SELECT sum(balance) FROM account | B - a 1 1 | E - | S
         B - a 1 2 | E - | X INSERT INTO note VALUES (1) | B - a -999 2 | E - | S
         B - a 1 3 | E - | X INSERT INTO note VALUES (1), (1) | S
         X INSERT INTO note VALUES (2) | B - a 1 4 | E - | X BEGIN | S
         X INSERT INTO note VALUES (2) | X COMMIT | S
         X BEGIN ISOLATION LEVEL SERIALIZABLE | B - a 1 5 | E - | X COMMIT | B - g 5 | E - | S
         X VACUUM account | S
         X CREATE INDEX CONCURRENTLY ON note (id) | S",
    )
    .await;
}

#[tokio::test]
async fn an_idle_transaction_moves_aside_for_a_forwarded_write() {
    let mut pair = Pair::start().await;
    pair.in_memory("BEGIN; DELETE FROM account WHERE id = 1")
        .await;
    for url in [&pair.url, &pair.reference_url] {
        let mut other = Wire::connect(url).await;
        other
            .run("UPDATE account SET balance = 7 WHERE id = 2")
            .await;
    }
    pair.same(
        "SELECT id, balance FROM account WHERE id >= 0 ORDER BY id
         COMMIT
         SELECT id, balance FROM account WHERE id >= 0 ORDER BY id",
    )
    .await;
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn a_client_that_leaves_is_rolled_back() {
    let mut pair = Pair::start().await;
    for moved in ["", "SELECT 1"] {
        pair.same("BEGIN; DELETE FROM account WHERE id = 1").await;
        pair.same(moved).await;
        pair.reconnect(&[]).await;
        pair.same("UPDATE account SET balance = balance + 1 WHERE id = 1")
            .await;
    }
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn a_chained_commit_shows_its_writes_and_frees_its_rows() {
    let mut pair = Pair::start().await;
    let write = "UPDATE account SET balance = balance + 1 WHERE id = 1";
    pair.same(&format!("BEGIN; {write}\nCOMMIT AND CHAIN"))
        .await;
    let request = format!("SELECT owner, balance FROM account WHERE id = 1 | {write}");
    let got = Wire::connect(&pair.url).await.run(&request).await;
    assert_eq!(
        got,
        Wire::connect(&pair.reference_url).await.run(&request).await
    );
    pair.same(&format!("{write}\nCOMMIT")).await;
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn an_idle_transaction_cannot_keep_tables_paused() {
    let setup =
        Stack::of(SCHEMA, &PATTERNS).settings(|s| s.idle_timeout = Duration::from_millis(50));
    let (stack, url) = open(setup).await;
    let mut wire = Wire::connect(&url).await;
    wire.run("BEGIN; DELETE FROM account").await;
    assert!(has_error(&wire.until_ready().await, "25P03"));
    assert_eq!(
        stack.direct.value("SELECT count(*) FROM account").await,
        "5"
    );
}

#[tokio::test]
async fn a_session_ends_with_its_backend_or_with_the_server() {
    let (mut stack, url) = bank().await;
    let mut wire = Wire::connect(&url).await;
    wire.run("BEGIN; DELETE FROM account WHERE id = 1").await;
    let process_id = i32::from_be_bytes(*wire.key.first_chunk().unwrap());
    stack
        .direct
        .run(&format!("SELECT pg_terminate_backend({process_id})"))
        .await;
    assert!(has_error(&wire.until_ready().await, "57P01"));

    let mut wire = Wire::connect(&url).await;
    wire.run("DELETE FROM account WHERE id = 2").await;
    wire.run("BEGIN; DELETE FROM account WHERE id = 1").await;
    stack.stop().await;
    assert!(has_error(&wire.until_ready().await, "57P01"));
    let ids = "SELECT array_agg(id ORDER BY id) FROM account";
    assert_eq!(stack.direct.value(ids).await, "{1,3,4,5}");
}

#[tokio::test]
async fn a_transaction_goes_on_while_outside_ddl_waits_for_it() {
    let (stack, url) = bank().await;
    let (mut wire, outside) = (Wire::connect(&url).await, stack.session().await);
    wire.run("BEGIN; DELETE FROM account WHERE owner = 'owner1'")
        .await;
    tokio::join!(outside.run("ALTER TABLE account ADD extra int"), async {
        stack.direct.wait_for_blocked_session().await;
        wire.run("SELECT max(owner) FROM account").await;
        wire.run("DELETE FROM account WHERE owner = 'owner2'").await;
        wire.run("COMMIT").await;
    });
    let ids = "SELECT array_agg(id ORDER BY id) FROM account";
    assert_eq!(stack.direct.value(ids).await, "{3,4,5}");
}

#[tokio::test]
async fn names_are_not_taken_for_keywords() {
    let mut pair = Pair::start().await;
    pair.same(
        "X CREATE TABLE subscription (system int) | X SELECT 1 / 0 | S
         SELECT to_regclass('subscription')
         ALTER TABLE account RENAME owner TO stdout
         COPY account (id, stdout, balance) FROM STDIN (FORMAT csv)
         d 6,six,6 | c
         DELETE FROM account WHERE id = 6",
    )
    .await;
    pair.assert_tables_match().await;
}
