//! `learn` writes a patterns file that is ready to serve.

use hmhybrid_tests::Stack;

use crate::{
    pair::{SCHEMA, open},
    wire::Wire,
};

#[tokio::test]
async fn what_was_learnt_runs_in_memory() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("learnt.sql");
    let setup = Stack::of(SCHEMA, &[]).settings(|s| s.learn = Some(path.clone()));
    let (mut stack, url) = open(setup).await;
    let read = |id| format!("SELECT owner FROM account WHERE id = {id}");
    let write = "P - UPDATE account SET balance = $1 WHERE id = $2 | B - - 1 1 | E - | S";
    let mut wire = Wire::connect(&url).await;
    wire.run("SELECT rank() OVER (ORDER BY id) FROM account")
        .await;
    wire.run("SELECT 1; SELECT count(*) FROM pg_class; SET TimeZone = 'UTC'")
        .await;
    wire.ask("SELECT * FROM missing").await;
    for id in 1..=3 {
        wire.run(&read(id)).await;
    }
    wire.run(&format!("{write} | {write}")).await;
    assert_eq!(stack.status().await.memory_transactions, 0);
    stack.stop().await;

    let text = std::fs::read_to_string(&path).unwrap();
    let notes: Vec<_> = text
        .lines()
        .filter(|line| line.starts_with("-- count"))
        .collect();
    assert_eq!(notes.len(), 3, "{text}");
    assert_eq!(
        notes[..2],
        ["-- count: 3; route: memory", "-- count: 2; route: memory"]
    );
    assert!(
        notes[2].starts_with("-- count: 1; route: forwarded: "),
        "{text}"
    );

    stack.settings.learn = None;
    stack.settings.patterns = hmhybrid_files::read_patterns(&path).unwrap();
    assert!(
        stack.settings.patterns[0].sql.contains("WHERE id = $1"),
        "{text}"
    );
    stack.start().await;
    let mut wire = Wire::connect(&url).await;
    wire.run(&read(5)).await;
    wire.run(write).await;
    let status = stack.status().await;
    assert_eq!(
        (status.memory_transactions, status.forwarded_transactions),
        (2, 0)
    );
}
