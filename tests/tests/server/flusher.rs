//! Acknowledged writes reach their tables whole, in order and exactly once.

use std::{cell::Cell, pin::pin, time::Duration};

use futures_util::future::join_all;
use hmhybrid_server::limits::{FIRST_BACKLOG_BYTES, FLUSH_STATEMENT_ROWS};
use hmhybrid_tests::{Fault, Message, Stack, call, eventually, in_time, stays_pending};

use crate::bank::{assert_settled, balance, bank, stored_balance};

const JOURNAL_ROWS: &str = "SELECT count(*) FROM hmhybrid.journal";

#[tokio::test]
async fn changes_whose_net_effect_has_no_valid_order() {
    let mut stack = bank().reference().lazy_flush().start().await;
    let rotate = |a, b, c| {
        vec![
            call!("rename", 1, "spare"),
            call!("rename", 3, c),
            call!("rename", 2, b),
            call!("rename", 1, a),
        ]
    };
    for call in rotate("bob", "cyd", "ada") {
        stack.memory(call).await;
    }
    stack.assert_tables_match().await;
    stack.same(rotate("cyd", "ada", "bob")).await.unwrap();
    stack.memory(call!("jot", 1, "beside it")).await;
    stack.kill_and_restart().await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn deletes_and_inserts_of_one_key_coalesce() {
    let stack = bank().reference().lazy_flush().start().await;
    for call in [
        call!("close", 1),
        call!("open", 1, "new"),
        call!("deposit", 1, 5),
        call!("deposit", 2, 5),
        call!("close", 2),
        call!("open", 4, "bob"),
        call!("rename", 3, "ada"),
        call!("open", 5, "cyd"),
        call!("close", 5),
        call!("close", 1),
        call!("open", 1, "cyd"),
    ] {
        stack.memory(call).await;
    }
    assert_eq!(stored_balance(&stack, 2).await, 100);
    stack.assert_tables_match().await;
    assert_eq!(stack.direct.value(JOURNAL_ROWS).await, "0");
}

#[tokio::test]
async fn a_flush_of_more_rows_than_one_statement_takes() {
    let stack = bank().lazy_flush().start().await;
    let rows = 2 * FLUSH_STATEMENT_ROWS + 1;
    let jots = (0..rows).map(|id| call!("jot", id, "x")).collect();
    stack.client.transaction(jots).await.unwrap();
    stack.flush().await;
    assert_eq!(
        stack.direct.value("SELECT count(*) FROM note").await,
        rows.to_string()
    );
}

/// An insert applied twice would be refused, and one that is lost would be missed.
async fn write(stack: &Stack, id: i32) {
    let calls = vec![call!("jot", id, "once"), call!("deposit", 1, 1)];
    in_time("the write", stack.same(calls)).await.unwrap();
}

#[tokio::test]
async fn a_flush_cut_around_its_commit_applies_once() {
    let stack = bank().reference().proxy().lazy_flush().start().await;
    for (id, fault) in (0..).zip([Fault::CutBefore, Fault::CutAfter]) {
        let mut trap = stack.proxy().trap(Message::FLUSH_COMMIT, fault);
        write(&stack, id).await;
        stack.assert_tables_match().await;
        trap.sprung().await;
    }

    // The second try starts while the first has yet to commit, and has more to flush.
    let mut trap = stack
        .proxy()
        .trap(Message::FLUSH_COMMIT, Fault::CutThenDeliver);
    write(&stack, 2).await;
    tokio::join!(stack.flush(), async {
        trap.sprung().await;
        write(&stack, 3).await;
        stack.direct.wait_for_blocked_session().await;
        drop(trap);
    });
    stack.assert_tables_match().await;
    assert_eq!(stack.status().await.flush_error, "");
}

#[tokio::test]
async fn a_server_killed_around_a_flushs_commit_applies_once() {
    let mut stack = bank().reference().proxy().lazy_flush().start().await;
    for (id, fault) in (0..).zip([Fault::CutBefore, Fault::CutAfter, Fault::Delay]) {
        let mut trap = stack.proxy().trap(Message::FLUSH_COMMIT, fault);
        write(&stack, id).await;
        let client = stack.client.clone();
        tokio::spawn(async move { client.flush().await });
        trap.sprung().await;
        stack.kill();
        drop(trap);
        stack.start().await;
        stack.assert_tables_match().await;
    }
}

#[tokio::test]
async fn an_append_whose_reply_is_lost_applies_once() {
    let mut stack = bank().reference().proxy().lazy_flush().start().await;
    for (id, fault) in (0..).zip([Fault::CutBefore, Fault::CutAfter]) {
        let mut trap = stack.proxy().trap(Message::APPEND, fault);
        write(&stack, id).await;
        trap.sprung().await;
    }
    assert_eq!(stack.direct.value(JOURNAL_ROWS).await, "2");
    stack.kill_and_restart().await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn an_append_that_arrives_after_its_flush_is_discarded() {
    let mut stack = bank().reference().proxy().lazy_flush().start().await;
    let trap = stack.proxy().trap(Message::APPEND, Fault::CutThenDeliver);
    write(&stack, 1).await;
    write(&stack, 2).await;
    stack.flush().await;
    drop(trap);
    stack
        .direct
        .wait_for("SELECT count(*) = 1 FROM hmhybrid.journal")
        .await;
    stack.kill_and_restart().await;
    stack.assert_tables_match().await;
    assert_eq!(stack.direct.value(JOURNAL_ROWS).await, "0");
}

#[tokio::test]
async fn a_direct_reader_sees_whole_transactions_in_order() {
    const WRITERS: i32 = 4;
    const STATES_TO_SEE: i32 = 25;
    let often = Duration::from_millis(2);
    let stack = bank().settings(|s| s.flush_interval = often).start().await;
    let enough = Cell::new(false);
    // Each transaction moves 1 from the first account, and adds its writer's next note.
    let write = (0..WRITERS).map(async |writer| {
        for step in (0..).take_while(|_| !enough.get()) {
            let jot = call!("jot", step * WRITERS + writer, "");
            let calls = vec![call!("deposit", 1, -1), jot, call!("deposit", 2, 1)];
            stack.client.transaction(calls).await.unwrap();
        }
    });
    let look = format!(
        "SELECT (SELECT sum(balance) = 300 FROM account),
                (SELECT balance = 100 - (SELECT count(*) FROM note) FROM account WHERE id = 1),
                NOT EXISTS (SELECT id - {WRITERS} FROM note WHERE id >= {WRITERS} EXCEPT SELECT id FROM note),
                (SELECT count(*) FROM note)"
    );
    tokio::join!(join_all(write), async {
        let (mut states, mut last) = (0, None);
        eventually("the tables to move on", async || {
            let mut row = stack.direct.run(&look).await.rows.remove(0);
            let notes = row.pop();
            assert_eq!(row, vec![Some("t".to_owned()); 3]);
            states += i32::from(notes != last);
            last = notes;
            states > STATES_TO_SEE
        })
        .await;
        enough.set(true);
    });
    assert_settled(&stack).await;
}

#[tokio::test]
async fn a_flush_that_waits_for_a_lock_holds_up_neither_appends_nor_the_lease() {
    let stack = bank()
        .settings(|s| s.lease = Duration::from_secs(6))
        .start()
        .await;
    let locker = stack.session().await;
    locker.run("BEGIN; LOCK account").await;
    stack.run(call!("deposit", 1, 1)).await;
    stack.direct.wait_for_blocked_session().await;

    let expiry = stack
        .direct
        .value("SELECT expires_at FROM hmhybrid.lease")
        .await;
    stack
        .direct
        .wait_for(&format!(
            "SELECT expires_at > '{expiry}' FROM hmhybrid.lease"
        ))
        .await;
    stack.run(call!("deposit", 1, 1)).await;
    assert_eq!(balance(&stack, 1).await, 102);
    let status = stack.status().await;
    assert_eq!((status.flushed, status.durable), (0, 2));
    assert!(status.flush_lag_ms > 0);

    locker.run("COMMIT").await;
    stack
        .direct
        .wait_for("SELECT balance = 102 FROM account WHERE id = 1")
        .await;
}

#[tokio::test]
async fn writers_wait_at_the_backlogs_ceiling_and_then_go_on() {
    const BODY_BYTES: usize = 100_000;
    let stack = bank().start().await;
    let locker = stack.session().await;
    locker.run("BEGIN; LOCK note").await;
    let body = "x".repeat(BODY_BYTES);
    let fitting = FIRST_BACKLOG_BYTES.div_ceil(BODY_BYTES);
    for id in 0..fitting {
        stack.run(call!("jot", id, &body)).await;
    }
    let mut one_more = pin!(stack.run(call!("jot", fitting, &body)));
    stays_pending("a write beyond the ceiling", &mut one_more).await;
    assert_eq!(stack.status().await.committed, fitting as u64);
    assert_eq!(balance(&stack, 1).await, 100, "reads go on");

    locker.run("COMMIT").await;
    one_more.await;
    assert_settled(&stack).await;
    assert_eq!(stack.status().await.backlog_bytes, 0);
}

/// Does what a dump and its restore do, which would need binaries that a container keeps to itself:
/// the table gets another OID, and its columns other numbers.
#[tokio::test]
async fn a_pending_journal_is_applied_in_a_restored_copy() {
    let schema = "CREATE TABLE t (gone int, id int PRIMARY KEY, a text, b text);
                  ALTER TABLE t DROP gone";
    let patterns = [("add", "INSERT INTO t VALUES ($1, 'a', 'b')")];
    let mut original = Stack::of(schema, &patterns).lazy_flush().start().await;
    original.run(call!("add", 1)).await;
    original.kill();

    let mut copy = Stack::of("CREATE TABLE t (id int PRIMARY KEY, a text, b text)", &[])
        .start()
        .await;
    copy.stop().await;
    for table in ["hmhybrid.journal", "hmhybrid.layout"] {
        let rows = original
            .direct
            .value(&format!("SELECT json_agg(t) FROM {table} t"))
            .await;
        let restore = format!(
            "INSERT INTO {table} OVERRIDING SYSTEM VALUE
             SELECT * FROM json_populate_recordset(NULL::{table}, $json${rows}$json$)"
        );
        copy.direct.run(&restore).await;
    }
    let released = hmhybrid_server::release(&copy.url).await.unwrap();
    assert_eq!(released.transactions, 1);
    assert_eq!(copy.direct.value("SELECT t::text FROM t").await, "(1,a,b)");
}
