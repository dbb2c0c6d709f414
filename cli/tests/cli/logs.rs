//! JSON logs, the log of slow and forwarded statements, and shell completions.

use serde_json::Value;
use tokio::process::Command;

use crate::support::{Database, Place, Ran, Stack, assert_has, free_address};

fn lines(log: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
    log.lines().map(parse).collect()
}

#[tokio::test]
async fn slow_and_forwarded_statements_are_logged_without_their_values() {
    let door = free_address();
    let flags = [
        "--log-format",
        "JSON",
        "--log-slow",
        "50ms",
        "--log-forwarded",
        "--pg-listen",
        &door,
    ];
    let mut stack = Stack::start_on(Database::new().await, &flags).await;
    stack
        .place
        .write("more.sql", "-- name: nap\nSELECT pg_sleep(0.06), $1::text;");
    stack.run(&["register", "more.sql"]).await.text();
    stack.run(&["query", "nap", "hunter2"]).await.text();
    stack
        .run(&["query", "--sql", "SELECT 'hunter2' AS \"a\nb\" -- hunter2"])
        .await
        .text();
    let url = format!(
        "postgres://app@{door}/{}",
        stack.database.url.rsplit('/').next().unwrap()
    );
    Database { url }
        .sql("SELECT pg_sleep(0.06), $$hunter2$$")
        .await
        .unwrap();
    assert!(stack.server.stop("TERM").await.success());

    let log = stack.server.log();
    assert!(!log.contains("hunter2"), "{log}");
    let all = lines(&log);
    for (message, key, value, other, part) in [
        ("slow request", "statement", "nap", "route", "forwarded"),
        (
            "slow request",
            "sql",
            "SELECT pg_sleep(?), ?",
            "level",
            "WARN",
        ),
        (
            "forwarded statement",
            "statement",
            "nap",
            "reason",
            "does not run in memory",
        ),
        (
            "forwarded statement",
            "sql",
            "SELECT ? AS \"a\nb\"",
            "reason",
            "no registered statement",
        ),
        (
            "forwarded statement",
            "sql",
            "SELECT pg_sleep(?), ?",
            "timestamp",
            "T",
        ),
        (
            "owned: outside writers are refused",
            "table",
            "public.accounts",
            "level",
            "INFO",
        ),
    ] {
        let line = all
            .iter()
            .find(|line| line["message"] == message && line[key] == value);
        let line = line.unwrap_or_else(|| panic!("no {message} with {value} in {log}"));
        assert_has(line[other].as_str().unwrap(), &[part]);
    }
}

#[tokio::test]
async fn a_failure_is_a_json_line_too_and_holds_no_secret() {
    let place = Place::new();
    let settings = "database_url = 'postgres://app:hunter2@127.0.0.1:1/shop'\nlog_format = 'json'
                    admin_token = ['hunter2-hunter2-hunter2']\nstandby = false";
    place.write("settings.toml", settings);
    let ran = place
        .run(&["serve", "--config", "settings.toml"])
        .await
        .fails(&[]);
    assert_eq!(lines(&ran.stderr).pop().unwrap()["sqlstate"], "08001");
    assert!(!ran.stderr.contains("hunter2"));
}

#[tokio::test]
async fn a_query_takes_a_key_a_token_and_several_addresses() {
    let token = "0123456789abcdef";
    let (database, place) = (Database::new().await, Place::new());
    place.write("queries.sql", crate::support::PATTERNS);
    let mut serve = place.command(&[
        "serve",
        "--patterns",
        "queries.sql",
        "--database-url",
        &database.url,
    ]);
    let _server = serve.env("HMHYBRID_APP_TOKEN", token).spawn().unwrap();
    let servers = format!("{},{}", free_address(), place.address);
    let run = async |args: &[&str]| {
        let mut command = place.command(args);
        Ran::from(
            command
                .env("HMHYBRID_TOKEN", token)
                .env("HMHYBRID_SERVER", &servers),
        )
        .await
    };
    crate::support::until(async || run(&["status", "--healthy"]).await.status.success()).await;
    let deposit = ["query", "--key", "k", "deposit", "1", "1"];
    assert_has(&run(&deposit).await.text(), &["101", "in memory"]);
    assert_has(&run(&deposit).await.text(), &["101", "an earlier call"]);
    run(&["list"]).await.fails(&["42501"]);
    place
        .run(&deposit)
        .await
        .fails(&["28000", "HMHYBRID_TOKEN"]);
}

#[tokio::test]
async fn bash_completes_commands_and_settings() {
    let place = Place::new();
    for shell in ["zsh", "fish"] {
        assert_has(
            &place.run(&["completions", shell]).await.text(),
            &["http-listen"],
        );
    }
    place.write(
        "hmhybrid.bash",
        place.run(&["completions", "bash"]).await.text(),
    );
    let script = r#"source "$0"
        ask() { COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _hmhybrid "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}"; }
        ask hmhybrid refu; ask hmhybrid serve --http"#;
    let ran = Ran::from(
        Command::new("bash")
            .args(["-c", script])
            .arg(place.path("hmhybrid.bash")),
    )
    .await;
    assert_eq!(ran.text(), "refused\n--http-listen\n");
}
