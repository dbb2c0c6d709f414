//! The schema that most topics share: two unrelated tables, both written behind.

use hmhybrid_client::{Error, proto::TableMode};
use hmhybrid_tests::{Call, Setup, Stack, call, in_time};

pub const SCHEMA: &str = "
    CREATE TABLE account (id int PRIMARY KEY, owner text UNIQUE, balance bigint NOT NULL);
    INSERT INTO account VALUES (1, 'ada', 100), (2, 'bob', 100), (3, 'cyd', 100);
    CREATE TABLE note (id int PRIMARY KEY, body text);";

pub const PATTERNS: &[(&str, &str)] = &[
    ("balance", "SELECT balance FROM account WHERE id = $1"),
    ("accounts", "SELECT * FROM account"),
    ("holding", "SELECT id FROM account WHERE balance = $1"),
    (
        "open",
        "INSERT INTO account (id, owner, balance) VALUES ($1, $2, 0)",
    ),
    (
        "deposit",
        "UPDATE account SET balance = balance + $2 WHERE id = $1 RETURNING balance",
    ),
    ("rename", "UPDATE account SET owner = $2 WHERE id = $1"),
    ("close", "DELETE FROM account WHERE id = $1"),
    ("jot", "INSERT INTO note VALUES ($1, $2)"),
    ("notes", "SELECT * FROM note"),
];

pub const TRIGGERS: &str = "SELECT count(*) FROM pg_trigger WHERE NOT tgisinternal";

pub fn bank() -> Setup {
    bank_with("")
}

pub fn bank_with(more_schema: &str) -> Setup {
    Stack::of(&format!("{SCHEMA}{more_schema}"), PATTERNS)
}

/// As the server answers.
pub async fn balance(stack: &Stack, id: i32) -> i64 {
    stack
        .run(call!("balance", id))
        .await
        .decode::<(i64,)>()
        .unwrap()[0]
        .0
}

/// As the table holds it.
pub async fn stored_balance(stack: &Stack, id: i32) -> i64 {
    let sql = format!("SELECT balance FROM account WHERE id = {id}");
    stack.direct.value(&sql).await.parse().unwrap()
}

/// Once both tables are in memory and flushed, memory and the tables agree.
pub async fn assert_settled(stack: &Stack) {
    stack.wait_for_memory("accounts").await;
    stack.wait_for_memory("notes").await;
    stack.flush().await;
    stack
        .assert_memory_matches_tables(vec![call!("accounts"), call!("notes")])
        .await;
}

/// The error of a call on the server alone.
pub async fn error_of(stack: &Stack, call: Call) -> Error {
    in_time("an error", stack.client.call(call))
        .await
        .unwrap_err()
}

pub async fn mode(stack: &Stack, table: &str) -> Option<TableMode> {
    let (tables, name) = (stack.status().await.tables, format!("public.{table}"));
    tables.iter().find(|t| t.name == name).map(|t| t.mode())
}
