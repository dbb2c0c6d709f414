//! `archive`.

use std::fs;

use serde_json::json;

use crate::support::{Place, Ran, Stack, assert_has};

async fn archive(stack: &Stack, args: &[&str]) -> Ran {
    stack.run(&[&["archive"], args].concat()).await
}

#[tokio::test]
async fn rows_move_to_the_default_folder_and_back() {
    let stack = Stack::start().await;
    assert_has(
        &archive(&stack, &["list"]).await.text(),
        &["Nothing is archived."],
    );
    let moved = archive(&stack, &["move", "accounts", "--where", "id = 1"]).await;
    assert_has(&moved.text(), &["Moved 1 row to 1 fragment ("]);
    assert_eq!(stack.database.balances().await, ["5"]);

    let sql = "SELECT owner, balance FROM accounts WHERE balance > $1 ORDER BY id";
    let table = archive(&stack, &["query", sql, "-1"]).await.text();
    assert_has(
        &table,
        &["Ada   |     100", "(2 rows, 1 fragment needed, 0 pruned)"],
    );
    let csv = archive(&stack, &["query", sql, "0", "--format", "csv"]).await;
    assert_eq!(csv.text(), "owner,balance\nAda,100\n,5\n");
    let none = archive(&stack, &["query", sql, "100", "--json"])
        .await
        .json();
    assert_eq!((&none["rows"], &none["pruned"]), (&json!([]), &json!(1)));
    archive(&stack, &["query", "TABLE accounts"])
        .await
        .fails(&["0A000", "hint:"]);

    let listed = archive(&stack, &["list", "accounts", "--json"])
        .await
        .json();
    assert_eq!(listed["tables"][0]["rows"], 1);
    let key = listed["fragments"][0]["key"].as_str().unwrap();
    assert_has(
        &archive(&stack, &["list", "accounts"]).await.text(),
        &["public.accounts", key],
    );
    let path = stack.place.path("hmhybrid-archive").join(key);
    let sound = fs::read(&path).unwrap();
    fs::write(&path, "junk").unwrap();
    let damaged = archive(&stack, &["verify"])
        .await
        .fails(&["1 of 1 objects"]);
    assert_has(&damaged.stdout, &[key, "is damaged"]);
    fs::write(&path, sound).unwrap();
    assert_eq!(
        archive(&stack, &["verify", "--json"]).await.json()["rows"],
        1
    );

    let alter = "ALTER TABLE accounts ADD opened date DEFAULT clock_timestamp()::date";
    stack.run(&["query", "--sql", alter]).await.text();
    archive(&stack, &["restore", "accounts"])
        .await
        .fails(&["\"opened\"", "archive accept"]);
    archive(
        &stack,
        &["accept", "accounts", "opened", "--fill", "2999-01-01"],
    )
    .await
    .text();
    let rule = [
        "rule",
        "accounts",
        "--column",
        "opened",
        "--older-than",
        "90 days",
    ];
    archive(&stack, &rule).await.text();
    assert_has(
        &archive(&stack, &["list"]).await.text(),
        &["opened is older than 90 days"],
    );
    archive(&stack, &["rule", "accounts", "--remove"])
        .await
        .text();
    assert_has(
        &archive(&stack, &["restore", "accounts"]).await.text(),
        &["Restored 1 row"],
    );
    assert_eq!(stack.database.balances().await, ["100", "5"]);
}

/// The settings are checked before anything is contacted.
#[tokio::test]
async fn s3_takes_its_keys_from_the_environment_and_nowhere_else() {
    let place = Place::new();
    let serve = || {
        let mut command = place.command(&["serve", "--database-url", "not a URL"]);
        command.args([
            "--archive-store",
            "s3://bucket",
            "--archive-s3-endpoint",
            "http://127.0.0.1:1",
        ]);
        command
            .env("AWS_SECRET_ACCESS_KEY", "secret")
            .env_remove("AWS_SESSION_TOKEN");
        command
    };
    Ran::from(serve().env_remove("AWS_ACCESS_KEY_ID"))
        .await
        .fails(&["no credentials for S3"]);
    Ran::from(serve().env("AWS_ACCESS_KEY_ID", "id"))
        .await
        .fails(&["database URL"]);
}
