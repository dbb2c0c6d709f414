//! A trace shows each reference that a call makes, once.

use hmhybrid_client::{Client, TraceStream, proto::TraceReference};
use hmhybrid_tests::{call, eventually, in_time};

use crate::{
    bank::{bank, bank_with},
    library::{library, starved, wait_for_rows},
};

/// Each reference with the name of its index, or "rows".
async fn read(trace: &mut TraceStream, count: usize) -> Vec<(String, TraceReference)> {
    let (mut names, mut all) = (Vec::new(), Vec::new());
    while all.len() < count {
        let batch = in_time("the trace", trace.next()).await.unwrap().unwrap();
        assert_eq!(batch.dropped, 0);
        names.extend(
            batch
                .objects
                .into_iter()
                .map(|object| match &*object.index {
                    "" => "rows".to_owned(),
                    _ => object.index,
                }),
        );
        all.extend(
            batch
                .references
                .into_iter()
                .map(|r| (names[r.object as usize].clone(), r)),
        );
    }
    all
}

fn outline(references: &[(String, TraceReference)]) -> Vec<(&str, bool, bool)> {
    references
        .iter()
        .map(|(name, r)| (&**name, r.exclusive, r.modified))
        .collect()
}

#[tokio::test]
async fn reads_locks_and_writes_are_told_apart() {
    let stack = bank().start().await;
    stack
        .register(&[("lock", "SELECT 1 FROM account WHERE id = $1 FOR UPDATE")])
        .await;
    let mut trace = stack.client.trace().await.unwrap();
    for call in [
        call!("balance", 1),
        call!("lock", 1),
        call!("deposit", 2, 5),
    ] {
        stack.run(call).await;
    }
    let all = read(&mut trace, 8).await;
    let (key, moved) = (("(id)", false, false), ("(balance)", true, true));
    let expected = [
        key,
        ("rows", false, false),
        key,
        ("rows", true, false),
        key,
        ("rows", true, true),
        moved,
        moved,
    ];
    assert_eq!(outline(&all), expected);
    assert_eq!(all[1].1.key, all[3].1.key);
    assert_ne!(all[1].1.key, all[5].1.key);
}

#[tokio::test]
async fn rows_that_are_only_appended_are_new_and_all_different() {
    let stack = bank_with("CREATE TABLE log (line text)").start().await;
    stack
        .register(&[("log", "INSERT INTO log VALUES ('a'), ('a')")])
        .await;
    let mut trace = stack.client.trace().await.unwrap();
    stack.run(call!("log")).await;
    stack.run(call!("log")).await;
    let all = read(&mut trace, 4).await;
    let new = all.iter().filter(|(_, r)| r.inserted).map(|(_, r)| r.key);
    assert_eq!(std::collections::BTreeSet::from_iter(new).len(), 4);
}

#[tokio::test]
async fn connections_and_open_transactions_are_different_clients() {
    let stack = bank().start().await;
    let mut trace = stack.client.trace().await.unwrap();
    let other = Client::connect(&stack.settings.grpc_listen.to_string())
        .await
        .unwrap();
    let mut transactions = [stack.client.begin(), stack.client.begin()];
    for _ in 0..2 {
        other.call(call!("balance", 9)).await.unwrap();
        stack.run(call!("balance", 9)).await;
        for transaction in &mut transactions {
            transaction.call(call!("balance", 9)).await.unwrap();
        }
    }
    let mut clients = Vec::from_iter(read(&mut trace, 8).await.iter().map(|(_, r)| r.client));
    assert_eq!(clients[..4], clients[4..]);
    clients.sort_unstable();
    clients.dedup();
    assert_eq!(clients.len(), 4);
}

#[tokio::test]
async fn a_call_that_waits_for_a_fetch_is_traced_once() {
    let stack = starved().start().await;
    wait_for_rows(&stack, "book", 0).await;
    let mut trace = stack.client.trace().await.unwrap();
    stack
        .client
        .transaction(vec![call!("count", 0), call!("get", 1)])
        .await
        .unwrap();
    let all = read(&mut trace, 3).await;
    assert_eq!(
        Vec::from_iter(all.iter().map(|(_, r)| r.bytes > 1000)),
        [false, false, true]
    );
}

#[tokio::test]
async fn one_trace_is_recorded_at_a_time_and_ends_with_the_server() {
    let mut stack = bank().start().await;
    let first = stack.client.trace().await.unwrap();
    assert_eq!(stack.client.trace().await.unwrap_err().sqlstate(), "55006");
    drop(first);
    let mut second = None;
    eventually("the first to end", async || {
        second = stack.client.trace().await.ok();
        second.is_some()
    })
    .await;
    stack.run(call!("balance", 1)).await;
    stack.stop().await;
    let mut trace = second.unwrap();
    assert_eq!(read(&mut trace, 2).await.len(), 2);
    while trace.next().await.unwrap().is_some() {}
}

#[tokio::test]
async fn references_beyond_the_limit_are_counted() {
    let stack = library(300, "").start().await;
    stack.register(&[("pairs", "SELECT count(*) FROM book a JOIN book b ON b.shelf = a.shelf JOIN book c ON c.shelf = a.shelf")]).await;
    let mut trace = stack.client.trace().await.unwrap();
    assert!(!stack.run(call!("pairs")).await.forwarded());
    let batch = trace.next().await.unwrap().unwrap();
    assert_eq!(
        batch.references.len(),
        hmhybrid_server::limits::MAX_NOTED_REFERENCES
    );
    // 126,300 rows, and a key for each of the 6,300 that leads on to others.
    assert_eq!(batch.references.len() as u64 + batch.dropped, 132_600);
}
