//! `hmhybrid bench` at tiny sizes. It checks the tables itself, so success says that they agree.

use std::fs;
use std::process::Stdio;

use serde_json::Value;
use tokio::process::Command;

use crate::support::{Database, Place, Ran, Stack, assert_has, patiently, until};

const BRIEFLY: &str = "--seconds 0.05 --runs 1";
const SCRATCH_SCHEMAS: &str = "SELECT nspname FROM pg_namespace WHERE nspname ~ '^hmhybrid_bench'";

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

fn side_names(result: &Value) -> Vec<&str> {
    let sides = result["sides"].as_array().unwrap().iter();
    sides.map(|side| side["name"].as_str().unwrap()).collect()
}

#[tokio::test]
async fn all_puts_every_figure_beside_its_target() {
    let place = Place::new();
    let line = format!(
        "bench all {BRIEFLY} --callers 2 --rows 200 --warehouses 1 --indexes 10 \
         --json --html r.html --svg r.svg"
    );
    // Not `Place::run`, whose patience is meant for one short command.
    let output = place.command(&words(&line)).output().await.unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stderr}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["ratio"].as_f64().unwrap() > 0.0);
    assert_eq!(report["results"].as_array().unwrap().len(), 12);
    assert_eq!(report["results"][7]["statements_each"], 36);
    assert_eq!(side_names(&report["results"][10]), ["200 rows", "10 rows"]);
    // Only `larger` has a limit.
    assert_eq!(report["results"][10]["memory"], Value::Null);
    let memory = &report["results"][11]["memory"];
    assert_eq!(memory["limit_bytes"], 1 << 20);
    // Only a server that has a limit counts references. The few of so short a run may all hit.
    assert!((0.0..=100.0).contains(&memory["hit_percent"].as_f64().unwrap()));
    let title = report["results"][11]["title"].as_str().unwrap();
    assert_has(title, &["10,486 rows", "in 1.00 MiB"]);
    if cfg!(target_os = "linux") {
        let [idle, peak] = ["idle_bytes", "peak_resident_bytes"].map(|key| memory[key].as_u64());
        assert!(idle.unwrap() < peak.unwrap());
    }
    assert_eq!(report["loads"][1]["rows"], 2000);
    for row in report["targets"].as_array().unwrap() {
        assert!(row["figure"].as_f64().unwrap() > 0.0, "{row}");
    }
    let page = fs::read_to_string(place.path("r.html")).unwrap();
    assert_has(&page, &["<svg", "TPC-C-derived", "Redis", "simple-index"]);
    assert!(!page.contains("NaN") && !page.contains("src=") && !page.contains("href="));
    let plot = fs::read_to_string(place.path("r.svg")).unwrap();
    assert!(plot.starts_with("<svg") && plot.contains("forwarded"));
}

#[tokio::test]
async fn a_running_stack_is_left_as_it_was() {
    let stack = Stack::start().await;
    let names = stack.names().await;
    let (address, url) = (&stack.place.address, &stack.database.url);
    let bench = async |rest: &str| -> Ran {
        let there = format!("--server {address} --database-url {url}");
        let line = format!("bench {rest} {BRIEFLY} --rows 100 --callers 5 {there}");
        stack.run(&words(&line)).await
    };
    let report = bench("update --against no-index,redis --batch 3 --rate 300 --json").await;
    let report = report.json();
    let result = &report["results"][0];
    assert_eq!(side_names(result), ["hmhybrid", "no-index", "Redis"]);
    assert_eq!(report["ratio"], result["sides"][1]["ratio"]);
    let text = bench("update --forwarded").await.text();
    assert_has(&text, &["forwarded", "updates/s", "p99.9", "PostgreSQL"]);
    bench("tpcc --warehouses 1").await.text();

    assert_eq!(stack.names().await, names);
    assert_eq!(stack.database.sql(SCRATCH_SCHEMAS).await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn an_interrupted_run_cleans_up() {
    let stack = Stack::start().await;
    let (names, client) = (stack.names().await, stack.client().await);
    let (address, url) = (&stack.place.address, &stack.database.url);
    let there = format!("--server {address} --database-url {url}");
    let line = format!("bench tpcc --warehouses 1 --rows 50 --callers 3 --seconds 600 {there}");
    let mut command = stack.place.command(&words(&line));
    let bench = command.stderr(Stdio::piped()).spawn().unwrap();
    until(async || client.status().await.unwrap().committed > 0).await;

    let interrupt = ["-c", r#"kill -INT "$0""#, &bench.id().unwrap().to_string()];
    Ran::from(Command::new("sh").args(interrupt)).await.text();
    let output = patiently(bench.wait_with_output()).await.unwrap();
    assert_has(&String::from_utf8_lossy(&output.stderr), &["interrupted"]);
    assert_eq!(stack.names().await, names);
    assert_eq!(stack.database.sql(SCRATCH_SCHEMAS).await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn a_database_that_is_not_the_servers_is_named_and_cleaned() {
    let (stack, other) = (Stack::start().await, Database::new().await);
    let (address, url) = (&stack.place.address, &other.url);
    let line = format!("bench read --rows 10 --server {address} --database-url {url}");
    let ran = stack.run(&words(&line)).await;
    ran.fails(&["that the server uses"]);
    assert_eq!(other.sql(SCRATCH_SCHEMAS).await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn bad_options_are_refused_before_anything_starts() {
    let place = Place::new();
    for (line, complaint) in [
        ("read --callers 0", "--callers must be from 1 to"),
        ("read --batch 10001", "--batch must be from 1 to"),
        ("read --rows 5 --keys 6", "--keys must be from 1 to 5"),
        ("read --seconds NaN", "--seconds must be from"),
        ("read --runs 0", "--runs must be from"),
        ("read --rate 0", "--rate must be from"),
        ("indexes --indexes 2", "--indexes must be from"),
        ("tpcc --against redis", "does not apply to tpcc"),
        ("monitor --batch 2", "does not apply to monitor"),
        ("larger --memory 1kB", "--memory must be from 1.00 MiB"),
        ("larger --rows 10", "does not apply to larger"),
        ("load --memory 1GB", "does not apply to load"),
        ("read --buffer-policy lru", "needs --memory"),
        (
            "larger --server 127.0.0.1:1 --database-url x",
            "a throwaway server",
        ),
        ("read --html no/such/folder.html", "could not write"),
    ] {
        let ran = place.run(&words(&format!("bench {line}"))).await;
        assert!(!ran.fails(&[complaint]).stderr.contains("Starting"));
    }
    let mut without_redis = place.command(&words("bench read --against redis"));
    let ran = Ran::from(without_redis.env("PATH", place.path(""))).await;
    ran.fails(&["Install Redis"]);
}

#[tokio::test]
async fn a_short_soak_finds_its_updates_in_the_table() {
    let report = Place::new()
        .run(&["soak", "--seconds", "2", "--json"])
        .await
        .json();
    assert_eq!(report["periods"].as_array().unwrap().len(), 10);
    assert!(report["updates"].as_u64().unwrap() > 0);
}
