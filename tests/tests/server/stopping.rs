//! A clean stop leaves the tables complete and free of our triggers, whenever it comes.

use std::pin::pin;

use hmhybrid_server::{release, uninstall};
use hmhybrid_tests::{Fault, Message, Server, Stack, Trap, call, eventually, sql, stays_pending};

use crate::bank::{TRIGGERS, bank, error_of, stored_balance};

#[tokio::test]
async fn a_stop_drains_the_journal_and_lifts_the_triggers() {
    let mut stack = bank().write_through("note").lazy_flush().start().await;
    stack.run(call!("deposit", 1, 1)).await;
    stack.stop().await;
    assert_eq!(stored_balance(&stack, 1).await, 101);
    assert_eq!(stack.direct.value(TRIGGERS).await, "0");
    let free = "SELECT expires_at <= now() FROM hmhybrid.lease";
    assert_eq!(stack.direct.value(free).await, "t");

    stack.direct.run("DELETE FROM account WHERE id = 2").await;
    stack.start().await;
    assert_eq!(stack.run(call!("accounts")).await.len(), 2);
}

#[tokio::test]
async fn a_stop_lets_a_forwarded_write_end_and_takes_no_new_call() {
    let mut stack = bank().start().await;
    let (server, locker) = (stack.take_server(), stack.session().await);
    locker.run("BEGIN; SELECT FROM account FOR UPDATE").await;
    tokio::join!(stack.run(sql!("UPDATE account SET balance = 0")), async {
        stack.direct.wait_for_blocked_session().await;
        let mut stop = pin!(server.stop());
        stays_pending("the stop", &mut stop).await;
        eventually("the stop to begin", async || !stack.status().await.ready).await;
        assert_eq!(
            error_of(&stack, call!("jot", 1, "")).await.sqlstate(),
            "57P03"
        );
        locker.run("COMMIT").await;
        stop.await.unwrap();
    });
    assert_eq!(stored_balance(&stack, 1).await, 0);
}

/// Stops a server whose trapped session has locked a table. Left open, that session would keep
/// the server from lifting its own triggers.
async fn stop_in_mid_transaction(stack: &Stack, server: Server, mut trap: Trap) {
    trap.sprung().await;
    // PostgreSQL would end such a session in the end, and so hide the fault.
    let stuck = "SELECT count(*) > 0 FROM pg_stat_activity
                 WHERE datname = current_database() AND state = 'idle in transaction'
                   AND state_change < now() - interval '20 s'";
    let release = async {
        stack.direct.wait_for_blocked_session().await;
        drop(trap);
        stack.direct.wait_for(stuck).await;
    };
    let watcher = stack.session().await;
    tokio::select! {
        stopped = server.stop() => stopped.unwrap(),
        () = release => panic!("the server waits for a lock of its own"),
    }
    assert_eq!(watcher.value(TRIGGERS).await, "0");
}

#[tokio::test]
async fn a_stop_in_the_middle_of_a_load() {
    let mut stack = bank().proxy().start().await;
    stack.stop().await;
    let after_copy = Message {
        sql: "pg_class",
        after: "COPY (",
    };
    let trap = stack.proxy().trap(after_copy, Fault::Delay);
    stop_in_mid_transaction(&stack, Server::spawn(stack.settings.clone()), trap).await;
}

#[tokio::test]
async fn a_stop_in_the_middle_of_following() {
    let mut stack = bank().write_through("note").proxy().start().await;
    let fetch = Message::any("FROM ONLY public.note WHERE");
    let trap = stack.proxy().trap(fetch, Fault::Delay);
    stack.direct.run("INSERT INTO note VALUES (1)").await;
    let server = stack.take_server();
    stop_in_mid_transaction(&stack, server, trap).await;
}

#[tokio::test]
async fn after_a_crash_the_guard_stands_until_the_tables_are_released() {
    let mut stack = bank().lazy_flush().start().await;
    stack.run(call!("deposit", 1, 1)).await;
    stack.kill();
    let outside = stack.direct.try_run("DELETE FROM account").await;
    assert_eq!(outside.unwrap_err().code.as_str(), "55006");

    stack
        .direct
        .run("UPDATE hmhybrid.lease SET expires_at = 'epoch'")
        .await;
    let released = release(&stack.url).await.unwrap();
    assert_eq!(released.transactions, 1);
    assert_eq!(released.tables, ["account", "note"]);
    assert_eq!(stored_balance(&stack, 1).await, 101);
    assert_eq!(stack.direct.value(TRIGGERS).await, "0");

    uninstall(&stack.url).await.unwrap();
    assert_eq!(
        stack
            .direct
            .value("SELECT to_regnamespace('hmhybrid')")
            .await,
        "NULL"
    );
}
