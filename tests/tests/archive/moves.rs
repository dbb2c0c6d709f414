//! What may leave a table, and what happens to writes meanwhile.

use std::time::Duration;

use hmhybrid_client::proto::ArchiveRule;
use hmhybrid_tests::{Fault, Message, Stack, call, eventually, sql};

use crate::support::{EVENT_PATTERNS, EVENTS, Tier, assert_fails, files_in};

const ALL: &str = "SELECT * FROM event";
/// The rows have been read, and their objects are about to be written.
const ANNOUNCED: Message = Message::commit_after("INSERT INTO hmhybrid.archive_object");

#[tokio::test]
async fn rows_leave_and_rejoin_memory_with_their_pending_writes() {
    let tier = Tier::start(Stack::of(EVENTS, &EVENT_PATTERNS).lazy_flush(), |_| {}).await;
    tier.memory(call!("add", 0, "pending")).await;
    tier.memory(call!("edit", 1, "edited")).await;
    let moved = tier.moved("event", "id <= 100 -- the old half").await;
    assert!(moved.rows == 101 && moved.fragments > 1, "{moved:?}");
    let gone = tier.run(call!("get", 1)).await;
    assert!(gone.is_empty() && !gone.forwarded());

    tier.memory(call!("add", 500, "after")).await;
    tier.agrees(ALL).await;
    let first = tier.fragments("event").await.remove(0);
    let job = tier.archive().restore("event", &[first.id]).await.unwrap();
    assert_eq!(job.finish().await.unwrap().rows, first.rows);
    tier.memory(call!("get", 1)).await;
    tier.agrees(ALL).await;
    tier.restored("event").await;
    tier.assert_tables_match().await;
    assert_eq!(
        files_in(tier.folder.path()),
        Vec::<std::path::PathBuf>::new()
    );
}

#[tokio::test]
async fn rows_written_during_a_move_leave_as_they_end_up() {
    let tier = Tier::start(Stack::of(EVENTS, &EVENT_PATTERNS).proxy(), |_| {}).await;
    let mut trap = tier.proxy().trap(ANNOUNCED, Fault::Delay);
    let meddle = async {
        trap.sprung().await;
        tier.memory(call!("edit", 1, "changed")).await;
        tier.memory(call!("edit", 2, "keep")).await;
        tier.memory(call!("edit", 99, "changed later")).await;
        tier.forwarded(sql!("DELETE FROM event WHERE id = 3")).await;
        drop(trap);
    };
    let (moved, ()) = tokio::join!(tier.moved("event", "id <= 100 AND note <> 'keep'"), meddle);
    assert_eq!((moved.rows, moved.rows_left), (98, 0));
    tier.agrees(ALL).await;
    tier.wait_for_no_orphans().await;
}

#[tokio::test]
async fn a_rewrite_during_a_move_takes_no_other_row() {
    let schema = format!("{EVENTS} DELETE FROM event WHERE id < 20");
    let tier = Tier::start(Stack::of(&schema, &[]).proxy(), |_| {}).await;
    let mut trap = tier.proxy().trap(ANNOUNCED, Fault::Delay);
    let rewrite = async {
        trap.sprung().await;
        // Rows of one transaction take each other's places.
        tier.direct.run("VACUUM FULL event").await;
        drop(trap);
    };
    let (moved, ()) = tokio::join!(tier.moved("event", "id <= 100"), rewrite);
    assert_eq!(moved.rows, 81);
    tier.agrees(ALL).await;
}

#[tokio::test]
async fn a_locked_row_stays_and_is_reported() {
    let tier = Tier::of(EVENTS).await;
    let other = tier.session().await;
    other
        .run("BEGIN; SELECT FROM event WHERE id = 5 FOR UPDATE")
        .await;
    let moved = tier.moved("event", "id <= 10").await;
    assert_eq!((moved.rows, moved.rows_left), (9, 1));
    tier.agrees(ALL).await;
}

#[tokio::test]
async fn a_keyless_table_keeps_its_duplicates() {
    let schema =
        "CREATE TABLE log (n int); INSERT INTO log SELECT n % 3 FROM generate_series(1, 300) n";
    let setup = Stack::of(schema, &[("log", "INSERT INTO log VALUES ($1)")]).lazy_flush();
    let tier = Tier::start(setup, |_| {}).await;
    tier.succeeds(call!("log", 1)).await;
    assert_eq!(tier.moved("log", "n < 2").await.rows, 201);
    tier.succeeds(call!("log", 1)).await;
    tier.agrees("SELECT n, count(*) FROM log GROUP BY n").await;
    tier.restored("log").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn referenced_rows_are_refused_whatever_the_action() {
    for action in ["NO ACTION", "CASCADE", "SET NULL"] {
        let schema = format!(
            "{EVENTS} CREATE TABLE reply (id int PRIMARY KEY, event int REFERENCES event ON DELETE {action})"
        );
        let setup = Stack::of(&schema, &[("reply", "INSERT INTO reply VALUES ($1, $2)")]);
        let tier = Tier::start(setup.lazy_flush().proxy(), |_| {}).await;
        tier.memory(call!("reply", 1, 200)).await;
        assert_fails(
            tier.try_move("event", "true").await,
            "23503",
            "from table reply",
        );
        assert_eq!(tier.hot_rows("event").await, 200);

        let mut trap = tier.proxy().trap(ANNOUNCED, Fault::Delay);
        let refer = async {
            trap.sprung().await;
            tier.succeeds(call!("reply", 2, 1)).await;
            drop(trap);
        };
        let (late, ()) = tokio::join!(tier.try_move("event", "id < 10"), refer);
        assert_fails(late, "23503", "still referenced");

        tier.moved("reply", "true").await;
        assert_eq!(tier.moved("event", "id < 10").await.rows, 9);
        assert_fails(
            tier.try_restore("reply").await,
            "23503",
            "could not restore fragment",
        );
        tier.restored("event").await;
        tier.restored("reply").await;
        tier.assert_tables_match().await;
    }
}

#[tokio::test]
async fn a_thread_of_rows_leaves_from_its_end() {
    let schema =
        "CREATE TABLE post (id int PRIMARY KEY, parent int REFERENCES post ON DELETE CASCADE);
        INSERT INTO post SELECT n, nullif(n - 1, 0) FROM generate_series(1, 200) n";
    let tier = Tier::of(schema).await;
    assert_fails(
        tier.try_move("post", "id < 100").await,
        "23503",
        "still referenced",
    );
    assert!(tier.moved("post", "true").await.fragments > 1);
    tier.restored("post").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn partitions_move_through_their_root() {
    let schema = "CREATE TABLE part (id int PRIMARY KEY, note text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF part FOR VALUES FROM (0) TO (50);
        CREATE TABLE high (note text, id int NOT NULL); ALTER TABLE part ATTACH PARTITION high DEFAULT;
        INSERT INTO part SELECT n, n FROM generate_series(1, 100) n";
    let tier = Tier::of(schema).await;
    assert_fails(
        tier.try_move("low", "true").await,
        "0A000",
        "is a partition",
    );
    assert_eq!(tier.moved("part", "id < 20 OR id > 90").await.rows, 29);
    tier.on_both("ALTER TABLE part ADD size int DEFAULT 3")
        .await;
    tier.agrees("SELECT * FROM part").await;
    tier.refuses(
        "SELECT * FROM low",
        "0A000",
        "public.part has archived rows",
    )
    .await;
    tier.restored("part").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn a_rule_outlives_its_server() {
    let quick =
        |s: &mut hmhybrid_server::ArchiveSettings| s.rule_interval = Duration::from_millis(100);
    let mut tier = Tier::start(Stack::of(EVENTS, &[]), quick).await;
    let rule = |column: &str, age: &str| {
        Some(ArchiveRule {
            column: column.into(),
            older_than: age.into(),
        })
    };
    for (column, age, sqlstate, words) in [
        ("note", "1 day", "42804", "neither a date"),
        ("nothing", "1 day", "42703", "no column"),
        ("at", "90", "22023", "with a unit"),
        ("at", "-1 day", "22023", "positive"),
    ] {
        assert_fails(
            tier.archive().set_rule("event", rule(column, age)).await,
            sqlstate,
            words,
        );
    }
    tier.on_both("INSERT INTO event VALUES (300, '2999-01-01')")
        .await;
    tier.archive()
        .set_rule("event", rule("AT", "30 days"))
        .await
        .unwrap();
    eventually("the rule to run", async || {
        tier.hot_rows("event").await == 1
    })
    .await;

    tier.kill_and_restart().await;
    tier.on_both("INSERT INTO event VALUES (301, '2001-01-01')")
        .await;
    eventually("the rule to run again", async || {
        tier.hot_rows("event").await == 1
    })
    .await;
    tier.agrees(ALL).await;
    let listed = tier.archive().list(None).await.unwrap().tables;
    assert_eq!(listed[0].rule, rule("at", "30 days"));
    assert_fails(tier.try_restore("event").await, "55000", "rule");
    tier.archive().set_rule("event", None).await.unwrap();
    tier.restored("event").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn platters_fill_one_after_another() {
    let profile = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    let text = "name = 'tiny'\ndrives = 1\ntransfer_mb_per_second = 1\nseek_start_seconds = 1
                platters = 2\nplatter_gb = 0.000004\nswitch_seconds = 5";
    std::fs::write(&profile, text).unwrap();
    let device = profile.path().display().to_string();
    let tier = Tier::start(Stack::of(EVENTS, &[]), |s| {
        (s.device, s.fragment_bytes) = (device, Some(2048))
    })
    .await;
    let full = assert_fails(
        tier.try_move("event", "true").await,
        "53100",
        "\"tiny\" is full",
    );
    let moved = 200 - tier.hot_rows("event").await;
    assert!(
        full.detail().contains(&format!("The {moved} rows")),
        "{full}"
    );
    for platter in ["platter-0001", "platter-0002"] {
        let files = files_in(&tier.folder.path().join(platter));
        let bytes: u64 = files
            .iter()
            .map(|file| file.metadata().unwrap().len())
            .sum();
        assert!(
            (2000..=4000).contains(&bytes),
            "{platter} has {bytes} bytes"
        );
    }
    tier.agrees(ALL).await;
    assert_eq!(tier.archive().list(None).await.unwrap().platter_switches, 2);
}
