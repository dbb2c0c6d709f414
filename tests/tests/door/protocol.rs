//! Every kind of message gets the replies that PostgreSQL gives.

use crate::{
    pair::{Pair, bank},
    script::frames,
    wire::{Wire, has_error},
};

#[tokio::test]
async fn simple_queries() {
    Pair::check(
        "SELECT owner, balance FROM account WHERE id = 1
         ;
         /* nothing */
         DELETE FROM account WHERE id = 1; SELECT id, balance FROM account WHERE id >= 0 ORDER BY id;
         DELETE FROM account WHERE id = 2; SELECT count(*) FROM account; SELECT 1 / 0
         DELETE FROM account WHERE id = 2; INSERT INTO account VALUES (3, 'x', 1)
         DELETE FROM account WHERE id = 2; SELEC
         DELETE FROM account WHERE id = 2; SELECT 'open
         <get>
         DO $$ BEGIN RAISE NOTICE 'a; b' USING HINT = 'c'; END $$
         DROP TABLE IF EXISTS missing",
    )
    .await;
}

#[tokio::test]
async fn extended_queries_in_both_formats() {
    let mut pair = Pair::start().await;
    pair.in_memory(
        "P s <sample> | DS s | S
         B - s 1 | DP - | E - | B - s 2 | E - | B - s null | E - | S
         Bb - s 0x00000001 | DP - | E - | Bb - s 2 | E - | S
         P - <stamp> | DS - | B - - 0x0002b5811750c001 0x00002279 2 | DP - | E - | S
         P - <rename> | H
         Bb - - 0x5a6fc3ab 1 | E - | H
         B - s 2 | E - | S
         CS s | CS s | S",
    )
    .await;
    pair.same(
        "P - SELECT $1::int, owner FROM account ORDER BY id | Bb - - 0x00000007 | DP - | E - | S
         P - | DS - | B - - | DP - | E - | S
         S",
    )
    .await;
}

#[tokio::test]
async fn error_fields() {
    let mut pair = Pair::start().await;
    pair.in_memory(
        "INSERT INTO account VALUES (1, 'x', 1)
         INSERT INTO account VALUES (9, 'owner1', 1)
         INSERT INTO account VALUES (9, NULL, 1)
         INSERT INTO account VALUES (9, 'x', -1)
         P - <add> | B - - 9223372036854775807 1 | E - | S",
    )
    .await;
}

#[tokio::test]
async fn bad_values_fail_where_postgres_fails_them() {
    Pair::check(
        "P s <get> | S
         B - s one | E - | S
         B - s 99999999999 | E - | S
         B - s 0x01 | E - | S
         B - s | E - | S
         B - s 1 2 | E - | S
         P - <rename> | B - - 0xff 1 | E - | S
         SELECT owner, balance FROM account WHERE id = 'one'
         X SELECT owner, balance FROM account WHERE id = 'one' | S",
    )
    .await;
}

#[tokio::test]
async fn portals_with_row_limits() {
    let mut pair = Pair::start().await;
    pair.in_memory(
        "P s <from> | B p s 1 | E p 2 | E p 3 | E p 1 | E p | S
         BEGIN
         B p s 1 | Bb q s 3 | E p 1 | E q 1 | S
         DELETE FROM account WHERE id = 4
         DP q | E q 9 | CP q | S
         P - <rename> | B - - new 1 | E - 1 | E - 1 | S",
    )
    .await;
    pair.same(
        "P - SELECT id FROM account ORDER BY 1 | B q - | E q 2 | E p 2 | E q | S
         B p s 1 | S
         E p | S
         DP p | S
         ROLLBACK
         E p | S
         P - <close> | B p - 1 | E p | E p | S",
    )
    .await;
}

#[tokio::test]
async fn a_portal_name_is_free_again_once_closed() {
    Pair::check(
        "P s <from> | S
         BEGIN
         B p s 1 | S
         SAVEPOINT a
         E p | CP p | B p s 2 | E p 1 | CP p | S
         B q s 1 | E q 1 | S
         ROLLBACK TO a
         B q s 2 | E q 1 | S
         CLOSE q
         B q s 3 | E q | S
         COMMIT",
    )
    .await;
}

#[tokio::test]
async fn what_is_gone_cannot_be_run() {
    Pair::check(
        "B - missing | S
         DS missing | S
         DP missing | S
         X INSERT INTO note VALUES (1) | S
         SELECT owner, balance FROM account WHERE id = 1
         B - - | E - | S
         DS - | S
         X INSERT INTO note VALUES (2) | CS - | S
         B - - | E - | S
         BEGIN
         P - <close> | B - - 1 | S
         SELECT owner, balance FROM account WHERE id = 1
         E - | S
         ROLLBACK",
    )
    .await;
}

#[tokio::test]
async fn an_error_skips_to_sync() {
    Pair::check(
        "P a <add> | P g <get> | S
         B - a 1 1 | E - | B - a -999 2 | E - | P late <close> | CS g | B - g 1 | E - | S
         B - g 1 | E - | B - late 1 | E - | S
         B - a 1 1 | E - | X SELEC | B - a 1 1 | E - | S | B - a 1 3 | E - | S
         B - a -999 1 | E - | H
         B - a 1 1 | E - | S
         P a <get> | S",
    )
    .await;
}

#[tokio::test]
async fn deallocate_reaches_statements_that_only_the_door_has() {
    Pair::check(
        "P a <get> | P b <get> | P c <add> | P d <get> | S
         EXECUTE c(5, 1)
         EXPLAIN (COSTS off) EXECUTE d(NULL)
         PREPARE b AS SELECT 1
         DEALLOCATE a
         B - a 1 | E - | S
         P a <close> | P e <get> | B - b 1 | E - | S
         BEGIN; SELECT 1 / 0
         DEALLOCATE e
         ROLLBACK
         X DEALLOCATE PREPARE e | S
         DEALLOCATE ALL
         B - b 1 | E - | S
         PREPARE b AS <add>
         B - b 1 1 | E - | CS b | S
         EXECUTE b(1, 1)",
    )
    .await;
}

#[tokio::test]
async fn ddl_under_a_prepared_statement() {
    let mut pair = Pair::start().await;
    pair.same(
        "P s <sample> | P g <get> | B - s 1 | E - | S
         ALTER TABLE sample ADD extra int DEFAULT 7
         ALTER TABLE account ADD extra int
         B - g 1 | E - | S",
    )
    .await;
    pair.fails("B - s 1 | E - | S", "0A000").await;
    pair.stack.wait_for_memory("sample").await;
    pair.fails("B - s 1 | E - | S", "0A000").await;
    pair.in_memory("P - <sample> | B - - 1 | DP - | E - | S")
        .await;
    pair.same("DROP TABLE account").await;
    let replies = pair.door.ask("B - g 1 | E - | S").await;
    assert!(has_error(&replies, "42P01"), "{replies:?}");
}

#[tokio::test]
async fn cursors_and_copy() {
    Pair::check(
        "DELETE FROM account WHERE id = 1
         COPY account TO STDOUT
         X COPY (SELECT id FROM account ORDER BY 1) TO STDOUT (FORMAT binary) | S
         COPY account FROM STDIN (FORMAT csv)
         d 6,six,6 | d 7,seven,7 | c
         SELECT owner, balance FROM account WHERE id = 7
         X COPY account FROM STDIN (FORMAT csv) | S
         d 8,eight,8 | c | S
         COPY account FROM STDIN (FORMAT csv)
         d 9,nine,9 | f
         X COPY account FROM STDIN (FORMAT csv) | S
         d 8,again,8 | c | S
         BEGIN; DELETE FROM account WHERE id = 2
         DECLARE c CURSOR WITH HOLD FOR SELECT id FROM account ORDER BY id
         FETCH 2 c
         E c 1 | S
         COMMIT
         DELETE FROM account WHERE id = 8
         FETCH ALL c",
    )
    .await;
}

#[tokio::test]
async fn notifications_reach_an_idle_listener() {
    let mut pair = Pair::start().await;
    pair.same("LISTEN news\nBEGIN\nNOTIFY news, 'own'\nCOMMIT")
        .await;
    Wire::connect(&pair.url).await.run("NOTIFY news, 'a'").await;
    let mut other = Wire::connect(&pair.reference_url).await;
    other.run("NOTIFY news, 'a'").await;
    assert_eq!(pair.door.reply().await, pair.reference.reply().await);
}

#[tokio::test]
async fn only_open_portals_count_against_the_limit() {
    let (_stack, url) = bank().await;
    let mut wire = Wire::connect(&url).await;
    let sql = "UPDATE account SET owner = $1 WHERE id = $2 RETURNING id, owner";
    wire.run(&format!("BEGIN | P s {sql} | S")).await;
    let bind = |name: usize| format!("B p{name} s {} 1", "x".repeat(8 << 20));
    let again = frames(&format!("{} | CP p0 | S", bind(0))).concat();
    for _ in 0..33 {
        wire.write(&again).await;
        assert_eq!(wire.until_ready().await, ["2 ", "3 ", "Z T"]);
    }
    let mut refused = false;
    for name in 0..11 {
        let binds: Vec<_> = (0..1000).map(|n| format!("B p{name}_{n} s x 1")).collect();
        let replies = wire.ask(&format!("{} | S", binds.join(" | "))).await;
        refused = has_error(&replies, "54000");
    }
    assert!(refused);
}

#[tokio::test]
async fn copy_data_may_be_sent_ahead() {
    let mut pair = Pair::start().await;
    let copy = "X COPY account FROM STDIN (FORMAT csv) | d 6,six,6 | d 7,seven,7 | c | S";
    pair.same(copy).await;
    assert_eq!(
        pair.door.until_ready().await,
        pair.reference.until_ready().await
    );
    pair.assert_tables_match().await;
}
