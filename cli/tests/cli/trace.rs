//! `trace`.

use std::fs;
use std::process::Stdio;

use hmhybrid_client::Call;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::support::{Place, Ran, Stack, assert_has, deposit, patiently, until};

/// A loop over three keys: with two entries LRU never hits, and the optimum hits every other time.
const LOOP: &str = "a\nb\nc\na\nb\nc\na\nb\nc\na\n";

#[tokio::test]
async fn replay_compares_policies_or_runs_one() {
    let place = Place::new();
    place.write("keys", LOOP);
    let replay = async |flags: &str| {
        let args: Vec<_> = "trace replay keys"
            .split(' ')
            .chain(flags.split(' '))
            .collect();
        place.run(&args).await
    };
    let one = replay("--entries 3 --policy LRU --json").await.json();
    assert_eq!(
        (&one["hit_percent"], &one["policy"]),
        (&70.0.into(), &"lru".into())
    );

    let all = replay("--entries 2 --json").await.json();
    assert_eq!(all["policies"][0]["hit_percent"], 0.0);
    assert_eq!(all["policies"][4]["policy"], all["policy"]);
    assert_eq!(all["policies"][4]["hit_percent"], all["hit_percent"]);
    assert_eq!(all["optimum"]["hit_percent"], 40.0);

    let text = replay("--entries 2").await.text();
    assert_has(
        &text,
        &["lru-k", "2q", "s3-fifo", "optimum", "40.00", "than one LRU"],
    );
    let set = replay("--policy 2q --correlated-period 9 --json")
        .await
        .json();
    assert_eq!(set["tables"][0]["correlated_period"], 9);
}

#[tokio::test]
async fn analyze_prints_the_study_and_writes_its_page() {
    let place = Place::new();
    place.write("keys", LOOP);
    let args = [
        "trace",
        "analyze",
        "keys",
        "--entries",
        "3",
        "--html",
        "study.html",
    ];
    let text = place.run(&args).await.text();
    assert_has(
        &text,
        &[
            "10 references by 1 client",
            "Suggested partitions",
            "within 0.00 points",
        ],
    );
    let page = fs::read_to_string(place.path("study.html")).unwrap();
    assert_has(
        &page,
        &["Reference behaviour of keys", "<svg", "stack depth"],
    );
}

#[tokio::test]
async fn bad_arguments_name_their_cause_and_spoil_no_file() {
    let place = Place::new();
    place.write("keys", LOOP);
    let cases = [
        ("replay missing", "missing: could not read the trace"),
        ("replay .", "Name a file, not a folder"),
        ("replay keys --entries 0", "--entries"),
        ("replay keys --policy arc", "the policies are lru, lru-k"),
        (
            "analyze keys --html no/such.html",
            "could not write no/such.html",
        ),
        ("analyze keys --html ./keys", "it is the trace itself"),
        ("record --seconds 0", "seconds above zero"),
        ("record --references 100000001", "--references"),
        ("record --output keys", &place.address),
    ];
    for (line, cause) in cases {
        let args: Vec<_> = ["trace"].into_iter().chain(line.split(' ')).collect();
        place.run(&args).await.fails(&[cause]);
    }
    assert_eq!(fs::read_to_string(place.path("keys")).unwrap(), LOOP);
}

async fn start_recording(stack: &Stack, flags: &[&str]) -> Child {
    let mut command = stack.place.command(&["trace", "record", "--json"]);
    command
        .args(flags)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines();
    let first = patiently(lines.next_line()).await.unwrap().unwrap();
    assert_has(&first, &["Recording to"]);
    child
}

async fn summary(recorder: Child) -> Value {
    let output = patiently(recorder.wait_with_output()).await.unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
async fn a_recording_is_whole_however_it_ends() {
    let stack = Stack::start().await;
    let client = stack.client().await;
    let traffic = async || {
        client.call(deposit(1, 1)).await.unwrap();
        client.call(Call::named("account").bind(2)).await.unwrap();
    };
    let study = async |file| {
        stack
            .run(&["trace", "analyze", file, "--json"])
            .await
            .json()
    };

    let mut limited = start_recording(&stack, &["--references", "50", "-o", "a.gz"]).await;
    until(async || {
        traffic().await;
        limited.try_wait().unwrap().is_some()
    })
    .await;
    assert_eq!(summary(limited).await["references"], 50);
    let first = study("a.gz").await;
    assert_eq!(first["references"], 50);
    let table = &first["tables"][0];
    assert_has(table["table"].as_str().unwrap(), &["accounts"]);
    assert_eq!(
        (&table["rows"], &table["data"]["distinct_keys"]),
        (&2.into(), &2.into())
    );
    assert!((10.0..90.0).contains(&table["modified_percent"].as_f64().unwrap()));

    let endless = start_recording(&stack, &[]).await;
    until(async || {
        for _ in 0..200 {
            traffic().await;
        }
        fs::metadata(stack.place.path("hmhybrid.trace"))
            .unwrap()
            .len()
            > 0
    })
    .await;
    let interrupt = format!("kill -INT {}", endless.id().unwrap());
    Ran::from(Command::new("sh").args(["-c", &interrupt]))
        .await
        .text();
    let ended = summary(endless).await;
    let second = study("hmhybrid.trace").await;
    assert_eq!(ended["references"], second["references"]);
    assert_eq!(ended["dropped"], second["dropped"]);
    assert!(
        !second["replay"]["warnings"]
            .to_string()
            .contains("cut short")
    );

    let inserting = start_recording(&stack, &["-o", "b"]).await;
    let open = Call::named("open").bind(3).bind("Eve").bind(0);
    client
        .transaction(vec![deposit(1, 1), open, deposit(2, 1), deposit(3, 1)])
        .await
        .unwrap();
    drop(client);
    stack.server.signal("TERM").await;
    assert_eq!(summary(inserting).await["ended"], "the server stopped");
    let third = &study("b").await["replay"];
    assert_eq!(
        (&third["inserts"], &third["references"]),
        (&1.into(), &3.into())
    );
}

#[tokio::test]
async fn a_recording_ends_when_its_time_is_up() {
    let stack = Stack::start().await;
    let idle = stack
        .run(&["trace", "record", "--seconds", "0.05"])
        .await
        .text();
    assert_has(&idle, &["Recorded 0 references", "the time was up"]);
}
