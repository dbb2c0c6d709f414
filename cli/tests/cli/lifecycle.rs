//! Stopping, crashing, `release` and `uninstall`.

use serde_json::json;

use crate::support::{Database, Stack, assert_has, until};

const OUTSIDE_WRITE: &str = "UPDATE accounts SET owner = 'Grace' WHERE id = 2";

/// A server with one acknowledged write that has not reached its table.
async fn with_pending_write(database: Database) -> Stack {
    let slow = ["--flush-interval", "10min", "--max-lag", "1h"];
    let stack = Stack::start_on(database, &slow).await;
    stack.run(&["query", "deposit", "1", "11"]).await.text();
    assert_eq!(stack.database.balances().await, ["100", "5"]);
    stack
}

async fn assert_guarded(database: &Database) {
    let error = database.sql(OUTSIDE_WRITE).await.unwrap_err();
    assert_eq!(error.code.as_str(), "55006");
}

async fn assert_applied_and_free(database: &Database) {
    assert_eq!(database.balances().await, ["111", "5"]);
    let triggers = "SELECT tgname FROM pg_trigger WHERE tgrelid = 'accounts'::regclass";
    assert_eq!(database.sql(triggers).await.unwrap(), [""; 0]);
    database.sql(OUTSIDE_WRITE).await.unwrap();
}

#[tokio::test]
async fn a_signal_drains_and_lifts_the_triggers() {
    for signal in ["TERM", "INT"] {
        let mut stack = with_pending_write(Database::new().await).await;
        assert_guarded(&stack.database).await;
        let status = stack.server.stop(signal).await;
        assert!(status.success(), "{}", stack.server.log());
        assert_applied_and_free(&stack.database).await;
    }
}

#[tokio::test]
async fn a_second_signal_exits_at_once_and_loses_nothing() {
    let mut stack = with_pending_write(Database::new().await).await;
    let mut blocker = stack.database.connect().await;
    blocker.batch("BEGIN; LOCK accounts").await.unwrap();
    stack.server.signal("TERM").await;
    until(async || stack.server.log().contains("signal again")).await;
    assert_eq!(stack.server.stop("INT").await.code(), Some(130));
    assert_has(&stack.server.log(), &["journal keeps", "hmhybrid release"]);

    blocker.batch("ROLLBACK").await.unwrap();
    assert_has(&stack.run(&["release"]).await.text(), &["accounts"]);
    assert_applied_and_free(&stack.database).await;
}

#[tokio::test]
async fn status_ready_fails_while_the_server_drains() {
    let stack = with_pending_write(Database::new().await).await;
    stack.run(&["status", "--ready"]).await.text();
    let mut blocker = stack.database.connect().await;
    blocker.batch("BEGIN; LOCK accounts").await.unwrap();
    stack.server.signal("TERM").await;
    until(async || stack.run(&["status", "--json"]).await.json()["ready"] == false).await;
    let refused = stack.run(&["status", "--ready"]).await;
    refused.fails(&["not ready", "stopping"]);
}

#[tokio::test]
async fn release_applies_the_journal_of_a_killed_server_once() {
    let mut stack = with_pending_write(Database::new().await).await;
    stack.server.stop("KILL").await;
    assert_guarded(&stack.database).await;

    let released = stack.run(&["release", "--json"]).await.json();
    assert_eq!(released["transactions"], 1);
    assert_has(released["tables"][0].as_str().unwrap(), &["accounts"]);
    assert_applied_and_free(&stack.database).await;
    let again = stack.run(&["release", "--json"]).await.json();
    assert_eq!(again, json!({ "transactions": 0, "tables": [] }));
}

#[tokio::test]
async fn release_and_uninstall_leave_a_live_server_alone() {
    let stack = Stack::start().await;
    for command in ["release", "uninstall"] {
        stack.run(&[command]).await.fails(&["55006", "hint: "]);
    }
    assert_guarded(&stack.database).await;
    stack.run(&["query", "deposit", "1", "1"]).await.text();
}

#[tokio::test]
async fn uninstall_leaves_the_catalog_as_found() {
    let database = Database::new().await;
    let before = database.catalog().await;
    let mut stack = with_pending_write(database).await;
    stack.server.stop("KILL").await;
    assert_ne!(stack.database.catalog().await, before);

    let text = stack.run(&["uninstall"]).await.text();
    assert_has(&text, &["Applied 1 transaction ", "Nothing of hmhybrid"]);
    assert_applied_and_free(&stack.database).await;
    assert_eq!(stack.database.catalog().await, before);

    for command in ["uninstall", "release"] {
        stack.run(&[command, "--json"]).await.json();
        assert_eq!(stack.database.catalog().await, before);
    }
}
