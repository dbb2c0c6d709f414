//! `hmhybrid advise`, for moments only: what it says of rates is tested with its model.

use std::fs;
use std::process::Stdio;

use hmhybrid_client::proto::StatusResponse;
use serde_json::Value;
use tokio::process::Child;

use crate::support::{
    Database, PATTERNS, Place, Ran, Stack, assert_has, deposit, patiently, until,
};

const BRIEFLY: &str = "--patterns queries.sql --seconds 0.05 --callers 4";
const PASSWORD: &str = "s3cret";

const MORE_TABLES: &str = "
    CREATE TABLE parcels (id bigint PRIMARY KEY, depot int, code text, sent date, note text);
    INSERT INTO parcels SELECT n, n % 50, md5(n::text), date '2001-01-01' + n % 900, repeat('n', 300)
    FROM generate_series(1, 20000) n;
    CREATE INDEX ON parcels (depot);
    CREATE TABLE \"<b>\" (n int);
    CREATE TABLE depots (id int PRIMARY KEY)";

const MORE_PATTERNS: &str = "\
-- name: by_code
SELECT note FROM parcels WHERE code = $1;
-- name: latest
SELECT id FROM parcels WHERE depot = $1 ORDER BY sent LIMIT 5;
-- name: move
UPDATE parcels SET depot = $2 WHERE id = $1;
-- name: ranked
SELECT rank() OVER (ORDER BY balance) FROM accounts;
-- name: unkeyed
SELECT n FROM \"<b>\" WHERE n = $1;
-- name: lock_depot
SELECT id FROM depots WHERE id = $1 FOR UPDATE;
-- name: purge
WITH gone AS (DELETE FROM \"<b>\" RETURNING n) SELECT count(*) FROM gone;
";

fn place() -> Place {
    let place = Place::new();
    place.write("queries.sql", PATTERNS);
    place
}

async fn advise(place: &Place, url: &str, rest: &str) -> Ran {
    let line = format!("advise --database-url {url} {rest}");
    place.run(&line.split(' ').collect::<Vec<_>>()).await
}

fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    let mut all = list.as_array().unwrap().iter();
    all.find(|item| item["name"] == name).expect(name)
}

#[tokio::test]
async fn it_agrees_with_a_running_server_and_leaves_it_alone() {
    let stack = Stack::start().await;
    let (place, database) = (&stack.place, &stack.database);
    database.sql(MORE_TABLES).await.unwrap();
    place.write("more.sql", MORE_PATTERNS);
    stack.run(&["register", "more.sql"]).await.text();
    let client = stack.client().await;
    let (before, catalog) = (client.status().await.unwrap(), database.catalog().await);

    let url = database.url.replace('@', &format!(":{PASSWORD}@"));
    let rest = format!("{BRIEFLY} --patterns more.sql --rate 1000000000 --json --html r.html");
    let ran = advise(place, &url, &rest).await;
    assert!(!ran.to_string().contains(PASSWORD));
    let advice = ran.json();
    assert_eq!(advice["verdict"], "beyond-reach");
    assert_eq!(advice["meets_rate"], false);
    assert!(advice["measured"]["rehearsal"]["forwarding"].is_f64());

    let statements = &advice["statements"];
    for served in client.list().await.unwrap() {
        let surveyed = named(statements, &served.name);
        assert_eq!(surveyed["reason"].as_str().unwrap_or(""), served.reason);
        assert_eq!(surveyed["route"] == "memory", served.reason.is_empty());
    }
    let moves = named(statements, "move");
    assert_eq!(
        [&moves["indexes_touched"], &moves["disk_indexes_touched"]],
        [1, 1]
    );
    assert_eq!(named(statements, "ranked")["uses_owned_table"], true);
    assert_eq!(named(statements, "purge")["writes"], true);

    let surveyed = named(&advice["tables"], "public.parcels");
    let held = before
        .tables
        .iter()
        .find(|t| t.name == "public.parcels")
        .unwrap();
    assert_eq!(surveyed["rows"], held.rows);
    assert_eq!(surveyed["indexes"], held.indexes.len());
    for (key, actual) in [
        ("index_bytes", held.index_bytes),
        ("row_bytes", held.row_bytes),
    ] {
        let ratio = surveyed[key].as_f64().unwrap() / actual as f64;
        assert!(
            (0.7..1.3).contains(&ratio),
            "{key}: {surveyed}, not {actual}"
        );
    }

    let page = fs::read_to_string(place.path("r.html")).unwrap();
    assert_has(
        &page,
        &[
            "Fig. 6", "Fig. 8", "Fig. 10", "Fig. 11", "Fig. 12", "Fig. 13",
        ],
    );
    assert_has(&page, &["&lt;b&gt;"]);
    for stray in [PASSWORD, "NaN", "<b>", "src=", "href="] {
        assert!(!page.contains(stray), "{stray}");
    }

    assert_eq!(database.catalog().await, catalog);
    let after = client.status().await.unwrap();
    assert!(after.ready);
    assert_eq!(
        (after.epoch, after.committed),
        (before.epoch, before.committed)
    );
    let modes = |status: &StatusResponse| Vec::from_iter(status.tables.iter().map(|t| t.mode));
    assert_eq!(modes(&after), modes(&before));
    assert!(!client.call(deposit(1, 1)).await.unwrap().forwarded());
    assert_eq!(
        database
            .sql("DELETE FROM accounts")
            .await
            .unwrap_err()
            .code
            .as_str(),
        "55006"
    );
}

#[tokio::test]
async fn a_memory_limit_lowers_the_hit_ratio() {
    let (place, database) = (place(), Database::new().await);
    database.sql(MORE_TABLES).await.unwrap();
    place.write(
        "queries.sql",
        "-- name: get\nSELECT * FROM parcels WHERE id = $1;",
    );
    let catalog = database.catalog().await;
    let rest = format!("{BRIEFLY} --rate 1 --memory 3MiB --batch 50 --json");
    let advice = advise(&place, &database.url, &rest).await.json();
    assert_eq!(
        [&advice["verdict"], &advice["unit"]],
        ["unnecessary", "reads"]
    );
    // Reads are uniform, so they hit about as often as rows have room.
    let fit = advice["workload"]["rows_fit"].as_f64().unwrap();
    let hit_ratio = advice["hit_ratio"].as_f64().unwrap();
    assert!(
        (0.25..0.4).contains(&fit) && (fit - hit_ratio).abs() < 0.2,
        "{advice}"
    );
    assert!(advice["measured"]["reads"].as_array().unwrap().len() > 2);
    assert_eq!(database.catalog().await, catalog);
}

/// An advisor that would measure for long, once it has filled its stand-in.
async fn under_way(place: &Place, database: &Database) -> Child {
    let table = "SELECT to_regclass('hmadvise_tables.records')::oid";
    let earlier = database.sql(table).await.unwrap();
    let line = "advise --patterns queries.sql --rate 1 --seconds 3000 --callers 2";
    let mut command = place.command(&line.split(' ').collect::<Vec<_>>());
    command.env("HMHYBRID_DATABASE_URL", &database.url);
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    until(async || ![&earlier, &Vec::new()].contains(&&database.sql(table).await.unwrap())).await;
    child
}

#[tokio::test]
async fn a_signal_cleans_up_and_so_does_the_run_after_a_kill() {
    let (place, database) = (place(), Database::new().await);
    let catalog = database.catalog().await;
    let mut killed = under_way(&place, &database).await;
    let second = advise(&place, &database.url, &format!("{BRIEFLY} --rate 1")).await;
    second.fails(&["another advisor"]);
    killed.kill().await.unwrap();
    assert_ne!(database.catalog().await, catalog);

    for signal in ["INT", "TERM"] {
        let advisor = under_way(&place, &database).await;
        let kill = format!("kill -{signal} {}", advisor.id().unwrap());
        Ran::from(tokio::process::Command::new("sh").args(["-c", &kill]))
            .await
            .text();
        let output = patiently(advisor.wait_with_output()).await.unwrap();
        assert_has(&String::from_utf8_lossy(&output.stderr), &["interrupted"]);
        assert_eq!(database.catalog().await, catalog);
    }
    assert_eq!(database.balances().await, ["100", "5"]);
}

#[tokio::test]
async fn a_database_that_it_must_not_use_is_named_and_left_alone() {
    let (place, database) = (place(), Database::new().await);
    let name = database.url.rsplit('/').next().unwrap();
    let revoke = format!("REVOKE CREATE ON DATABASE {name} FROM app");
    for (change, complaint) in [
        (
            "CREATE SCHEMA hmadvise_tables AUTHORIZATION app",
            "not the advisor's",
        ),
        (&revoke, "GRANT CREATE ON DATABASE"),
        (
            "CREATE PUBLICATION everything FOR ALL TABLES",
            "\"everything\"",
        ),
    ] {
        database.as_admin(change).await;
        let catalog = database.catalog().await;
        let ran = advise(&place, &database.url, &format!("{BRIEFLY} --rate 1")).await;
        ran.fails(&[complaint]);
        assert_eq!(database.catalog().await, catalog);
    }
}

#[tokio::test]
async fn bad_input_is_refused_before_anything_is_made() {
    let (place, database) = (place(), Database::new().await);
    place.write("empty.sql", "");
    place.write("wrong.sql", "-- name: lost\nSELECT * FROM nowhere;");
    place.write(
        "writes.sql",
        "-- name: close\nDELETE FROM accounts WHERE id = $1;",
    );
    for (rest, complaint) in [
        ("queries.sql --rate 0", "--rate must be from 1"),
        ("queries.sql --rate 1 --seconds NaN", "--seconds must be"),
        ("queries.sql --rate 1 --cpu-share 0", "--cpu-share must be"),
        (
            "queries.sql --rate 1 --reads-per-update inf",
            "--reads-per-update must be",
        ),
        (
            "queries.sql --rate 1 --callers 4000 --batch 4000",
            "--callers times --batch",
        ),
        ("queries.sql --rate 1 --skew 20/80", "--skew must be"),
        ("queries.sql --rate 1 --skew 80", "two percentages"),
        (
            "queries.sql --rate 1 --memory lots",
            "Give a number and a unit",
        ),
        ("queries.sql --rate 1 --buffer-policy guess", "guess"),
        (
            "queries.sql --rate 1 --write-through nowhere",
            "nowhere does not exist",
        ),
        (
            "queries.sql --rate 1 --html no/such/folder.html",
            "could not write",
        ),
        ("missing.sql --rate 1", "missing.sql"),
        ("empty.sql --rate 1", "no statements"),
        ("wrong.sql --rate 1", "statement \"lost\""),
        (
            "writes.sql --rate 1 --reads-per-update 2",
            "no statement reads",
        ),
    ] {
        let ran = advise(&place, &database.url, &format!("--patterns {rest}")).await;
        assert!(!ran.fails(&[complaint]).stderr.contains("stand-in"));
    }
}
