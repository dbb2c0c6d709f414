//! An operator lists, exports, retries and discards what PostgreSQL would not take.

use serde_json::json;

use crate::support::{Database, Stack, assert_has, until};

const OWNER: &str = "O'Neil \\ -- \n; DROP TABLE accounts";

/// Three acknowledged transactions, of which an outside constraint refuses the first.
async fn refusing() -> Stack {
    let slow = ["--flush-interval", "10min", "--max-lag", "1h"];
    let mut stack = Stack::start_on(Database::new().await, &slow).await;
    for call in [
        &["deposit", "1", "1000"][..],
        &["open", "3", OWNER, "7"],
        &["deposit", "2", "1"],
    ] {
        stack.run(&[&["query"], call].concat()).await.text();
    }
    stack.server.stop("KILL").await;
    let constrain = "ALTER TABLE accounts ADD CONSTRAINT \"mod\nest\" CHECK (balance < 500)";
    stack.database.sql(constrain).await.unwrap();
    stack.restart().await;
    stack
}

async fn serves_again(stack: &Stack) {
    until(async || stack.run(&["query", "account", "1"]).await.status.success()).await;
}

#[tokio::test]
async fn an_export_run_by_hand_gives_what_the_writes_would_have() {
    let mut stack = refusing().await;
    let listed = stack.run(&["refused", "list", "--json"]).await.json();
    assert_eq!(listed["transactions"].as_array().unwrap().len(), 3);
    assert_has(
        &stack.run(&["refused", "list"]).await.text(),
        &["public.accounts", "violates check", "it follows"],
    );
    let exported = stack.run(&["refused", "export", "--json"]).await.json();
    let change = json!({ "table": "public.accounts", "action": "update", "key": { "id": "1" }, "values": { "balance": "1100" } });
    assert_eq!(exported["transactions"][0]["changes"], json!([change]));
    let script = stack.run(&["refused", "export"]).await.text();

    stack.run(&["refused", "discard"]).await.fails(&["--all"]);
    assert_eq!(
        stack
            .run(&["refused", "discard", "--all", "--json"])
            .await
            .json(),
        json!({ "discarded": 3, "left": 0 })
    );
    serves_again(&stack).await;
    assert_eq!(stack.database.balances().await, ["100", "5"]);
    assert!(stack.server.stop("TERM").await.success());
    stack
        .database
        .sql("ALTER TABLE accounts DROP CONSTRAINT \"mod\nest\"")
        .await
        .unwrap();
    stack.database.sql(&script).await.unwrap();
    assert_eq!(stack.database.balances().await, ["1100", "6", "7"]);
    assert_eq!(
        stack
            .database
            .sql("SELECT owner FROM accounts WHERE id = 3")
            .await
            .unwrap(),
        [OWNER]
    );
}

#[tokio::test]
async fn without_the_first_the_rest_are_retried_with_no_server() {
    let mut stack = refusing().await;
    stack
        .run(&["refused", "retry"])
        .await
        .fails(&["still refuses transaction 1", "3 left"]);
    stack.server.stop("KILL").await;
    stack
        .run(&["refused", "discard", "1", "9"])
        .await
        .fails(&["number 9", "None was discarded"]);
    assert_has(
        &stack.run(&["refused", "discard", "1"]).await.text(),
        &["2 left"],
    );
    assert_eq!(
        stack.run(&["refused", "retry", "--json"]).await.json(),
        json!({ "applied": 2 })
    );
    assert_eq!(stack.database.balances().await, ["100", "6", "7"]);
    assert_has(
        &stack.run(&["refused", "list"]).await.text(),
        &["No transaction"],
    );
    stack.restart().await;
    serves_again(&stack).await;
}
