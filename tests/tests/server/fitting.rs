//! Indexes are whole or not there at all. What does not fit is forwarded, with what it would take.

use hmhybrid_client::proto::{Route, TableMode};
use hmhybrid_tests::{Server, call, eventually, sql};

use crate::{
    bank::TRIGGERS,
    library::{MIB, library, starved, wait_for_rows},
};

/// The limit that a reason ends by suggesting.
fn suggested_bytes(reason: &str) -> u64 {
    let size = reason
        .strip_suffix(" should do")
        .and_then(|rest| rest.rsplit(' ').next());
    let (number, unit) = size
        .and_then(|size| size.split_at_checked(size.len() - 3))
        .expect(reason);
    number.parse::<u64>().unwrap() << if unit == "MiB" { 20 } else { 10 }
}

#[tokio::test]
async fn a_table_whose_key_does_not_fit_is_left_to_postgres() {
    let mut stack = library(20_000, "")
        .memory(MIB / 4)
        .reference()
        .start()
        .await;
    let reason = stack.statement("get").await.reason;
    assert!(
        reason.starts_with("table \"book\" needs about "),
        "{reason}"
    );
    assert_eq!(stack.table("book").await.mode(), TableMode::Uncached);
    assert_eq!(stack.direct.value(TRIGGERS).await, "0");
    stack.forwarded(call!("extend", 1, 1)).await;

    stack.settings.buffer.memory_bytes = Some(suggested_bytes(&reason));
    stack.restart().await;
    let statements = stack.client.list().await.unwrap();
    assert!(
        statements.iter().all(|s| s.route() == Route::Memory),
        "{statements:?}"
    );
}

#[tokio::test]
async fn an_index_that_does_not_fit_forwards_only_its_own_statement() {
    let stack = library(2000, "").memory(MIB).reference().start().await;
    // The first needs columns that evicted rows have not kept, and the second does not.
    for sql in [
        "SELECT id FROM book WHERE body = $1",
        "SELECT min(id), max(id), min(shelf), max(shelf) FROM book WHERE pages = $1",
    ] {
        let [statement] = &stack.register(&[("large", sql)]).await[..] else {
            panic!()
        };
        assert_eq!(statement.route(), Route::Forwarded, "{sql}");
        assert!(suggested_bytes(&statement.reason) > MIB, "{statement:?}");
        stack.forwarded(call!("large", "7")).await;
        for call in [
            call!("extend", 7, 1),
            call!("on", 0),
            call!("count", 0),
            call!("thickest", 2),
        ] {
            stack.memory(call).await;
        }
        stack.client.unregister(vec!["large".into()]).await.unwrap();
    }
}

#[tokio::test]
async fn an_index_is_added_to_a_table_whose_rows_have_left() {
    let stack = starved().reference().start().await;
    for (name, sql) in [
        ("kept", "SELECT body FROM book WHERE pages = $1"),
        ("not_kept", "SELECT id FROM book WHERE length(body) = $1"),
    ] {
        wait_for_rows(&stack, "book", 0).await;
        stack.register(&[(name, sql)]).await;
        stack.memory(call!(name, 50)).await;
        stack.memory(call!(name, 1000)).await;
    }
}

#[tokio::test]
async fn indexes_that_outgrow_the_limit_are_given_up() {
    let stack = library(100, "").memory(MIB / 2).reference().start().await;
    let more = "INSERT INTO book SELECT n, n / 20, n FROM generate_series(101, 4000) n";
    stack.forwarded(sql!(more)).await;
    eventually("an index to be declined", async || {
        let statements = stack.client.list().await.unwrap();
        statements.iter().any(|s| s.reason.ends_with("should do"))
    })
    .await;
    stack.wait_for_memory("get").await;
    stack.memory(call!("get", 3000)).await;
    stack.succeeds(call!("thickest", 3)).await;
    stack.succeeds(call!("count", 100)).await;
    assert!(stack.status().await.memory_used_bytes <= MIB / 2);
}

#[tokio::test]
async fn settings_that_make_no_sense_stop_the_start() {
    let mut stack = library(1, "").start().await;
    stack.stop().await;
    for (memory, shares, cause) in [
        (Some(16), vec![], "memory is too small"),
        (None, vec![("book", 0.5)], "no memory limit"),
        (Some(MIB), vec![("book", 0.6), ("book", 0.6)], "add up"),
        (Some(MIB), vec![("book", f64::NAN)], "add up"),
        (
            Some(MIB),
            vec![("boook", 0.5)],
            "buffer_shares: table boook does not exist",
        ),
    ] {
        let mut settings = stack.settings.clone();
        settings.buffer.memory_bytes = memory;
        settings.buffer.shares = shares
            .into_iter()
            .map(|(table, share)| (table.into(), share))
            .collect();
        let error = Server::spawn(settings).ended().await.unwrap_err();
        assert!(error.message.contains(cause), "{error}");
    }
}
