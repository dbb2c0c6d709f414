//! Real drivers and tools, each with statements that run in memory and others that are forwarded.

use std::{env, path::Path, time::Duration};

use hmhybrid_tests::Stack;
use sqlx::{Connection, PgConnection};
use tokio::process::Command;

use crate::{
    pair::{PATTERNS, SCHEMA, bank, open},
    wire::{Wire, locate},
};

/// Only a failing test waits this long.
const PROGRAM_DEADLINE: Duration = Duration::from_secs(180);

/// Runs in the folder of the client programs, and returns what was printed.
async fn run(program: &str, args: &[&str]) -> String {
    let mut command = Command::new(program);
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/door/clients");
    command.args(args).current_dir(folder).kill_on_drop(true);
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    let ended = tokio::time::timeout(PROGRAM_DEADLINE, command.output()).await;
    let output = ended.expect("the program ends");
    let output =
        output.unwrap_or_else(|error| panic!("{program}: {error}; `make test` provides it"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{program} {args:?}: {errors}");
    String::from_utf8(output.stdout).unwrap()
}

async fn python(args: &[&str]) {
    run(
        &env::var("HMHYBRID_PYTHON").unwrap_or("python3".into()),
        args,
    )
    .await;
}

/// Given `memory`, a client's program runs only what the patterns cover; given `mixed`, anything.
async fn both_ways(stack: &Stack, client: impl AsyncFn(&str)) {
    let before = stack.status().await;
    client("memory").await;
    let after = stack.status().await;
    let in_memory = after.memory_transactions - before.memory_transactions;
    assert!(
        in_memory >= 20,
        "only {in_memory} transactions ran in memory"
    );
    client("mixed").await;
    assert!(stack.status().await.forwarded_transactions > after.forwarded_transactions);
}

#[tokio::test]
async fn psql() {
    let (stack, url) = bank().await;
    let psql = async |url: &str, sql| run("psql", &["-XAt", "-c", sql, url]).await;
    psql(
        &url,
        "UPDATE account SET balance = balance + 5 WHERE id = 1",
    )
    .await;
    let read = "SELECT owner, balance FROM account WHERE id = 1";
    assert_eq!(psql(&url, read).await, "owner1|105\n");
    assert_eq!(stack.status().await.forwarded_transactions, 0);
    for sql in ["\\d", "\\d account", "\\copy account TO STDOUT"] {
        assert_eq!(psql(&url, sql).await, psql(&stack.url, sql).await);
    }
}

#[tokio::test]
async fn pg_dump_includes_pending_writes() {
    let (stack, url) = bank().await;
    let mut wire = Wire::connect(&url).await;
    wire.run("INSERT INTO account VALUES (9, 'pending', 1)")
        .await;
    assert_eq!(stack.direct.value("SELECT max(id) FROM account").await, "5");
    assert!(run("pg_dump", &[&url]).await.contains("9\tpending\t1\n"));
}

#[tokio::test]
async fn psycopg() {
    let (stack, url) = bank().await;
    both_ways(&stack, async |part| {
        python(&["with_psycopg.py", &url, part]).await
    })
    .await;
}

#[tokio::test]
async fn asyncpg() {
    let (stack, url) = bank().await;
    both_ways(&stack, async |part| {
        python(&["with_asyncpg.py", &url, part]).await
    })
    .await;
}

/// An ORM writes its own SQL, so its patterns are learnt, as a user's would be.
async fn orm(program: &str) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("learnt.sql");
    let (mut stack, url) =
        open(Stack::of("", &[]).settings(|s| s.learn = Some(path.clone()))).await;
    python(&[program, &url, "create"]).await;
    stack.stop().await;
    println!("{}", std::fs::read_to_string(&path).unwrap());
    stack.settings.learn = None;
    stack.settings.patterns = hmhybrid_files::read_patterns(&path).unwrap();
    stack.start().await;
    both_ways(&stack, async |part| python(&[program, &url, part]).await).await;
}

#[tokio::test]
async fn sqlalchemy() {
    orm("with_sqlalchemy.py").await;
}

#[tokio::test]
async fn django() {
    orm("with_django.py").await;
}

#[tokio::test]
async fn jdbc() {
    let (stack, url) = open(Stack::of(SCHEMA, &PATTERNS)).await;
    let (address, database) = locate(&url);
    let url = format!("jdbc:postgresql://{address}/{database}?user=app");
    let driver = env::var("HMHYBRID_JDBC").unwrap_or("/usr/share/java/postgresql.jar".into());
    let java = async |part: &str| {
        let quick_start = "-XX:TieredStopAtLevel=1";
        run(
            "java",
            &[quick_start, "-cp", &driver, "WithJdbc.java", &url, part],
        )
        .await;
    };
    both_ways(&stack, java).await;
}

#[tokio::test]
async fn sqlx() {
    let (stack, url) = bank().await;
    let mut conn = PgConnection::connect(&url).await.unwrap();
    let add = |amount: i64| sqlx::query(PATTERNS[3].1).bind(amount).bind(1);
    let mut transaction = conn.begin().await.unwrap();
    add(5).execute(&mut *transaction).await.unwrap();
    transaction.commit().await.unwrap();
    let refusal = add(-999).execute(&mut conn).await.unwrap_err();
    let constraint = refusal.as_database_error().unwrap().constraint();
    assert_eq!(constraint, Some("account_balance_check"));
    let get = sqlx::query_as(PATTERNS[0].1).bind(1);
    let row: (String, i64) = get.fetch_one(&mut conn).await.unwrap();
    assert_eq!(row, ("owner1".into(), 105));
    assert_eq!(stack.status().await.forwarded_transactions, 0);

    let most = sqlx::query_scalar("SELECT max(balance) FROM account");
    let most: i64 = most.fetch_one(&mut conn).await.unwrap();
    assert_eq!(most, 105);
}
