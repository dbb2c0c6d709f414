//! Plays scripts/*.txt. A failed script does not hide the ones after it.

use std::fmt::Write;
use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use crate::play::Stage;
use crate::script::parse;

async fn play_all(text: &str) {
    let scripts = parse(text);
    let (mut stage, mut failed) = (Stage::new(&scripts).await, Vec::new());
    for script in &scripts {
        println!("== {}", script.name);
        let played = AssertUnwindSafe(stage.play(script)).catch_unwind().await;
        if played.is_err() {
            failed.push(&script.name);
            stage = Stage::new(&scripts).await;
        }
    }
    assert!(failed.is_empty(), "failed: {failed:#?}");
}

macro_rules! files {
    ($($name:ident),+) => {$(
        #[tokio::test]
        async fn $name() {
            play_all(include_str!(concat!("scripts/", stringify!($name), ".txt"))).await;
        }
    )+};
}

files!(anomalies, recheck, unique, foreign_keys, locks, one_request);
files!(failed, moves, moved_locks, isolation);

/// Each way to lock a row, and its strength from FOR KEY SHARE (0) to FOR UPDATE (3).
const LOCKERS: [(&str, u8); 7] = [
    ("SELECT n FROM item WHERE id = 1 FOR KEY SHARE", 0),
    ("SELECT n FROM item WHERE id = 1 FOR SHARE", 1),
    ("SELECT n FROM item WHERE id = 1 FOR NO KEY UPDATE", 2),
    ("SELECT n FROM item WHERE id = 1 FOR UPDATE", 3),
    ("UPDATE item SET n = n + 1 WHERE id = 1", 2),
    ("UPDATE item SET id = 4 WHERE id = 1", 3),
    ("DELETE FROM item WHERE id = 1", 3),
];

/// A script for each holder and each asker. `then` is the rest of the holder's first line.
fn every_pair(holders: &[(&str, u8)], askers: &[(&str, u8)], then: &str) -> String {
    let mut text = String::new();
    for (holder, held) in holders {
        for (asker, asked) in askers {
            let remark = if held + asked >= 3 { "  -- waits" } else { "" };
            let lines = format!("a: {holder}{then}\nb: {asker}{remark}\na: COMMIT\nb: COMMIT");
            writeln!(text, "== {holder}, then {asker}\n{lines}").unwrap();
        }
    }
    text
}

#[tokio::test]
async fn lock_modes_conflict_as_in_postgres() {
    play_all(&every_pair(&LOCKERS, &LOCKERS, "")).await;
}

#[tokio::test]
async fn a_lock_keeps_its_mode_across_a_move() {
    play_all(&every_pair(&LOCKERS[..5], &LOCKERS[..4], "; !SELECT 1")).await;
}
