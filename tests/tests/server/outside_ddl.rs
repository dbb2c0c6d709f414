//! DDL from outside while writes are pending: they follow it, or stay on record.

use hmhybrid_client::proto::Refusal;
use hmhybrid_server::RefusedAction;
use hmhybrid_tests::{Call, Stack, call, eventually, sql};

use crate::bank::{assert_settled, balance, bank, error_of, stored_balance};

const TOO_POOR: &str = "ALTER TABLE account ADD CONSTRAINT solvent CHECK (balance >= 0)";

/// Commits `ddl` after the transactions are acknowledged, while their flush waits for the table.
async fn overtake(stack: &Stack, transactions: Vec<Vec<Call>>, ddl: &str) {
    let outsider = stack.session().await;
    outsider.run("BEGIN; LOCK account").await;
    for calls in transactions {
        assert!(!stack.client.transaction(calls).await.unwrap()[0].forwarded());
    }
    stack.direct.wait_for_blocked_session().await;
    outsider.run(&format!("{ddl}; COMMIT")).await;
}

async fn refusal(stack: &Stack, transactions: u64) -> Refusal {
    let refused = async || stack.status().await.refused.unwrap_or_default();
    eventually("the refusal", async || {
        refused().await.transactions == transactions
    })
    .await;
    refused().await
}

#[tokio::test]
async fn pending_writes_end_up_as_if_they_had_come_first() {
    for ddl in [
        "ALTER TABLE account ADD since int NOT NULL DEFAULT 7",
        "ALTER TABLE account DROP owner",
        "ALTER TABLE account DROP owner, ADD owner text",
        "ALTER TABLE account ALTER balance TYPE numeric(9, 2), ALTER id TYPE bigint",
        "ALTER TABLE account RENAME id TO x; ALTER TABLE account RENAME balance TO id;
         ALTER TABLE account RENAME x TO balance",
        "ALTER TABLE account RENAME TO ledger; CREATE TABLE account (LIKE ledger INCLUDING ALL)",
        "CREATE SCHEMA attic; ALTER TABLE account SET SCHEMA attic",
    ] {
        println!("{ddl}");
        let stack = bank().reference().start().await;
        let calls = vec![
            call!("open", 4, "dee"),
            call!("deposit", 1, 5),
            call!("rename", 2, "bo"),
            call!("close", 3),
        ];
        stack.oracle().await.apply(&calls).await;
        stack.reference().run(ddl).await;
        overtake(&stack, vec![calls], ddl).await;
        stack.assert_tables_match().await;

        // The server learns of outside DDL a moment later.
        let expected = stack.reference().try_run("TABLE account").await.ok();
        let expected = expected.map(|rows| {
            let columns = rows.columns.iter().map(|c| (c.name.clone(), c.type_oid));
            (Vec::from_iter(columns), rows.rows.len())
        });
        eventually("the new definition", async || {
            let found = stack.client.call(call!("accounts").with_columns()).await;
            let found = found.ok().map(|rows| {
                let columns = rows.columns().iter().map(|c| (c.name.clone(), c.type_oid));
                (Vec::from_iter(columns), rows.len())
            });
            found == expected
        })
        .await;
        let _ = stack
            .same(vec![call!("deposit", 1, 1), call!("accounts")])
            .await;
        stack.assert_tables_match().await;
    }
}

#[tokio::test]
async fn refused_writes_stay_on_record_until_postgres_takes_them() {
    let mut stack = bank().start().await;
    let transactions = vec![
        vec![call!("deposit", 2, 1)],
        vec![call!("deposit", 1, -500)],
        vec![call!("jot", 1, "unrelated")],
        vec![call!("deposit", 3, 1)],
    ];
    overtake(&stack, transactions, TOO_POOR).await;
    let refused = refusal(&stack, 2).await;
    assert_eq!(refused.tables, ["account"]);
    assert!(refused.cause.contains("solvent"), "{refused:?}");

    for round in 0..2 {
        assert_eq!(stack.client.flush().await.unwrap_err().sqlstate(), "55000");
        assert_eq!(
            stored_balance(&stack, 2).await,
            101,
            "what came before is applied"
        );
        assert_eq!(
            stored_balance(&stack, 3).await,
            100,
            "what came after waits"
        );
        // The table lacks acknowledged writes, so no answer may be taken from it.
        assert_eq!(
            error_of(&stack, sql!("TABLE account")).await.sqlstate(),
            "55000"
        );
        let outside = stack.direct.try_run("DELETE FROM account").await;
        assert_eq!(outside.unwrap_err().code.as_str(), "55006");

        stack.run(call!("jot", 10 + round, "behind")).await;
        stack
            .run(sql!("INSERT INTO note VALUES ($1)", 20 + round))
            .await;
        assert_eq!(
            stack.direct.value("SELECT count(*) FROM note").await,
            (3 + 2 * round).to_string()
        );

        if round == 0 {
            stack.kill_and_restart().await;
        } else {
            let stopped = stack.take_server().stop().await.unwrap_err();
            assert!(stopped.detail.contains("solvent"), "{stopped}");
            stack.start().await;
        }
        assert_eq!(refusal(&stack, 2).await, refused);
        assert_eq!(
            error_of(&stack, call!("balance", 1)).await.sqlstate(),
            "55000"
        );
    }

    stack
        .direct
        .run("ALTER TABLE account DROP CONSTRAINT solvent")
        .await;
    refusal(&stack, 0).await;
    assert_settled(&stack).await;
    assert_eq!(
        (balance(&stack, 1).await, balance(&stack, 3).await),
        (-400, 101)
    );
    stack.stop().await;
}

#[tokio::test]
async fn a_refused_transaction_is_held_whole_with_all_that_follows_it() {
    let stack = bank().start().await;
    let transactions = vec![
        vec![call!("jot", 1, "with it"), call!("deposit", 1, -500)],
        vec![call!("jot", 2, "after it")],
    ];
    overtake(&stack, transactions, TOO_POOR).await;
    assert_eq!(refusal(&stack, 2).await.tables.len(), 2);
    assert_eq!(stack.direct.value("SELECT count(*) FROM note").await, "0");

    stack
        .direct
        .run("ALTER TABLE account DROP CONSTRAINT solvent")
        .await;
    refusal(&stack, 0).await;
    assert_eq!(stack.run(call!("notes")).await.len(), 2);
}

#[tokio::test]
async fn writes_to_a_dropped_table_stay_on_record_until_the_user_gives_them_up() {
    let stack = bank().start().await;
    overtake(
        &stack,
        vec![vec![call!("deposit", 1, 1)]],
        "DROP TABLE account",
    )
    .await;
    let refused = refusal(&stack, 1).await;
    assert!(
        refused.cause.contains("account no longer exists"),
        "{refused:?}"
    );
    stack.run(call!("jot", 1, "unrelated")).await;
    stack.direct.wait_for("SELECT count(*) = 1 FROM note").await;

    // A drop cannot be undone, so there has to be another way out.
    let error = stack.client.flush().await.unwrap_err();
    assert!(error.hint().contains("discards"), "{error}");
    let discarded = hmhybrid_server::refused(&stack.settings, RefusedAction::DiscardAll).await;
    assert_eq!(discarded.unwrap().removed, 1);
    refusal(&stack, 0).await;
    stack.flush().await;
}
