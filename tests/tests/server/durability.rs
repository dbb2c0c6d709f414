//! Nobody learns of a write before it would survive the server, or a crash of PostgreSQL.

use std::{cell::Cell, pin::pin};

use futures_util::future::join_all;
use hmhybrid_scratch::Postgres;
use hmhybrid_server::Durability;
use hmhybrid_tests::{Fault, Message, call, eventually, in_time, sql, stays_pending};

use crate::bank::{assert_settled, balance, bank, stored_balance};

#[tokio::test]
async fn no_answer_shows_a_write_before_it_is_durable() {
    let stack = bank().proxy().start().await;
    let mut trap = stack.proxy().trap(Message::APPEND, Fault::Delay);
    let calls = vec![
        call!("deposit", 1, 1),
        call!("close", 2),
        call!("open", 4, "dee"),
    ];
    let mut write = pin!(stack.client.transaction(calls));
    tokio::select! {
        _ = &mut write => panic!("acknowledged before the append"),
        () = trap.sprung() => {}
    }

    let answered = Cell::new(None);
    let telling = [
        call!("balance", 1),
        call!("balance", 2),
        call!("balance", 4),
        call!("holding", 100),
        call!("accounts"),
        call!("open", 5, "dee"),
        call!("close", 2),
        sql!("TABLE account"),
    ];
    let asked = telling
        .iter()
        .flat_map(|call| [(call, false), (call, true)]);
    let mut answers = pin!(join_all(asked.map(async |(call, streamed)| {
        match streamed {
            true => drop(stack.client.stream(call.clone()).await),
            false => drop(stack.client.call(call.clone()).await),
        }
        answered.set(Some(call));
    })));
    stays_pending("the write", &mut write).await;
    stays_pending("the answers", &mut answers).await;
    assert!(
        stack.run(call!("notes")).await.is_empty(),
        "other tables answer"
    );
    assert_eq!(answered.get(), None);

    drop(trap);
    in_time("the answers", answers).await;
    write.await.unwrap();
}

#[tokio::test]
async fn an_append_of_a_dead_server_cannot_reach_its_successors_journal() {
    let mut stack = bank().proxy().lazy_flush().start().await;
    let mut trap = stack.proxy().trap(Message::APPEND, Fault::CutThenDeliver);
    let mut retry = stack.proxy().trap(Message::APPEND, Fault::Delay);
    let client = stack.client.clone();
    let lost = tokio::spawn(async move { client.call(call!("deposit", 1, 1000)).await });
    trap.sprung().await;
    retry.sprung().await;
    stack.kill_and_restart().await;
    assert_eq!(lost.await.unwrap().unwrap_err().sqlstate(), "08007");

    // The lock makes sure that it has run before the successor uses its number.
    let locker = stack.session().await;
    locker.run("BEGIN; LOCK hmhybrid.journal").await;
    drop(trap);
    stack.direct.wait_for_blocked_session().await;
    locker
        .run("COMMIT; BEGIN; LOCK hmhybrid.journal; COMMIT")
        .await;
    stack.run(call!("deposit", 1, 1)).await;
    stack.kill_and_restart().await;
    assert_eq!(stored_balance(&stack, 1).await, 101);
}

#[tokio::test]
async fn async_durability_answers_first_and_loses_only_what_was_not_appended() {
    let setup = bank().settings(|s| s.durability = Durability::Async);
    let mut stack = setup.proxy().lazy_flush().start().await;
    assert_eq!(stack.status().await.durability, "async");
    stack.run(call!("deposit", 1, 1)).await;
    stack.restart().await;
    stack.run(call!("deposit", 1, 10)).await;
    eventually("the append", async || stack.status().await.durable == 2).await;

    let mut trap = stack.proxy().trap(Message::APPEND, Fault::Delay);
    stack.run(call!("deposit", 1, 100)).await;
    assert_eq!(balance(&stack, 1).await, 211);
    trap.sprung().await;
    stack.kill_and_restart().await;
    assert_eq!(balance(&stack, 1).await, 111);
}

#[tokio::test]
async fn acknowledged_writes_survive_a_crash_of_postgres() {
    let postgres = Postgres::start().await.unwrap();
    let mut stack = bank().start_on(&postgres).await;
    // The server must not inherit this.
    stack
        .direct
        .run("ALTER ROLE app SET synchronous_commit = off")
        .await;
    stack.restart().await;

    let (next, enough) = (Cell::new(0), Cell::new(false));
    let write = (0..4).map(async |writer| {
        let mut acknowledged = Vec::new();
        while !enough.get() {
            let id = next.replace(next.get() + 1);
            let jot = match writer {
                0 => sql!("INSERT INTO note VALUES ($1)", id),
                _ => call!("jot", id, ""),
            };
            let calls = vec![jot, call!("deposit", 1, 1)];
            match in_time("an answer", stack.client.transaction(calls)).await {
                Ok(_) => acknowledged.push(id),
                Err(_) => tokio::time::sleep(std::time::Duration::from_millis(20)).await,
            }
        }
        acknowledged
    });
    let let_them_write = async || {
        let before = stack.status().await.committed;
        eventually("more commits", async || {
            stack.status().await.committed > before + 30
        })
        .await;
    };
    let (acknowledged, ()) = tokio::join!(join_all(write), async {
        let_them_write().await;
        postgres.crash().await.unwrap();
        postgres.restart().await.unwrap();
        let_them_write().await;
        enough.set(true);
    });

    stack.direct = stack.session().await;
    assert_settled(&stack).await;
    let kept = stack.run(sql!("SELECT id FROM note")).await;
    let kept: Vec<(i32,)> = kept.decode().unwrap();
    for id in acknowledged.concat() {
        assert!(kept.contains(&(id,)), "note {id} was lost");
    }
    assert_eq!(balance(&stack, 1).await, 100 + kept.len() as i64);
}
