//! The connections that carry forwarded SQL: shared by all, and clean for each.

use hmhybrid_client::proto::{ExecuteRequest, cache_client::CacheClient};
use hmhybrid_tests::{Stack, call, sql};

use crate::bank::{assert_settled, balance, bank, bank_with, error_of};

const SLEEPERS: &str = "SELECT count(*) FROM pg_stat_activity
                        WHERE datname = current_database() AND wait_event = 'PgSleep'";

#[tokio::test]
async fn session_state_never_reaches_the_next_call() {
    let schema = "
        CREATE SEQUENCE numbers;
        CREATE FUNCTION meddle() RETURNS text LANGUAGE sql AS $$ SELECT set_config('work_mem', '77kB', false) $$;
        CREATE VIEW meddling AS SELECT set_config('work_mem', '77kB', false)";
    let stack = bank_with(schema)
        .settings(|s| s.connections = 1)
        .start()
        .await;
    let state = "SELECT concat_ws('|', current_setting('work_mem'), current_setting('search_path'),
        current_setting('TimeZone'), nullif(current_setting('hmhybrid.writer', true), ''),
        to_regclass('scrap'), (SELECT count(*) FROM pg_listening_channels()),
        (SELECT count(*) FROM pg_cursors WHERE name <> ''), (SELECT count(*) FROM pg_prepared_statements),
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))";
    let fresh = stack.run(sql!(state)).await;
    for meddling in [
        "SET search_path = pg_catalog",
        "SET TimeZone = 'Asia/Tokyo'",
        "SELECT set_config('work_mem', '77kB', false)",
        "SELECT meddle()",
        "TABLE meddling",
        "CREATE TEMP TABLE scrap ()",
        "SELECT 1 INTO TEMP scrap",
        "PREPARE kept AS SELECT 1",
        "DECLARE kept CURSOR WITH HOLD FOR SELECT 1",
        "LISTEN news",
        "SELECT pg_advisory_lock(1)",
        "UPDATE account SET balance = 1",
    ] {
        stack.run(sql!(meddling)).await;
        assert_eq!(stack.run(sql!(state)).await, fresh, "after {meddling}");
        // A lock and a prepared statement outlive a rollback.
        let doomed = vec![
            sql!(meddling),
            sql!("SELECT 1 / (count(*) - 1) FROM (VALUES (1)) v"),
        ];
        stack.client.transaction(doomed).await.unwrap_err();
        assert_eq!(
            stack.run(sql!(state)).await,
            fresh,
            "after {meddling} failed"
        );
    }
    stack.run(sql!("SELECT nextval('numbers')")).await;
    assert_eq!(
        error_of(&stack, sql!("SELECT lastval()")).await.sqlstate(),
        "55000"
    );
}

#[tokio::test]
async fn settings_and_savepoints_hold_within_their_transaction() {
    let stack = bank().reference().start().await;
    let calls = vec![
        sql!("SET LOCAL TimeZone = 'Asia/Tokyo'"),
        sql!("SELECT timestamptz 'epoch'"),
        call!("deposit", 1, 1),
    ];
    stack.same(calls).await.unwrap();
    let calls = vec![
        sql!("SAVEPOINT s"),
        call!("close", 1),
        sql!("ROLLBACK TO s"),
        call!("close", 2),
    ];
    stack.client.transaction(calls).await.unwrap();
    stack
        .reference()
        .run("DELETE FROM account WHERE id = 2")
        .await;
    stack.memory(call!("accounts")).await;
}

#[tokio::test]
async fn what_cannot_be_a_call_is_refused() {
    let stack = bank().settings(|s| s.connections = 1).start().await;
    for (text, sqlstate) in [
        ("BEGIN", "0A000"),
        ("/* hidden */ commit", "0A000"),
        ("; END", "0A000"),
        ("PREPARE TRANSACTION 'x'", "0A000"),
        ("COPY account FROM STDIN", "0A000"),
        ("COPY account TO STDOUT", "0A000"),
        ("SELECT 1; COMMIT", "42601"),
        ("SELECT '\0'", "22021"),
    ] {
        let calls = vec![call!("deposit", 1, 1), sql!(text)];
        let error = stack.client.transaction(calls).await.unwrap_err();
        assert_eq!(error.sqlstate(), sqlstate, "{text}: {error}");
    }
    assert!(stack.run(sql!("-- nothing")).await.is_empty());
    assert_eq!(balance(&stack, 1).await, 100);
    assert_settled(&stack).await;
}

#[tokio::test]
async fn statements_that_refuse_a_transaction_block_run() {
    let stack = bank().reference().lazy_flush().start().await;
    for utility in [
        "VACUUM ANALYZE account",
        "CREATE INDEX CONCURRENTLY ON account (balance)",
        "VACUUM FULL account",
    ] {
        stack.memory(call!("deposit", 1, 1)).await;
        stack.forwarded(sql!(utility)).await;
        stack.wait_for_memory("deposit").await;
    }
    stack
        .same(vec![call!("deposit", 1, 1), sql!("VACUUM")])
        .await
        .unwrap_err();
    stack.assert_tables_match().await;
}

async fn wait_for_sleepers(stack: &Stack, count: u32) {
    stack
        .direct
        .wait_for(&format!("SELECT ({SLEEPERS}) = {count}"))
        .await;
}

#[tokio::test]
async fn a_client_that_goes_away_takes_its_statement_along() {
    let stack = bank().settings(|s| s.connections = 1).start().await;
    let address = format!("http://{}", stack.settings.grpc_listen);
    let mut rpc = CacheClient::connect(address).await.unwrap();
    let sleep = sql!("SELECT pg_sleep(600)");
    for calls in [
        vec![sleep.clone()],
        vec![sql!("DELETE FROM account"), sleep],
        vec![sql!(
            "DO $$ BEGIN DELETE FROM account; PERFORM pg_sleep(600); END $$"
        )],
    ] {
        let calls = calls.into_iter().map(Into::into).collect();
        tokio::select! {
            ended = rpc.execute(ExecuteRequest { calls, ..Default::default() }) => panic!("{ended:?}"),
            () = wait_for_sleepers(&stack, 1) => {}
        }
        wait_for_sleepers(&stack, 0).await;
        assert_eq!(stack.run(call!("deposit", 1, 1)).await.affected(), 1);
        assert_eq!(stack.run(sql!("TABLE account")).await.len(), 3);
    }
    assert_settled(&stack).await;
}

#[tokio::test]
async fn the_server_gets_over_losing_every_connection() {
    let stack = bank().write_through("note").reference().start().await;
    stack.forwarded(sql!("SELECT 1")).await;
    stack.memory(call!("deposit", 1, 1)).await;
    let evict = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
                 WHERE datname = current_database() AND usename = user AND pid <> pg_backend_pid()";
    stack.direct.run(evict).await;
    stack.memory(call!("deposit", 1, 1)).await;
    stack
        .register(&[("owners", "SELECT id FROM account WHERE owner = $1")])
        .await;
    stack.forwarded(call!("jot", 1, "")).await;
    stack.succeeds(call!("notes")).await;
    stack
        .forwarded(sql!("UPDATE account SET balance = balance * 2"))
        .await;
    stack.succeeds(call!("accounts")).await;
    stack.assert_tables_match().await;
}
