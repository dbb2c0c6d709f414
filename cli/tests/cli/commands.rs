//! The client commands, as text and as JSON.

use serde_json::json;

use crate::support::{Place, Stack, assert_has};

const MORE: &str = "\
-- name: rich
SELECT id FROM accounts WHERE owner = sqlc.arg(owner) AND balance > 50;
-- name: roll
SELECT random();
";

#[tokio::test]
async fn register_list_and_unregister() {
    let stack = Stack::start().await;
    stack.place.write("more.sql", MORE);
    let registered = stack.run(&["register", "more.sql"]).await.text();
    let words = ["rich", "memory", "forwarded", "(2 statements registered)"];
    assert_has(&registered, &words);
    assert_eq!(
        stack.run(&["query", "rich", "Ada", "--json"]).await.json()["rows"],
        json!([[1]])
    );

    let listed = stack.run(&["list"]).await.text();
    assert_has(&listed, &["bigint, text, bigint", "file", "(5 statements)"]);
    let listed = stack.run(&["list", "--json"]).await.json();
    let statements = listed["statements"].as_array().unwrap();
    let from_file = statements.iter().filter(|s| s["from_file"] == true);
    assert_eq!((statements.len(), from_file.count()), (5, 3));

    assert_eq!(
        stack.run(&["unregister", "rich"]).await.text(),
        "Unregistered rich.\n"
    );
    let removed = stack.run(&["--json", "unregister", "roll"]).await.json();
    assert_eq!(removed, json!({ "unregistered": ["roll"] }));
    assert_eq!(stack.names().await, ["account", "deposit", "open"]);
}

#[tokio::test]
async fn a_taken_name_needs_replace() {
    let stack = Stack::start().await;
    stack.place.write("one.sql", "-- name: n\nSELECT 1;");
    stack.place.write("two.sql", "-- name: n\nSELECT 2;");
    let answer = async || stack.run(&["query", "n", "--json"]).await.json()["rows"][0][0].take();
    stack.run(&["register", "one.sql"]).await.text();

    let refused = stack.run(&["register", "two.sql"]).await;
    refused.fails(&["\"n\"", "42P05", "--replace"]);
    assert_eq!(answer().await, 1);
    stack
        .run(&["register", "two.sql", "--replace", "--json"])
        .await
        .json();
    assert_eq!(answer().await, 2);
}

#[tokio::test]
async fn explain_takes_names_files_and_sql_and_changes_nothing() {
    let stack = Stack::start().await;
    stack.place.write("more.sql", MORE);
    let text = stack.run(&["explain", "account", "more.sql"]).await.text();
    assert_has(
        &text,
        &[
            "account\n  sql         SELECT owner, balance FROM accounts WHERE id = $1\n",
            "  parameters  $1 bigint\n  columns     owner text, balance bigint\n",
            "accounts (id) unique\n  route       memory\n",
            "accounts (owner) where ",
            "  route       forwarded\n  reason      ",
        ],
    );

    let sql = "SELECT id FROM accounts WHERE balance = $1;";
    let explained = stack.run(&["explain", "--sql", sql, "--json"]).await.json();
    let statement = &explained["statements"][0];
    assert_eq!(statement["route"], "memory");
    assert_eq!(statement["parameter_types"], json!(["bigint"]));
    assert_eq!(statement["indexes"][0]["key"], json!(["balance"]));

    stack.run(&["explain", "queries.sql"]).await.text();
    stack
        .run(&["explain", "--sql", "DELETE FROM accounts"])
        .await
        .text();
    assert_eq!(stack.names().await, ["account", "deposit", "open"]);
    assert_eq!(stack.database.balances().await, ["100", "5"]);
}

#[tokio::test]
async fn flush_and_status() {
    let stack = Stack::start().await;
    stack.run(&["query", "deposit", "1", "-30"]).await.text();
    assert_has(&stack.run(&["flush"]).await.text(), &["in its table"]);
    assert_eq!(stack.database.balances().await, ["70", "5"]);
    assert_eq!(
        stack.run(&["flush", "--json"]).await.json(),
        json!({ "flushed": true })
    );

    let text = stack.run(&["status"]).await.text();
    assert_has(
        &text,
        &["state         serving\n", "accounts | owned |    2 |"],
    );
    let status = stack.run(&["status", "--json"]).await.json();
    assert_eq!(status["ready"], true);
    assert_eq!(status["statements"], 3);
    assert_eq!(status["flushed"], status["committed"]);
    assert_eq!(status["tables"][0]["mode"], "owned");
    assert_has(&stack.server.log(), &["rows=2", "listening on", "ready"]);
}

#[tokio::test]
async fn the_server_flag_overrides_the_variable() {
    let stack = Stack::start().await;
    let address = format!("http://{}/", stack.place.address);
    let elsewhere = Place::new();
    elsewhere
        .run(&["status", "--server", &address])
        .await
        .text();
    let unheard = elsewhere.run(&["status"]).await;
    unheard.fails(&[&elsewhere.address, "08001", "hint: "]);
}
