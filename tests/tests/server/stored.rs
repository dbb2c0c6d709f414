//! What earlier releases stored opens whole. scripts/make-journal-fixture makes the dumps, and none
//! of them may ever change.

use hmhybrid_tests::{Stack, call};

const SCHEMA: &str = include_str!("fixtures/schema.sql");
const WRITES: &str = include_str!("fixtures/writes.sql");

/// Starts a server on a dump whose journal holds all the writes. PostgreSQL runs them beside it.
async fn open(dump: &str) -> Stack {
    let stack = Stack::of(dump, &[]).start().await;
    let reference = Stack::of(&format!("{SCHEMA}{WRITES}"), &[]).start().await;
    assert_eq!(stack.direct.tables().await, reference.direct.tables().await);
    let status = stack.status().await;
    assert_eq!(
        (status.flushed, status.statements),
        (WRITES.lines().count() as u64, status.flushed)
    );
    stack
}

#[tokio::test]
async fn a_journal_of_format_1_in_schema_2() {
    open(include_str!("fixtures/journal-1.sql")).await;
}

#[tokio::test]
async fn a_journal_of_format_2_in_schema_3() {
    let stack = open(include_str!("fixtures/journal-2.sql")).await;
    let rows = stack
        .client
        .once("w4", vec![call!("w4").with_columns()])
        .await
        .unwrap()
        .remove(0);
    assert_eq!(
        (rows.repeated(), rows.affected(), rows.decode()),
        (true, 1, Ok(vec![(2, "2.50")]))
    );
}
