//! `archive simulate`.

use std::fs;

use crate::support::{Place, Ran, assert_has};

const PROFILE: &str = "name = \"<b>Vault</b>\"
drives = 2
transfer_mb_per_second = 4.5
seek_start_seconds = 10
switch_seconds = 60
platters = 30
platter_gb = 5
";

async fn simulate(place: &Place, flags: &str) -> Ran {
    let args = ["archive", "simulate"].into_iter().chain(flags.split(' '));
    place.run(&args.collect::<Vec<_>>()).await
}

#[tokio::test]
async fn the_saving_follows_from_the_times_and_stands_beside_the_papers() {
    let flags = "--device dms --dataset small --seeds 2 --json";
    let result = simulate(&Place::new(), flags).await.json();
    let seconds = |strategy: &str| result[strategy]["io_seconds"].as_f64().unwrap();
    let saved = result["improvement_percent"].as_f64().unwrap();
    assert!((saved - 100.0 * (1.0 - seconds("scheduler") / seconds("fcfs"))).abs() < 1e-6);
    assert_eq!(result["paper"]["improvement_percent"], 83.0);
    assert!(saved >= 78.0, "{result}");
}

#[tokio::test]
async fn a_seed_gives_the_same_run_alone_or_among_others() {
    let place = Place::new();
    let flags = "--device lto --queries 30 --json";
    let three = simulate(&place, &format!("{flags} --seeds 3")).await.json();
    let last = simulate(&place, &format!("{flags} --seeds 1 --seed 3"))
        .await
        .json();
    assert_eq!(
        three["improvement_percent_by_seed"][2],
        last["improvement_percent"]
    );
    assert!(last["paper"].is_null());
}

#[tokio::test]
async fn a_profile_saved_on_windows_reads_the_same_and_its_name_stays_text() {
    let place = Place::new();
    let windows = format!("\u{feff}{}", PROFILE.replace('\n', "\r\n"));
    place.write("plain.toml", PROFILE);
    place.write(
        "wide",
        windows
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let flags = "--queries 30 --seeds 1 --html page.html --svg plot.svg --device";
    let text = simulate(&place, &format!("{flags} plain.toml"))
        .await
        .text();
    assert_has(
        &text,
        &[
            "<b>Vault</b>, small",
            "switches",
            "seeks",
            "transfers",
            "saves",
        ],
    );
    assert_eq!(
        simulate(&place, &format!("{flags} wide")).await.text(),
        text
    );
    for file in ["page.html", "plot.svg"] {
        let markup = fs::read_to_string(place.path(file)).unwrap();
        assert_has(&markup, &["<svg", "&lt;b&gt;Vault", "FCFS + LRU"]);
        assert!(!markup.contains("<b>"));
    }
}

#[tokio::test]
async fn the_sequoia_run_shows_both_baselines() {
    let flags = "--device dat --dataset sequoia --seeds 1";
    let text = simulate(&Place::new(), flags).await.text();
    assert_has(
        &text,
        &["I/O time of blocks on demand", "Against FCFS + LRU"],
    );
}

#[tokio::test]
async fn all_runs_the_nine_rows() {
    let result = simulate(&Place::new(), "--all --queries 4 --seeds 1 --json")
        .await
        .json();
    let rows = result["rows"].as_array().unwrap();
    assert_eq!(rows.len(), 9);
    assert_eq!([&rows[8]["device"], &rows[8]["dataset"]], ["dms", "large"]);
}

#[tokio::test]
async fn bad_requests_name_their_cause() {
    let place = Place::new();
    place.write("bad.toml", PROFILE.replace("4.5", "0"));
    let quick = "--device s3 --queries 1 --seeds 1";
    for (flags, words) in [
        ("--dataset small", "--device"),
        ("--device floppy", "one of: dat, sony"),
        ("--device gone.toml", "could not read gone.toml"),
        (
            "--device bad.toml",
            "bad.toml:3: transfer_mb_per_second must be",
        ),
        (
            "--device sony --dataset large",
            "large dataset does not fit on \"sony\"",
        ),
        (
            "--device sony --dataset huge",
            "small, medium, large, sequoia",
        ),
        ("--device sony --cache 1MB", "cache is too small"),
        ("--device sony --seeds 1001", "1..=1000"),
        ("--device sony --users 0", "users must number from 1"),
        (
            "--device dms --dataset large --fragment-size 200MB",
            "too many subqueries",
        ),
        ("--all --device sony", "cannot be used with"),
        (
            &format!("{quick} --svg no/plot.svg"),
            "could not write no/plot.svg",
        ),
    ] {
        simulate(&place, flags).await.fails(&[words]);
    }
}
