//! Evicted rows are fetched in batches, and never in a version that memory does not go with.

use std::cell::Cell;

use futures_util::future::join_all;
use hmhybrid_tests::{Fault, Message, Stack, call, eventually, in_time, sql, stays_pending};

use crate::library::{MIB, library, starved, wait_for_rows};

const FETCH: Message = Message::any("AND NOT EXISTS (SELECT FROM hmhybrid.change");
const FOLLOWERS_COMMIT: Message = Message::commit_after("DELETE FROM hmhybrid.change");

async fn pages(stack: &Stack, id: i32) -> i64 {
    let rows = stack.run(call!("get", id)).await;
    rows.decode::<(i64, Option<i64>, i64, String)>().unwrap()[0].2
}

#[tokio::test]
async fn callers_that_miss_the_same_row_share_one_fetch() {
    let stack = starved().proxy().start().await;
    wait_for_rows(&stack, "book", 0).await;
    let mut trap = stack.proxy().trap(FETCH, Fault::Delay);
    let mut all = Box::pin(join_all((0..20).map(|_| pages(&stack, 7))));
    tokio::select! { _ = &mut all => panic!("no fetch"), () = trap.sprung() => {} }
    stays_pending("the callers", &mut all).await;
    // Only this fetch is held up, so a second one would have been counted by now.
    assert_eq!(stack.table("book").await.misses, 0);
    drop(trap);
    assert_eq!(all.await, [7; 20]);
}

#[tokio::test]
async fn one_fetch_serves_all_the_calls_of_a_transaction() {
    let stack = starved().proxy().start().await;
    wait_for_rows(&stack, "book", 0).await;
    let mut first = stack.proxy().trap(FETCH, Fault::Delay);
    let calls = vec![
        call!("on", 1),
        call!("extend", 50, 1),
        call!("restock", 60),
        call!("get", 70),
    ];
    let mut answers = Box::pin(stack.client.transaction(calls));
    tokio::select! { _ = &mut answers => panic!("no fetch"), () = first.sprung() => {} }
    let _second = stack.proxy().trap(FETCH, Fault::Delay);
    drop(first);
    assert!(!in_time("the answers", answers).await.unwrap()[0].forwarded());
    assert_eq!(stack.table("book").await.misses, 23);
}

#[tokio::test]
async fn a_pipeline_fetches_ahead_of_the_request_that_waits() {
    let tags = "CREATE TABLE tag (id int PRIMARY KEY, n int); INSERT INTO tag VALUES (1, 0)";
    let stack = library(10, tags)
        .memory(16 * MIB)
        .starve("book")
        .starve("tag")
        .proxy()
        .start()
        .await;
    stack
        .register(&[("bump", "UPDATE tag SET n = n + 1 RETURNING n")])
        .await;
    wait_for_rows(&stack, "book", 0).await;
    wait_for_rows(&stack, "tag", 0).await;
    let trap = stack
        .proxy()
        .trap(Message::any("public.book WHERE"), Fault::Delay);
    let watch = async {
        wait_for_rows(&stack, "tag", 1).await;
        assert_eq!(stack.status().await.committed, 0);
        drop(trap);
    };
    let pipeline = stack
        .client
        .pipeline(vec![vec![call!("get", 1)], vec![call!("bump")]]);
    let (mut answers, ()) = tokio::join!(pipeline, watch);
    assert_eq!(
        answers.remove(1).unwrap()[0].decode::<(i64,)>().unwrap(),
        [(1,)]
    );
}

#[tokio::test]
async fn a_limit_fetches_no_more_than_it_needs() {
    let stack = starved().reference().start().await;
    wait_for_rows(&stack, "book", 0).await;
    stack.memory(call!("thickest", 3)).await;
    stack.memory(call!("count", 1)).await;
    assert_eq!(stack.table("book").await.misses, 3);
}

#[tokio::test]
async fn a_call_that_needs_more_than_can_be_fetched_is_forwarded() {
    let stack = library(1000, "")
        .memory(MIB)
        .starve("book")
        .reference()
        .start()
        .await;
    wait_for_rows(&stack, "book", 0).await;
    stack.forwarded(call!("thickest", 1000)).await;
    assert_eq!(stack.table("book").await.misses, 0);
}

#[tokio::test]
async fn a_call_whose_fetch_fails_is_forwarded() {
    let stack = starved().proxy().reference().start().await;
    wait_for_rows(&stack, "book", 0).await;
    let _trap = stack.proxy().trap(FETCH, Fault::CutAfter);
    stack.forwarded(call!("extend", 1, 1)).await;
    stack.memory(call!("extend", 1, 1)).await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn outside_writes_to_evicted_rows_reach_the_indexes() {
    let stack = starved().write_through("book").start().await;
    for write in [
        "UPDATE book SET shelf = 1, pages = pages + 1000 WHERE id < 5",
        "DELETE FROM book WHERE id IN (2, 25); UPDATE book SET id = 2, shelf = NULL WHERE id = 30",
        "UPDATE book SET body = 'short' WHERE shelf = 1; INSERT INTO book VALUES (200, 0, 5000)",
    ] {
        wait_for_rows(&stack, "book", 0).await;
        stack.direct.run(write).await;
        // The fetch brings the changes with it, however recent they are.
        let reads = vec![
            call!("on", 0),
            call!("on", 1),
            call!("count", 0),
            call!("count", 1),
            call!("thickest", 6),
        ];
        stack.assert_memory_matches_tables(reads).await;
    }
}

#[tokio::test]
async fn a_fetch_waits_for_changes_that_the_follower_has_in_hand() {
    let stack = starved().write_through("book").proxy().start().await;
    wait_for_rows(&stack, "book", 0).await;
    let mut trap = stack.proxy().trap(FOLLOWERS_COMMIT, Fault::DelayReply);
    stack
        .direct
        .run("UPDATE book SET pages = pages + 1 WHERE id < 3")
        .await;
    trap.sprung().await;
    stack
        .direct
        .wait_for("SELECT count(*) = 0 FROM hmhybrid.change")
        .await;
    let reads = vec![call!("get", 1), call!("count", 0)];
    let mut compared = Box::pin(stack.assert_memory_matches_tables(reads));
    stays_pending("the fetch", &mut compared).await;
    drop(trap);
    compared.await;
}

#[tokio::test]
async fn a_fetch_that_is_overtaken_by_a_change_is_not_used() {
    let stack = starved().write_through("book").proxy().start().await;
    wait_for_rows(&stack, "book", 0).await;
    let mut trap = stack.proxy().trap(FETCH, Fault::DelayReply);
    let mut read = Box::pin(pages(&stack, 1));
    tokio::select! { _ = &mut read => panic!("no fetch"), () = trap.sprung() => {} }
    stays_pending("the fetch", &mut read).await;
    stack
        .run(sql!("UPDATE book SET pages = 500 WHERE id = 1"))
        .await;
    drop(trap);
    assert_eq!(read.await, 500);
}

#[tokio::test]
async fn rows_and_indexes_never_show_part_of_an_outside_transaction() {
    let stack = starved().write_through("book").start().await;
    let (outsider, enough) = (stack.session().await, Cell::new(false));
    let write = async {
        for id in (2..=20).cycle().take_while(|_| !enough.get()) {
            let sql = format!(
                "UPDATE book SET pages = pages - 1 WHERE id = 1; UPDATE book SET pages = pages + 1 WHERE id = {id}"
            );
            outsider.run(&sql).await;
        }
    };
    let read = async {
        let mut turn = 0;
        eventually("many fetches", async || {
            // One row alone, so that the others are fetched in a later version.
            turn += 1;
            pages(&stack, turn % 20 + 1).await;
            let answers = stack
                .client
                .transaction(Vec::from_iter((1..=20).map(|id| call!("get", id))))
                .await
                .unwrap();
            let each = answers
                .iter()
                .map(|rows| rows.decode::<(i64, i64, i64, String)>().unwrap()[0].2);
            assert!(answers[0].forwarded() || each.sum::<i64>() == 210);
            stack.table("book").await.misses > 600
        })
        .await;
        enough.set(true);
    };
    tokio::join!(write, read);
}

#[tokio::test]
async fn a_large_forwarded_write_keeps_memory_within_the_limit() {
    let stack = library(3000, "").memory(MIB).reference().start().await;
    stack
        .forwarded(sql!(
            "UPDATE book SET shelf = shelf + 1, body = reverse(body)"
        ))
        .await;
    assert_eq!(stack.table("book").await.rows_in_memory, 0);
    for call in [call!("on", 0), call!("on", 1), call!("count", 150)] {
        stack.memory(call).await;
    }
}

#[tokio::test]
async fn a_caller_that_goes_away_does_not_cut_the_follower_short() {
    let loans = "CREATE TABLE loan (id int PRIMARY KEY, book int REFERENCES book)";
    let setup = library(10, loans)
        .settings(|s| s.patterns.retain(|p| p.name == "get" || p.name == "count"));
    let stack = setup.proxy().start().await;
    stack
        .register(&[("lend", "INSERT INTO loan VALUES ($1, $2)")])
        .await;
    for id in 11..16 {
        // Whose round takes the change is a race, so there are several tries.
        let mut trap = stack.proxy().trap(FOLLOWERS_COMMIT, Fault::DelayReply);
        stack
            .direct
            .run(&format!("INSERT INTO book VALUES ({id}, 0, 1)"))
            .await;
        tokio::select! {
            _ = stack.client.stream(call!("lend", id, id)) => panic!("the follower did not wait"),
            () = trap.sprung() => {}
        }
        stack
            .direct
            .wait_for("SELECT count(*) = 0 FROM hmhybrid.change")
            .await;
        stack.status().await;
        drop(trap);
        eventually("the book", async || {
            !stack.run(call!("get", id)).await.is_empty()
        })
        .await;
    }
}
