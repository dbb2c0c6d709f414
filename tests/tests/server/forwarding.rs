//! Forwarded SQL takes its place among the writes that go behind, as if there were no cache.

use std::pin::pin;

use futures_util::future::join_all;
use hmhybrid_tests::{Fault, Message, call, sql, stays_pending};

use crate::bank::{assert_settled, balance, bank, bank_with, error_of, stored_balance};

/// Ways to reach `account` without naming it.
const INDIRECT: &str = "
    CREATE VIEW plain AS TABLE account;
    CREATE VIEW nested AS SELECT sum(balance) FROM plain;
    CREATE FUNCTION total() RETURNS numeric STABLE LANGUAGE plpgsql
        AS $$ BEGIN RETURN (SELECT sum(balance) FROM account); END $$;
    CREATE VIEW calling AS SELECT total();
    CREATE DOMAIN the_total AS numeric CHECK (VALUE = total());
    CREATE TABLE snapshot (total numeric DEFAULT total());

    CREATE FUNCTION pay() RETURNS int LANGUAGE sql
        AS 'UPDATE account SET balance = balance + 1 RETURNING 1';
    CREATE VIEW paying AS SELECT pay();
    CREATE PROCEDURE pay_twice() LANGUAGE plpgsql
        AS $$ BEGIN PERFORM pay(); COMMIT; PERFORM pay(); END $$;
    CREATE FUNCTION on_bonus() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM pay(); RETURN NULL; END $$;
    CREATE TABLE bonus (id int PRIMARY KEY);
    CREATE TRIGGER pays AFTER INSERT ON bonus EXECUTE FUNCTION on_bonus();
    CREATE TABLE ruled (id int);
    CREATE RULE pays AS ON INSERT TO ruled DO ALSO UPDATE account SET balance = balance + 1";

#[tokio::test]
async fn forwarded_reads_see_pending_writes() {
    let stack = bank_with(INDIRECT).reference().lazy_flush().start().await;
    stack
        .register(&[("ranks", "SELECT id, sum(balance) OVER () FROM account")])
        .await;
    // PostgreSQL can be built without XML.
    let sql_in_text = match stack.direct.try_run("SELECT xml '<a/>'").await {
        Ok(_) => "SELECT query_to_xml('TABLE nested', true, true, '')",
        Err(_) => {
            "SELECT word FROM ts_stat('SELECT to_tsvector(n::text) FROM nested n') ORDER BY 1"
        }
    };
    for read in [
        sql!("SELECT 301::the_total"),
        call!("ranks"),
        sql!("SELECT balance FROM account WHERE id = $1", 1),
        sql!("/* first */ (TABLE account)"),
        sql!("TABLE nested"),
        sql!("SELECT total()"),
        sql!("SELECT public.\"total\"()"),
        sql!("TABLE calling"),
        sql!("SELECT U&\"t\\006Ftal\"()"),
        sql!(sql_in_text),
        sql!("INSERT INTO snapshot DEFAULT VALUES RETURNING *"),
        sql!("CREATE TABLE copied AS TABLE account"),
        sql!("SELECT * INTO selected FROM account"),
        // Last, as an operator of the user's makes every statement wait for a flush.
        sql!("CREATE FUNCTION plus(int) RETURNS numeric STABLE RETURN $1 + total()"),
        sql!("CREATE OPERATOR @# (RIGHTARG = int, FUNCTION = plus)"),
        sql!("SELECT @# 1"),
    ] {
        stack.memory(call!("deposit", 1, 1)).await;
        stack.forwarded(read).await;
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn a_read_of_other_tables_does_not_wait_for_a_flush() {
    let stack = bank().lazy_flush().start().await;
    stack.run(call!("deposit", 1, 1)).await;
    stack.run(sql!("TABLE note")).await;
    assert_eq!(stored_balance(&stack, 1).await, 100);
    // A write does, or a direct reader would see commits out of order.
    stack.run(sql!("INSERT INTO note VALUES (1)")).await;
    assert_eq!(stored_balance(&stack, 1).await, 101);
}

#[tokio::test]
async fn memory_shows_a_forwarded_write_at_its_reply() {
    let stack = bank_with(INDIRECT).reference().lazy_flush().start().await;
    stack
        .register(&[("award", "INSERT INTO bonus VALUES ($1)")])
        .await;
    for write in [
        sql!("UPDATE account SET balance = balance * 2 RETURNING *"),
        sql!("UPDATE account SET id = 9, owner = 'ida' WHERE id = $1", 3),
        sql!("INSERT INTO account SELECT max(id) + 1, 'cyd', 0 FROM account"),
        sql!("WITH gone AS (DELETE FROM account WHERE id = 2 RETURNING *) TABLE gone"),
        sql!("UPDATE plain SET balance = balance + 1"),
        sql!("SELECT pay()"),
        sql!("TABLE paying"),
        sql!("CALL pay_twice()"),
        sql!("DO $$ BEGIN PERFORM pay(); END $$"),
        sql!("INSERT INTO ruled VALUES (1)"),
        call!("award", 1),
    ] {
        stack.memory(call!("deposit", 1, 1)).await;
        stack.forwarded(write).await;
        stack.memory(call!("accounts")).await;
    }
    stack.fails(call!("open", 20, "ida"), "23505").await;
    // What a failed statement has committed counts too.
    stack
        .fails(
            sql!("DO $$ BEGIN PERFORM pay(); COMMIT; RAISE 'no'; END $$"),
            "P0001",
        )
        .await;
    stack.memory(call!("accounts")).await;
    stack.forwarded(sql!("TRUNCATE account")).await;
    stack.succeeds(call!("accounts")).await;
    stack.succeeds(call!("open", 1, "ada")).await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn a_mixed_transaction_commits_or_fails_whole() {
    let stack = bank().reference().lazy_flush().start().await;
    stack.memory(call!("deposit", 1, 1)).await;
    let mixed = vec![
        call!("deposit", 1, 10),
        call!("jot", 1, "mixed"),
        sql!("UPDATE account SET balance = balance * 2 RETURNING *"),
        call!("balance", 1),
    ];
    for failing in [
        call!("open", 1, "twin"),
        sql!("SELECT 1 / 0"),
        sql!("SELEKT"),
        sql!("TABLE absent"),
    ] {
        stack
            .same([mixed.clone(), vec![failing]].concat())
            .await
            .unwrap_err();
        stack.memory(call!("accounts")).await;
        stack.memory(call!("notes")).await;
    }
    stack.same(mixed).await.unwrap();
    stack.memory(call!("accounts")).await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn a_hot_row_written_both_ways_loses_nothing() {
    const WRITERS: i64 = 8;
    const EACH: i64 = 30;
    let stack = bank().settings(|s| s.connections = 2).start().await;
    let writers = (0..WRITERS).map(async |writer| {
        let mut seen = Vec::new();
        for step in 0..EACH {
            let add = match (writer + step) % 4 {
                0 => {
                    sql!("UPDATE account SET balance = balance + 1 WHERE id = 1 RETURNING balance")
                }
                _ => call!("deposit", 1, 1),
            };
            let (written,): (i64,) = stack.run(add).await.decode().unwrap()[0];
            assert!(balance(&stack, 1).await >= written);
            seen.push(written);
        }
        seen
    });
    let mut seen = join_all(writers).await.concat();
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(101..=100 + WRITERS * EACH));
    assert_settled(&stack).await;
}

#[tokio::test]
async fn a_forwarded_write_pauses_only_the_writes_to_its_tables() {
    let stack = bank().start().await;
    let locker = stack.session().await;
    locker.run("BEGIN; SELECT FROM account FOR UPDATE").await;
    tokio::join!(
        stack.run(sql!("UPDATE account SET balance = balance * 2")),
        async {
            stack.direct.wait_for_blocked_session().await;
            let mut deposit = pin!(stack.run(call!("deposit", 1, 1)));
            stays_pending("a write to the paused table", &mut deposit).await;
            assert_eq!(balance(&stack, 1).await, 100);
            stack.run(call!("jot", 1, "elsewhere")).await;
            locker.run("COMMIT").await;
            assert_eq!(deposit.await.decode(), Ok(vec![(201,)]));
        }
    );
}

#[tokio::test]
async fn a_table_stays_in_memory_when_its_forwarded_write_joins_an_older_round() {
    let stack = bank()
        .write_through("note")
        .proxy()
        .lazy_flush()
        .start()
        .await;
    let loads = "SELECT last_value FROM hmhybrid.layout_id_seq";
    let before = stack.direct.value(loads).await;
    let mut trap = stack
        .proxy()
        .trap(Message::any("REPEATABLE READ"), Fault::Delay);
    stack.direct.run("INSERT INTO note VALUES (1)").await;
    trap.sprung().await;
    stack.run(call!("deposit", 1, 1)).await;
    tokio::join!(
        stack.run(sql!("UPDATE account SET balance = balance * 2")),
        async {
            stack
                .direct
                .wait_for("SELECT balance = 202 FROM account WHERE id = 1")
                .await;
            drop(trap);
        }
    );
    assert_settled(&stack).await;
    assert_eq!(
        stack.direct.value(loads).await,
        before,
        "the table was loaded again"
    );
}

#[tokio::test]
async fn memory_follows_a_commit_whose_outcome_was_unknown() {
    let stack = bank().proxy().start().await;
    let faults = [
        (Fault::CutBefore, 101),
        (Fault::CutAfter, 203),
        (Fault::CutThenDeliver, 407),
    ];
    for (fault, expected) in faults {
        let trap = stack.proxy().trap(Message::FORWARDED_COMMIT, fault);
        let error = error_of(&stack, sql!("UPDATE account SET balance = balance * 2")).await;
        assert_eq!(error.sqlstate(), "08007", "{fault:?}");
        let mut deposit = pin!(stack.run(call!("deposit", 1, 1)));
        if fault == Fault::CutThenDeliver {
            stays_pending("a write to a row in doubt", &mut deposit).await;
        }
        drop(trap);
        assert_eq!(deposit.await.decode(), Ok(vec![(expected,)]), "{fault:?}");
        assert_settled(&stack).await;
    }
}

#[tokio::test]
async fn ddl_through_the_server_holds_from_its_reply() {
    let stack = bank().reference().lazy_flush().start().await;
    for (id, ddl) in (10..).zip([
        "ALTER TABLE account ADD since int NOT NULL DEFAULT 7",
        "ALTER TABLE account ALTER since SET DEFAULT 8",
        "ALTER TABLE account ALTER balance TYPE numeric(9, 2)",
        "ALTER TABLE account ADD CONSTRAINT solvent CHECK (balance >= 0) NOT VALID",
        "ALTER TABLE account DROP CONSTRAINT account_owner_key",
        "ALTER TABLE account DROP since",
    ]) {
        stack.memory(call!("deposit", 2, 1)).await;
        stack.forwarded(sql!(ddl)).await;
        for id in [id, id + 100] {
            let _ = stack.same(vec![call!("open", id, "twin")]).await;
            let _ = stack.same(vec![call!("deposit", id, -1)]).await;
            stack.succeeds(call!("accounts")).await;
            stack.wait_for_memory("open").await;
        }
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn a_statement_follows_its_name_to_another_table() {
    let stack = bank().reference().lazy_flush().start().await;
    for ddl in [
        &["DROP TABLE note"][..],
        &["CREATE TABLE note (id int PRIMARY KEY, body varchar(9))"],
        // The role's own schema comes first in the search path.
        &[
            "CREATE SCHEMA app",
            "CREATE TABLE app.note (id int PRIMARY KEY, body text, n int)",
        ],
    ] {
        let _ = stack.same(vec![call!("jot", 1, "before")]).await;
        stack
            .same(ddl.iter().map(|&ddl| sql!(ddl)).collect())
            .await
            .unwrap();
        if stack.same(vec![call!("notes")]).await.is_ok() {
            stack.wait_for_memory("jot").await;
            stack.memory(call!("jot", 2, "after")).await;
        }
    }
    stack.assert_tables_match().await;
}
