//! Register, Unregister and List.

use hmhybrid_client::proto::{Index, Route, TableMode};
use hmhybrid_tests::{Direct, Server, Stack, call, patterns, sql};

use crate::bank::{SCHEMA, TRIGGERS, bank, error_of, mode};

const OWNER: (&str, &str) = ("find", "SELECT owner FROM account WHERE id = $1");
const BALANCE: (&str, &str) = ("find", "SELECT balance FROM account WHERE id = $1");

async fn names(stack: &Stack) -> Vec<String> {
    let all = stack.client.list().await.unwrap();
    all.into_iter().map(|statement| statement.name).collect()
}

async fn indexes(stack: &Stack) -> Vec<Index> {
    stack.status().await.tables.remove(0).indexes
}

#[tokio::test]
async fn register_answers_with_types_indexes_and_route() {
    let stack = Stack::of(SCHEMA, &[]).start().await;
    let answers = stack
        .register(&[
            ("a", "SELECT id, owner AS who FROM account WHERE balance = $1 AND id <> 2 AND owner IS NOT NULL"),
            ("b", "DELETE FROM account WHERE owner IS NOT NULL AND $1 = balance AND id <> 2"),
            ("c", "SELECT balance FROM account WHERE owner = $1"),
            ("d", "SELECT rank() OVER (ORDER BY balance) FROM account WHERE id > $1"),
        ])
        .await;
    let [a, b, c, d] = &answers[..] else {
        panic!("{answers:?}")
    };
    assert_eq!(a.parameter_types, ["bigint"]);
    let columns = a
        .columns
        .iter()
        .map(|c| (&*c.name, c.type_oid, &*c.type_name));
    assert_eq!(
        Vec::from_iter(columns),
        [("id", 23, "integer"), ("who", 25, "text")]
    );
    assert_eq!(
        (a.route(), &*a.reason, a.from_file),
        (Route::Memory, "", false)
    );
    let derived = Index {
        table: "public.account".into(),
        key: vec!["balance".into()],
        condition: "id <> 2 AND owner IS NOT NULL".into(),
        unique: false,
        ..Index::default()
    };
    assert_eq!(a.indexes, [derived]);
    assert_eq!((b.route(), b.columns.len()), (Route::Memory, 0));
    assert!(c.indexes[0].unique);
    assert_eq!(
        (d.route(), &*d.parameter_types[0]),
        (Route::Forwarded, "integer")
    );
    assert_ne!(d.reason, "");
    assert_eq!(stack.client.list().await.unwrap(), answers);

    // The two unique keys, and one that the first two statements share.
    assert_eq!(indexes(&stack).await.len(), 3);
    stack.client.unregister(vec!["a".into()]).await.unwrap();
    assert_eq!(stack.run(call!("b", 100)).await.affected(), 2);
    stack.client.unregister(vec!["b".into()]).await.unwrap();
    assert_eq!(indexes(&stack).await.len(), 2);
}

#[tokio::test]
async fn one_bad_pattern_fails_them_all() {
    let mut stack = Stack::of(SCHEMA, &[]).start().await;
    Direct::connect(&stack.admin_url)
        .await
        .run("CREATE TABLE secret (id int PRIMARY KEY)")
        .await;
    for (bad, sqlstate) in [
        (("bad", "SELEKT 1"), "42601"),
        (("bad", "SELECT 1; SELECT 2"), "42601"),
        (("bad", "TABLE absent"), "42P01"),
        (("bad", "SELECT absent FROM account"), "42703"),
        (("bad", "SELECT id FROM account WHERE id = $2"), "42P18"),
        (("bad", "SELECT id FROM secret"), "42501"),
        (("bad", "COMMIT"), "0A000"),
        (("bad", "-- nothing"), "22023"),
        (("", "SELECT 1"), "22023"),
        (BALANCE, "42P05"),
    ] {
        let mut both = patterns(&[OWNER, bad]);
        both[1].origin = "queries.sql:12".into();
        let error = stack.client.register(both, true).await.unwrap_err();
        assert_eq!(error.sqlstate(), sqlstate, "{error}");
        assert!(error.message().starts_with("queries.sql:12"), "{error}");
        assert_ne!(error.hint(), "", "{error}");
    }
    assert_eq!(error_of(&stack, call!("find", 1)).await.sqlstate(), "26000");
    assert_eq!(stack.direct.value(TRIGGERS).await, "0");
    stack.restart().await;
    assert!(names(&stack).await.is_empty());
}

#[tokio::test]
async fn a_name_gets_other_sql_only_on_request_and_keeps_it_across_restarts() {
    let mut stack = Stack::of(SCHEMA, &[]).start().await;
    stack.register(&[OWNER, ("other", "SELECT 1")]).await;
    stack.register(&[OWNER]).await;
    let refused = stack.client.register(patterns(&[BALANCE]), false).await;
    assert_eq!(refused.unwrap_err().sqlstate(), "42P05");
    assert_eq!(
        stack.run(call!("find", 1)).await.decode(),
        Ok(vec![("ada",)])
    );

    stack
        .client
        .register(patterns(&[BALANCE]), true)
        .await
        .unwrap();
    let partly_known = vec!["find".into(), "absent".into()];
    assert_eq!(
        stack
            .client
            .unregister(partly_known)
            .await
            .unwrap_err()
            .sqlstate(),
        "26000"
    );
    stack.client.unregister(vec!["other".into()]).await.unwrap();
    stack.kill_and_restart().await;
    assert_eq!(names(&stack).await, ["find"]);
    let found = stack.run(call!("find", 1)).await;
    assert_eq!(
        (found.decode(), found.forwarded()),
        (Ok(vec![(100,)]), false)
    );
}

#[tokio::test]
async fn a_dry_run_changes_nothing() {
    let stack = Stack::of(SCHEMA, &[]).start().await;
    let wipe = [
        ("wipe", "DELETE FROM account WHERE balance = 100"),
        ("drop", "DROP TABLE note"),
    ];
    let explained = stack.client.explain(patterns(&wipe)).await.unwrap();
    assert!(names(&stack).await.is_empty());
    assert_eq!(stack.direct.value(TRIGGERS).await, "0");
    assert_eq!(stack.register(&wipe).await, explained);
    assert_eq!(
        stack
            .direct
            .value("SELECT count(*) FROM account, (SELECT count(*) FROM note) n")
            .await,
        "3"
    );
}

#[tokio::test]
async fn the_patterns_file_cannot_be_overruled() {
    let stack = bank().start().await;
    assert!(stack.statement("balance").await.from_file);
    let replaced = stack
        .client
        .register(patterns(&[("balance", "SELECT 1")]), true)
        .await;
    assert_eq!(replaced.unwrap_err().sqlstate(), "42P05");
    let removed = stack.client.unregister(vec!["balance".into()]).await;
    assert!(removed.unwrap_err().message().contains("patterns file"));
}

#[tokio::test]
async fn a_stored_statement_that_the_schema_has_broken_does_not_stop_a_start() {
    let mut stack = Stack::of(SCHEMA, &[]).start().await;
    stack.register(&[OWNER]).await;
    stack.stop().await;
    stack
        .direct
        .run("ALTER TABLE account RENAME owner TO holder")
        .await;
    stack.start().await;
    assert!(stack.statement("find").await.reason.contains("owner"));
    assert_eq!(error_of(&stack, call!("find", 1)).await.sqlstate(), "42703");
    stack
        .run(sql!("ALTER TABLE account RENAME holder TO owner"))
        .await;
    stack.wait_for_memory("find").await;
}

#[tokio::test]
async fn a_bad_patterns_file_stops_a_start_before_it_changes_anything() {
    let mut stack = bank().start().await;
    stack.stop().await;
    hmhybrid_server::uninstall(&stack.url).await.unwrap();
    stack.direct.run("DROP TABLE note").await;
    let error = Server::spawn(stack.settings.clone())
        .ended()
        .await
        .unwrap_err();
    assert_eq!(error.code.as_str(), "42P01");
    assert_eq!(
        stack
            .direct
            .value("SELECT to_regnamespace('hmhybrid')")
            .await,
        "NULL"
    );
}

#[tokio::test]
async fn status_says_why_a_table_is_not_owned() {
    let schema = "
        CREATE TABLE watched (id int PRIMARY KEY);
        CREATE TRIGGER quiet BEFORE UPDATE ON watched
            FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
        CREATE TABLE private (id int PRIMARY KEY);
        ALTER TABLE private ENABLE ROW LEVEL SECURITY";
    let stack = Stack::of(schema, &[]).start().await;
    for (table, expected, why) in [
        ("watched", TableMode::Followed, "triggers"),
        ("private", TableMode::Uncached, "row security"),
    ] {
        let (read, write) = (
            format!("SELECT * FROM {table}"),
            format!("DELETE FROM {table}"),
        );
        let answers = stack.register(&[(&read, &read), (&write, &write)]).await;
        assert!(answers[1].reason.contains(why), "{answers:?}");
        assert_eq!(mode(&stack, table).await, Some(expected));
        assert!(
            stack
                .status()
                .await
                .tables
                .iter()
                .any(|t| t.reason.contains(why))
        );
    }
}
