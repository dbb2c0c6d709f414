//! Nobody else writes an owned table.

use hmhybrid_client::proto::TableMode;
use hmhybrid_tests::{Direct, Stack, call, eventually};

use crate::bank::{
    SCHEMA, TRIGGERS, assert_settled, balance, bank, bank_with, mode, stored_balance,
};

/// A session of a new role that may write the user's tables, and knows nothing of ours.
async fn stranger(stack: &Stack) -> Direct {
    let role = stack
        .direct
        .value("SELECT 'clerk_' || current_database()")
        .await;
    let admin = Direct::connect(&stack.admin_url).await;
    let grant = format!("CREATE ROLE {role} LOGIN; GRANT ALL ON account, note TO {role}");
    admin.run(&grant).await;
    Direct::connect(&stack.url.replace("app@", &format!("{role}@"))).await
}

#[tokio::test]
async fn outside_writes_are_refused_with_the_way_out() {
    let mut stack = bank_with("CREATE VIEW v AS TABLE account")
        .write_through("note")
        .start()
        .await;
    let (stranger, replica) = (
        stranger(&stack).await,
        Direct::connect(&stack.admin_url).await,
    );
    // This turns off ordinary triggers.
    replica.run("SET session_replication_role = replica").await;
    stack.restart().await;
    for (id, session) in [&stack.direct, &stranger, &replica].into_iter().enumerate() {
        for sql in [
            "INSERT INTO account VALUES (9, 'eve', 0)",
            "UPDATE account SET balance = 0",
            "DELETE FROM account",
            "TRUNCATE account",
            "WITH gone AS (DELETE FROM account RETURNING id) TABLE gone",
        ] {
            let error = session.try_run(sql).await.unwrap_err();
            assert_eq!(
                (error.code.as_str(), &*error.table),
                ("55006", "account"),
                "{error}"
            );
            assert!(error.hint.contains("write_through"), "{error}");
        }
        assert_eq!(
            session.value("SELECT sum(balance) FROM account").await,
            "300"
        );
        session
            .run(&format!("INSERT INTO note VALUES ({id})"))
            .await;
    }
    let through_view = stack.direct.try_run("DELETE FROM v").await;
    assert_eq!(through_view.unwrap_err().code.as_str(), "55006");
    eventually("all the notes", async || {
        stack.run(call!("notes")).await.len() == 3
    })
    .await;
}

#[tokio::test]
async fn a_table_is_taken_and_let_go_with_its_statements() {
    let stack = Stack::of(SCHEMA, &[]).lazy_flush().start().await;
    let outside = async || {
        stack
            .direct
            .try_run("UPDATE account SET balance = balance + 10")
            .await
    };
    stack
        .register(&[("balance", "SELECT balance FROM account WHERE id = $1")])
        .await;
    assert_eq!(mode(&stack, "account").await, Some(TableMode::Followed));
    outside().await.unwrap();

    stack
        .register(&[("bump", "UPDATE account SET balance = balance + 1")])
        .await;
    assert_eq!(mode(&stack, "account").await, Some(TableMode::Owned));
    outside().await.unwrap_err();
    assert!(!stack.run(call!("bump")).await.forwarded());

    stack.client.unregister(vec!["bump".into()]).await.unwrap();
    assert_eq!(mode(&stack, "account").await, Some(TableMode::Followed));
    assert_eq!(
        stored_balance(&stack, 1).await,
        111,
        "flushed before others may write"
    );
    outside().await.unwrap();
    eventually("the outside write", async || {
        balance(&stack, 1).await == 121
    })
    .await;

    stack
        .client
        .unregister(vec!["balance".into()])
        .await
        .unwrap();
    assert_eq!(mode(&stack, "account").await, None);
    assert_eq!(stack.direct.value(TRIGGERS).await, "0");
}

#[tokio::test]
async fn taking_a_table_waits_for_an_open_outside_write() {
    let stack = Stack::of(SCHEMA, &[]).start().await;
    let outsider = stack.session().await;
    outsider.run("BEGIN; UPDATE account SET balance = 7").await;
    tokio::join!(stack.register(crate::bank::PATTERNS), async {
        stack.direct.wait_for_blocked_session().await;
        outsider.run("COMMIT").await;
    });
    assert_settled(&stack).await;
    assert_eq!(balance(&stack, 1).await, 7);
}

#[tokio::test]
async fn a_write_made_with_the_triggers_off_is_noticed() {
    let stack = bank().start().await;
    let fix_up = "ALTER TABLE account DISABLE TRIGGER USER; UPDATE account SET balance = 7;
                  ALTER TABLE account ENABLE TRIGGER USER";
    stack.direct.run(fix_up).await;
    eventually("the outside write", async || balance(&stack, 1).await == 7).await;
    assert_settled(&stack).await;
    stack
        .direct
        .try_run("DELETE FROM account")
        .await
        .unwrap_err();
}
