//! Anyone may write a followed table, and memory shows each transaction whole.

use std::cell::Cell;

use hmhybrid_client::proto::TableMode;
use hmhybrid_tests::{Fault, Message, Setup, Stack, call, eventually, in_time, sql};

use crate::bank::{SCHEMA, assert_settled, balance, bank, bank_with, mode};

/// SQL that uses up the allowance, as a million changes would.
fn spend_all_but(keys: u32) -> String {
    format!("setval('hmhybrid.captured', last_value - {keys}) FROM hmhybrid.capture_limit")
}

fn followed(setup: Setup) -> Setup {
    setup.write_through("account").write_through("note")
}

async fn wait_for_notes(stack: &Stack, count: usize) {
    eventually("the notes", async || {
        stack.run(call!("notes")).await.len() == count
    })
    .await;
}

#[tokio::test]
async fn outside_writes_of_every_kind_reach_memory() {
    let stack = followed(bank()).start().await;
    assert_eq!(mode(&stack, "account").await, Some(TableMode::Followed));
    for (step, write) in (1..).zip([
        "INSERT INTO account VALUES (4, 'dee', 5)",
        "UPDATE account SET id = id + 10, balance = 5 WHERE id < 3",
        "UPDATE account SET owner = NULL WHERE id = 3; UPDATE account SET owner = 'cyd' WHERE id = 4;
         UPDATE account SET owner = 'dee' WHERE id = 3",
        "INSERT INTO account VALUES (4, 'x', 0), (5, 'y', 5) ON CONFLICT (id) DO UPDATE SET balance = 6",
        "BEGIN; DELETE FROM account; ROLLBACK; DELETE FROM account WHERE id = 11",
        "TRUNCATE account; INSERT INTO account VALUES (1, 'ada', 5)",
    ]) {
        stack.direct.run(&format!("{write}; INSERT INTO note VALUES ({step})")).await;
        wait_for_notes(&stack, step).await;
        assert_settled(&stack).await;
        stack.assert_memory_matches_tables(vec![call!("holding", 5), call!("holding", 100)]).await;
    }
    stack
        .direct
        .wait_for("SELECT count(*) = 0 FROM hmhybrid.change")
        .await;
}

#[tokio::test]
async fn memory_never_shows_part_of_an_outside_transaction() {
    const STATES_TO_SEE: usize = 15;
    let stack = followed(bank()).start().await;
    let (outsider, enough) = (stack.session().await, Cell::new(false));
    let write = async {
        for id in (0..).take_while(|_| !enough.get()) {
            let transfer = format!(
                "UPDATE account SET balance = balance - 1 WHERE id = 1; INSERT INTO note VALUES ({id});
                 UPDATE account SET balance = balance + 1 WHERE id = 2"
            );
            outsider.run(&transfer).await;
        }
    };
    tokio::join!(write, async {
        let mut states = std::collections::BTreeSet::new();
        eventually("memory to move on", async || {
            let reads = vec![call!("balance", 1), call!("balance", 2), call!("notes")];
            let answers = stack.client.transaction(reads).await.unwrap();
            // PostgreSQL gives each statement a snapshot of its own.
            if !answers[0].forwarded() {
                let moved = answers[2].len() as i64;
                assert_eq!(answers[0].decode(), Ok(vec![(100 - moved,)]));
                assert_eq!(answers[1].decode(), Ok(vec![(100 + moved,)]));
                states.insert(moved);
            }
            states.len() > STATES_TO_SEE
        })
        .await;
        enough.set(true);
    });
}

#[tokio::test]
async fn a_change_that_commits_late_is_not_passed_over() {
    let stack = followed(bank()).start().await;
    let slow = stack.session().await;
    slow.run("BEGIN; INSERT INTO note VALUES (1)").await;
    stack.direct.run("INSERT INTO note VALUES (2)").await;
    wait_for_notes(&stack, 1).await;
    slow.run("COMMIT").await;
    wait_for_notes(&stack, 2).await;
}

#[tokio::test]
async fn a_write_through_the_server_is_in_the_table_and_in_memory_at_its_reply() {
    let stack = followed(bank()).reference().lazy_flush().start().await;
    for _ in 0..10 {
        stack.forwarded(call!("deposit", 1, 1)).await;
        stack.memory(call!("balance", 1)).await;
    }
    assert_eq!(
        stack.direct.tables().await,
        stack.reference().tables().await
    );
}

#[tokio::test]
async fn changes_are_not_lost_with_the_connection_that_collects_them() {
    let stack = followed(bank()).proxy().start().await;
    let commit = Message::commit_after("DELETE FROM hmhybrid.change WHERE layout = ANY");
    for (id, fault) in (1..).zip([Fault::CutBefore, Fault::CutAfter]) {
        let mut trap = stack.proxy().trap(commit, fault);
        stack.run(call!("jot", id, "")).await;
        assert_eq!(stack.run(call!("notes")).await.len(), id);
        trap.sprung().await;
        assert_settled(&stack).await;
    }
}

#[tokio::test]
async fn captured_keys_stop_piling_up_while_the_server_is_down() {
    let mut stack = followed(bank()).start().await;
    stack.kill();
    stack
        .direct
        .run(&format!("SELECT {}", spend_all_but(10)))
        .await;
    for id in 0..20 {
        let insert = format!("INSERT INTO note VALUES ({id}), (100 + {id})");
        stack.direct.run(&insert).await;
    }
    assert_eq!(
        stack
            .direct
            .value("SELECT count(*) FROM hmhybrid.change")
            .await,
        "10"
    );
    stack.start().await;
    assert_settled(&stack).await;
    assert_eq!(
        stack
            .direct
            .value("SELECT count(*) FROM hmhybrid.change")
            .await,
        "0"
    );
}

/// The server raises the allowance while the statement, which read the old one, is running.
#[tokio::test]
async fn one_statement_that_outruns_the_allowance_is_not_missed() {
    // Fires just ahead of the capture trigger, as triggers go by name.
    let spender = format!(
        "CREATE FUNCTION spend() RETURNS trigger LANGUAGE plpgsql
         AS $$ BEGIN PERFORM {}; RETURN NULL; END $$;
         CREATE TRIGGER a_spend AFTER UPDATE ON account EXECUTE FUNCTION spend();
         INSERT INTO account SELECT generate_series(4, 40000), NULL, 100",
        spend_all_but(35_000)
    );
    let stack = followed(bank_with(&spender)).start().await;
    stack
        .direct
        .run("UPDATE account SET balance = 0; INSERT INTO note VALUES (1)")
        .await;
    wait_for_notes(&stack, 1).await;
    assert_eq!(stack.run(call!("holding", 100)).await.len(), 0);
}

#[tokio::test]
async fn changes_that_go_uncaptured_during_a_load_are_not_missed() {
    let stack = Stack::of(SCHEMA, &[("notes", "SELECT * FROM note")])
        .proxy()
        .start()
        .await;
    let loaded = Message::commit_after("FROM ONLY public.account) TO STDOUT");
    let mut trap = stack.proxy().trap(loaded, Fault::Delay);
    let read = [("balance", "SELECT balance FROM account WHERE id = $1")];
    tokio::join!(stack.register(&read), async {
        trap.sprung().await;
        // The server may renew the allowance between the two, so they are tried until it has not.
        let overrun = format!(
            "DELETE FROM hmhybrid.change; SELECT {}; UPDATE account SET balance = 7;
             SELECT count(*) = 0 FROM hmhybrid.change",
            spend_all_but(0)
        );
        stack.direct.wait_for(&overrun).await;
        // Ends with a round of following, by which time the overrun has been noticed.
        stack.run(sql!("DO $$ BEGIN END $$")).await;
        drop(trap);
    });
    stack.wait_for_memory("balance").await;
    assert_eq!(balance(&stack, 1).await, 7);
}

#[tokio::test]
async fn a_rewrite_during_a_round_loses_no_row() {
    let stack = followed(bank()).proxy().start().await;
    let by_key = Message::any("FROM ONLY public.account WHERE");
    let mut trap = stack.proxy().trap(by_key, Fault::Delay);
    let direct = &stack.direct;
    direct
        .run("UPDATE account SET balance = 1 WHERE id = 1")
        .await;
    trap.sprung().await;
    direct
        .run("ALTER TABLE account ALTER balance TYPE int")
        .await;
    drop(trap);
    // With no pause, since the wrong rows would last only until the schema is next checked.
    let watch = async {
        loop {
            let rows = stack.run(call!("accounts")).await;
            let rows: Vec<(i32, String, i64)> = rows.decode().unwrap();
            assert_eq!(rows.len(), 3, "{rows:?}");
            if rows.contains(&(1, "ada".into(), 1)) {
                return;
            }
        }
    };
    in_time("the change", watch).await;
}
