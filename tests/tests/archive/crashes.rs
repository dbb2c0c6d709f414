//! No failure at any step loses a row or doubles one.

use hmhybrid_scratch::Postgres;
use hmhybrid_server::uninstall;
use hmhybrid_tests::{Fault, Message, Stack, call, eventually};

use crate::support::{EVENT_PATTERNS, EVENTS, Tier, assert_fails, files_in};

const ALL: &str = "SELECT * FROM event";
const BEGIN: Message = Message::any("BEGIN READ WRITE; SET LOCAL hmhybrid.writer");
const DELETE: &str = "t USING pg_temp";
const INSERT: &str = "OVERRIDING SYSTEM VALUE";
const STAGED: &str = "SELECT count(*) FROM pg_class WHERE relname LIKE 'stage\\_%'";

async fn owned_behind_proxy() -> Tier {
    let setup = Stack::of(EVENTS, &EVENT_PATTERNS).lazy_flush().proxy();
    Tier::start(setup, |s| s.large_value_bytes = 1024).await
}

/// Each row is in the table or the archive, memory shows the table, and no object is left over.
async fn assert_whole(tier: &Tier) {
    tier.agrees(ALL).await;
    tier.wait_for_memory("get").await;
    let reads = [1, 2, 100].map(|id| call!("get", id));
    tier.assert_memory_matches_tables(reads.into()).await;
    tier.wait_for_no_orphans().await;
}

async fn kill_at_each(steps: &[Message], restoring: bool) {
    let mut tier = owned_behind_proxy().await;
    tier.memory(call!("edit", 2, "large ".repeat(300))).await;
    let faults = [Fault::CutBefore, Fault::CutAfter];
    for (round, (step, fault)) in steps
        .iter()
        .flat_map(|s| faults.map(|f| (s, f)))
        .enumerate()
    {
        if restoring {
            tier.moved("event", "id <= 100").await;
        } else {
            tier.restored("event").await;
        }
        tier.succeeds(call!("add", -(round as i32), "pending"))
            .await;
        let mut trap = tier.proxy().trap(*step, fault);
        let job = match restoring {
            true => tier.archive().restore("event", &[]).await,
            false => tier.archive().move_rows("event", "id <= 100", None).await,
        };
        trap.sprung().await;
        tier.kill_and_restart().await;
        assert!(job.unwrap().finish().await.is_err(), "{step:?} {fault:?}");
        assert_whole(&tier).await;
    }
    tier.restored("event").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn a_kill_at_any_step_of_a_move() {
    let announce = Message::commit_after("INSERT INTO hmhybrid.archive_object");
    let steps = [
        announce,
        BEGIN,
        Message::any(DELETE),
        Message::commit_after(DELETE),
    ];
    kill_at_each(&steps, false).await;
}

#[tokio::test]
async fn a_kill_at_any_step_of_a_restore() {
    let stage = Message::any("CREATE UNLOGGED TABLE");
    kill_at_each(
        &[stage, Message::any(INSERT), Message::commit_after(INSERT)],
        true,
    )
    .await;
}

#[tokio::test]
async fn a_commit_that_arrives_after_its_connection_was_lost() {
    let tier = owned_behind_proxy().await;
    let mut trap = tier
        .proxy()
        .trap(Message::commit_after(DELETE), Fault::CutThenDeliver);
    let (outcome, ()) = tokio::join!(tier.try_move("event", "id <= 100"), trap.sprung());
    assert_fails(outcome, "08007", "may or may not");
    drop(trap);
    tier.direct
        .wait_for("SELECT count(*) < 200 FROM event")
        .await;
    assert_whole(&tier).await;
}

#[tokio::test]
async fn a_server_that_has_lost_its_lease_moves_nothing() {
    let mut tier = owned_behind_proxy().await;
    let mut trap = tier.proxy().trap(BEGIN, Fault::Delay);
    let depose = async {
        trap.sprung().await;
        tier.direct
            .run("UPDATE hmhybrid.lease SET epoch = epoch + 1")
            .await;
        drop(trap);
    };
    let (outcome, ()) = tokio::join!(tier.try_move("event", "true"), depose);
    assert_eq!(outcome.unwrap_err().sqlstate(), "57P03");
    tier.kill_and_restart().await;
    assert_eq!(tier.hot_rows("event").await, 200);
    assert_whole(&tier).await;
}

#[tokio::test]
async fn a_crash_of_postgres_empties_the_cache_but_no_answer() {
    let postgres = Postgres::start().await.unwrap();
    let tier = Tier::start_on(&postgres, Stack::of(EVENTS, &[]), |_| {}).await;
    tier.moved("event", "true").await;
    tier.agrees(ALL).await;
    postgres.restart().await.unwrap();
    let mut rows = 0;
    eventually("an answer", async || {
        tier.ask(ALL, &[])
            .await
            .map(|(found, _)| rows = found.len())
            .is_ok()
    })
    .await;
    assert_eq!(rows, 200);
}

#[tokio::test]
async fn staged_tables_go_at_a_stop_and_after_a_kill() {
    let mut tier = Tier::of(EVENTS).await;
    tier.moved("event", "true").await;
    tier.agrees(ALL).await;
    assert_ne!(tier.direct.value(STAGED).await, "0");
    tier.kill_and_restart().await;
    tier.direct
        .wait_for(&format!("SELECT ({STAGED}) = 0"))
        .await;
    tier.agrees(ALL).await;
    tier.stop().await;
    assert_eq!(tier.direct.value(STAGED).await, "0");
}

#[tokio::test]
async fn uninstall_keeps_the_catalog_of_archived_rows() {
    let mut tier = Tier::of(EVENTS).await;
    tier.moved("event", "id < 50").await;
    tier.stop().await;
    let refusal = uninstall(&tier.url).await.unwrap_err();
    assert!(
        refusal.message.contains("still holds rows of public.event"),
        "{refusal}"
    );

    Stack::start(&mut tier).await;
    tier.restored("event").await;
    tier.stop().await;
    uninstall(&tier.url).await.unwrap();
    assert_eq!(
        tier.direct
            .value("SELECT to_regnamespace('hmhybrid')")
            .await,
        "NULL"
    );
    assert_eq!(tier.direct.tables().await, tier.reference().tables().await);
    assert!(files_in(tier.folder.path()).is_empty());
}

#[tokio::test]
async fn version_1_upgrades_with_its_journal_pending() {
    let mut tier = Tier::start(Stack::of(EVENTS, &EVENT_PATTERNS).lazy_flush(), |_| {}).await;
    tier.memory(call!("add", 0, "in the journal")).await;
    tier.kill();
    // Version 2 only adds to version 1, whose checksum is that of the released file.
    let version_1 = "
        DROP TABLE hmhybrid.archive_object, hmhybrid.archive_table, hmhybrid.archive_cache;
        DROP TABLE hmhybrid.receipt;
        DELETE FROM hmhybrid.migration WHERE version > 1;
        SELECT left(encode(checksum, 'hex'), 16) FROM hmhybrid.migration";
    assert_eq!(tier.direct.value(version_1).await, "4eda03cfb33c18c1");
    assert_eq!(
        tier.direct
            .value("SELECT count(*) FROM hmhybrid.journal")
            .await,
        "1"
    );
    Stack::start(&mut tier).await;
    assert_eq!(tier.moved("event", "id = 0").await.rows, 1);
    tier.agrees(ALL).await;
}
