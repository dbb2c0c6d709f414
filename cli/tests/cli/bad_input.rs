//! Each mistake is named with a way out, and changes nothing.

use std::net::TcpListener;

use serde_json::Value;

use crate::support::{Database, PATTERNS, Place, Ran, Stack, free_address};

const INVALID: &str = "-- name: good\nDELETE FROM accounts;\n\n-- name: bad\nSELEKT 1;\n";

/// Runs `serve`, which must fail saying `words` and leave the catalog alone.
async fn serve_fails(place: &Place, database: &Database, patterns: &str, words: &[&str]) {
    let before = database.catalog().await;
    place.write("queries.sql", patterns);
    let mut command = place.command(&["serve", "--patterns", "queries.sql"]);
    let ran = Ran::from(command.env("HMHYBRID_DATABASE_URL", &database.url)).await;
    ran.fails(words);
    assert_eq!(database.catalog().await, before);
}

#[tokio::test]
async fn invalid_sql_stops_the_start_with_file_and_line() {
    let (place, database) = (Place::new(), Database::new().await);
    serve_fails(&place, &database, INVALID, &["queries.sql:4", "SELEKT"]).await;
    let words = ["queries.sql:2", "no name", "hint: "];
    serve_fails(&place, &database, "\nSELECT 1;", &words).await;
}

#[tokio::test]
async fn invalid_sql_registers_nothing() {
    let stack = Stack::start().await;
    stack.place.write("bad.sql", INVALID);
    for command in ["register", "explain"] {
        let ran = stack.run(&[command, "bad.sql"]).await;
        ran.fails(&["bad.sql:4", "SELEKT", "42601"]);
    }
    stack.place.write("empty.sql", "");
    let empty = stack.run(&["register", "empty.sql"]).await;
    empty.fails(&["empty.sql", "no statements", "hint: "]);
    let absent = stack.run(&["register", "absent.sql"]).await;
    absent.fails(&["absent.sql", "hint: "]);
    assert_eq!(stack.names().await, ["account", "deposit", "open"]);
}

#[tokio::test]
async fn an_unknown_name_is_named() {
    let stack = Stack::start().await;
    for command in ["query", "explain", "unregister"] {
        let ran = stack.run(&[command, "acount", "--json"]).await;
        let stdout = ran.fails(&["\"acount\"", "hint: "]).stdout;
        let object: Value = serde_json::from_str(&stdout).unwrap();
        assert_eq!(object["error"]["sqlstate"], "26000");
    }
}

#[tokio::test]
async fn wrong_parameters_write_nothing() {
    let stack = Stack::start().await;
    let cases: [(&[&str], &[&str]); 5] = [
        (&["deposit", "1"], &["1 given, 2 required", "hint: "]),
        (&["deposit", "1", "2", "3"], &["3 given, 2 required"]),
        (&["deposit", "1", "ten"], &["bigint", "\"ten\"", "22P02"]),
        (&["deposit", "1", r"\N"], &["balance", "23502"]),
        (&["open", "1", "Eve", "0"], &["accounts_pkey", "detail: "]),
    ];
    for (args, words) in cases {
        stack.run(&[&["query"], args].concat()).await.fails(words);
    }
    stack.run(&["flush"]).await.text();
    assert_eq!(stack.database.balances().await, ["100", "5"]);
}

#[tokio::test]
async fn a_missing_privilege_on_the_database_is_named() {
    let (place, database) = (Place::new(), Database::new().await);
    let name = database.url.rsplit('/').next().unwrap();
    let revoke = format!("REVOKE CREATE ON DATABASE {name} FROM app");
    database.as_admin(&revoke).await;
    serve_fails(&place, &database, PATTERNS, &["42501", "CREATE", "hint: "]).await;
}

#[tokio::test]
async fn a_missing_privilege_on_a_table_is_named() {
    let stack = Stack::start().await;
    stack
        .database
        .as_admin("CREATE TABLE vault (id int PRIMARY KEY)")
        .await;
    let peek = "-- name: peek\nSELECT id FROM vault WHERE id = $1;";
    stack.place.write("peek.sql", peek);
    let ran = stack.run(&["register", "peek.sql"]).await;
    ran.fails(&["peek.sql:1", "vault", "42501"]);
    assert_eq!(stack.names().await, ["account", "deposit", "open"]);
}

#[tokio::test]
async fn a_taken_port_is_named() {
    let (place, database) = (Place::new(), Database::new().await);
    let _holder = TcpListener::bind(&place.address).unwrap();
    let words = [&place.address, "in use", "hint: "];
    serve_fails(&place, &database, PATTERNS, &words).await;
}

#[tokio::test]
async fn an_unreachable_database_is_named_without_its_password() {
    let (place, closed) = (Place::new(), free_address());
    let url = format!("postgres://app:hunter2@{closed}/shop");
    for command in ["serve", "release", "uninstall"] {
        let args = [command, "--database-url", &url, "--log", "trace", "--json"];
        let ran = place.run(&args).await.fails(&[&closed, "08001", "hint: "]);
        assert!(!ran.to_string().contains("hunter2"), "{ran}");
    }
}

#[tokio::test]
async fn a_url_in_the_wrong_place_is_never_shown() {
    let place = Place::new();
    let url = &format!("postgres://app:hunter2@{}/shop", free_address());
    place.write("unquoted.toml", format!("database_url = {url}"));
    place.write("misspelt.toml", format!("url = '{url}'"));
    place.write("misplaced.toml", format!("lease = '{url}'"));
    let mistakes: [&[&str]; 11] = [
        &[url],
        &["serve", url],
        &["serve", "--config", url],
        &["serve", "--patterns", url],
        &["serve", "--database-url", &url.replace("postgres", "mysql")],
        &["serve", "--config", "unquoted.toml"],
        &["serve", "--config", "misspelt.toml"],
        &["serve", "--config", "misplaced.toml"],
        &["status", "--server", url],
        &["query", "q", &format!("--format={url}")],
        &["register", url],
    ];
    for args in mistakes {
        let ran = place.run(&[args, &["--json"]].concat()).await.fails(&[]);
        assert!(!ran.to_string().contains("hunter2"), "{ran}");
    }
    for command in ["serve", "release", "status"] {
        let mut help = place.command(&[command, "--help"]);
        help.envs([("HMHYBRID_DATABASE_URL", url), ("HMHYBRID_SERVER", url)]);
        assert!(!Ran::from(&mut help).await.text().contains("hunter2"));
    }
}
