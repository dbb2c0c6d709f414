//! Groups share a database, each with tables, a journal and a lease of its own.

use std::time::Duration;

use hmhybrid_client::{Client, Options};
use hmhybrid_server::{Pattern, Settings, release_group, uninstall_group};
use hmhybrid_tests::{Server, Stack, call, eventually, patterns, sql};

use crate::bank::{SCHEMA, stored_balance};

const DEPOSIT: (&str, &str) = (
    "deposit",
    "UPDATE account SET balance = balance + $2 WHERE id = $1",
);
const BALANCE: (&str, &str) = ("balance", "SELECT balance FROM account WHERE id = $1");
const JOT: (&str, &str) = ("jot", "INSERT INTO note VALUES ($1, $2)");
const RATE: (&str, &str) = ("rate", "SELECT rate FROM tariff WHERE id = 1");
const TARIFF: &str =
    "CREATE TABLE tariff (id int PRIMARY KEY, rate int); INSERT INTO tariff VALUES (1, 5)";

fn group(stack: &Stack, name: &str, named: &[(&str, &str)]) -> Settings {
    let pattern = |&(name, sql): &(&str, &str)| Pattern {
        name: name.into(),
        sql: sql.into(),
        origin: String::new(),
    };
    Settings {
        group: Some(name.into()),
        patterns: named.iter().map(pattern).collect(),
        ..stack.rival()
    }
}

async fn tills() -> Stack {
    let setup = Stack::of(&format!("{SCHEMA}{TARIFF}"), &[DEPOSIT, RATE]);
    setup.lazy_flush().start().await
}

#[tokio::test]
async fn each_group_leads_writes_and_recovers_by_itself() {
    let stack = tills().await;
    let mut settings = group(&stack, "Diary", &[JOT, RATE]);
    settings.lease = Duration::from_secs(3);
    let folder = tempfile::tempdir().unwrap();
    settings.archive.store = folder.path().display().to_string();
    let mut server = Server::spawn(settings.clone());
    let diary = server.ready().await;
    assert_eq!(diary.status().await.unwrap().group, "diary");
    let both = format!("{},{}", server.address, stack.settings.grpc_listen);
    assert!(
        Client::connect(&both)
            .await
            .unwrap_err()
            .message()
            .contains("different groups")
    );

    // Both follow one table, whoever writes it.
    diary
        .call(sql!("UPDATE tariff SET rate = 6"))
        .await
        .unwrap();
    for client in [&diary, &stack.client] {
        eventually("the new rate, from memory", async || {
            let rows = client.call(call!("rate")).await.unwrap();
            !rows.forwarded() && rows.decode() == Ok(vec![(6,)])
        })
        .await;
    }
    // Neither one's permit opens the other's guard.
    for (client, write) in [
        (&diary, "DELETE FROM account"),
        (&stack.client, "DELETE FROM note"),
    ] {
        assert_eq!(
            client.call(sql!(write)).await.unwrap_err().sqlstate(),
            "55006"
        );
    }
    // Keys, archives and statements are a group's own.
    diary
        .call(sql!("INSERT INTO note VALUES (1, 'hmhybrid.old')"))
        .await
        .unwrap();
    let archive = diary.archive();
    let moved = archive
        .move_rows("note", "body = 'hmhybrid.old'", None)
        .await
        .unwrap()
        .finish()
        .await;
    assert_eq!(moved.unwrap().rows, 1);
    let (rows, _) = archive
        .query(sql!("SELECT body FROM note"))
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(rows.decode(), Ok(vec![("hmhybrid.old",)]));
    assert_eq!(
        archive
            .verify(None)
            .await
            .unwrap()
            .finish()
            .await
            .unwrap()
            .rows,
        1
    );
    assert_eq!(archive.list(None).await.unwrap().tables.len(), 1);
    assert_eq!(
        stack
            .client
            .archive()
            .list(None)
            .await
            .unwrap()
            .tables
            .len(),
        0
    );
    archive
        .restore("note", &[])
        .await
        .unwrap()
        .finish()
        .await
        .unwrap();
    stack
        .direct
        .wait_for("SELECT bool_and(swept_at IS NOT NULL) FROM hmhybrid_group_diary.archive_object")
        .await;
    assert!(
        !stack
            .client
            .once("k", vec![call!("deposit", 1, 1)])
            .await
            .unwrap()[0]
            .forwarded()
    );
    let jotted = &diary.once("k", vec![call!("jot", 2, "new")]).await.unwrap()[0];
    assert!(!jotted.forwarded() && !jotted.repeated());
    assert_eq!(
        diary
            .call(call!("deposit", 1, 1))
            .await
            .unwrap_err()
            .sqlstate(),
        "26000"
    );

    drop(server);
    let released = release_group(&settings).await.unwrap();
    assert_eq!(
        (released.transactions, released.tables),
        (1, vec!["note".into(), "tariff".into()])
    );
    uninstall_group(&settings).await.unwrap();
    assert_eq!(
        stack
            .direct
            .value("SELECT to_regnamespace('hmhybrid_group_diary')")
            .await,
        "NULL"
    );
    assert_eq!(stack.direct.value("SELECT count(*) FROM note").await, "2");
    assert_eq!(
        stored_balance(&stack, 1).await,
        100,
        "the other group's write is still pending"
    );
    stack.flush().await;
    assert_eq!(stored_balance(&stack, 1).await, 101);
    assert_eq!(
        stack
            .direct
            .value("SELECT max(id) FROM hmhybrid.layout")
            .await,
        "2",
        "nothing was loaded again"
    );
}

#[tokio::test]
async fn an_overlap_is_refused_at_the_start_and_at_register() {
    let stack = tills().await;
    let raise = ("raise", "UPDATE tariff SET rate = rate + 1");
    let overlaps = [
        (DEPOSIT, "account is owned"),
        (BALANCE, "account is owned"),
        (raise, "tariff is followed"),
    ];
    for (pattern, cause) in overlaps {
        let error = Server::spawn(group(&stack, "late", &[pattern]))
            .ended()
            .await
            .unwrap_err();
        assert_eq!(error.code.as_str(), "55006");
        assert!(
            error
                .message
                .ends_with(&format!("{cause} by group \"default\"")),
            "{error}"
        );
    }
    assert_eq!(
        stack
            .direct
            .value("SELECT to_regnamespace('hmhybrid_group_late')")
            .await,
        "NULL"
    );
    let mut server = Server::spawn(group(&stack, "late", &[]));
    let late = server.ready().await;
    for (pattern, cause) in overlaps {
        let error = late
            .register(patterns(&[JOT, pattern]), false)
            .await
            .unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
    assert_eq!(late.list().await.unwrap(), []);
    for name in ["", "a-b", "x;DROP", &"n".repeat(33)] {
        let error = Server::spawn(group(&stack, name, &[]))
            .ended()
            .await
            .unwrap_err();
        assert!(error.message.contains("cannot name a group"), "{error}");
    }
}

#[tokio::test]
async fn of_two_groups_that_race_for_a_table_one_gets_it() {
    let stack = tills().await;
    let mut server = Server::spawn(group(&stack, "other", &[]));
    let clients = [stack.client.clone(), server.ready().await];
    // Both pass the first check, and then wait here.
    let holder = stack.session().await;
    holder.run("BEGIN; INSERT INTO note VALUES (0)").await;
    let register =
        async |at: usize| drop(clients[at].register(patterns(&[JOT]), false).await.unwrap());
    tokio::join!(register(0), register(1), async {
        stack.direct.wait_for("SELECT count(*) = 2 FROM pg_locks WHERE relation = 'note'::regclass AND NOT granted").await;
        holder.run("COMMIT").await;
    });
    let mut outcomes = Vec::new();
    for (id, client) in (1..).zip(&clients) {
        let jotted = client.call(call!("jot", id, "")).await;
        outcomes.push(
            jotted
                .map(|rows| rows.forwarded())
                .map_err(|error| error.sqlstate().to_owned()),
        );
    }
    outcomes.sort();
    assert_eq!(outcomes, [Ok(false), Err("55006".into())]);
}

#[tokio::test]
async fn a_named_group_needs_no_other_and_grants_nothing() {
    let setup = Stack::of(SCHEMA, &[DEPOSIT]).settings(|s| s.group = Some("tills".into()));
    let stack = setup.start().await;
    stack.run(call!("deposit", 1, 1)).await;
    let functions = "SELECT string_agg(DISTINCT pronamespace::regnamespace || ' ' ||
                            has_function_privilege('public', oid, 'EXECUTE'), ',')
                     FROM pg_proc WHERE pronamespace::regnamespace::text LIKE 'hmhybrid%'";
    assert_eq!(
        stack.direct.value(functions).await,
        "hmhybrid_group_tills false"
    );
}

#[tokio::test]
async fn a_client_does_not_follow_an_address_into_another_group() {
    let mut stack = tills().await;
    let other = group(&stack, "diary", &[RATE]);
    let addresses = format!("{},{}", stack.settings.grpc_listen, other.grpc_listen);
    let options = Options::default().failover_wait(Duration::from_secs(2));
    let client = Client::connect_with(&addresses, options).await.unwrap();
    let mut server = Server::spawn(other);
    server.ready().await;
    stack.stop().await;
    let error = client.call(call!("rate")).await.unwrap_err();
    assert_eq!(error.sqlstate(), "08001", "{error}");
}
