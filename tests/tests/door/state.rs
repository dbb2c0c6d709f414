//! A connection's state is honoured, and stays its own.

use hmhybrid_tests::{Direct, Stack};

use crate::{
    pair::{Pair, open},
    wire::{Wire, has_error},
};

const USE: &str = "SELECT * FROM sample WHERE id = 1
    B - s 1 | E - | Bb - s 1 | E - | S
    UPDATE sample SET at = '2024-05-06 07:08', day = '01/02/2024' WHERE id = 2
    P - <stamp> | B - - 2024-05-06T07:08 2024-01-02 2 | E - | B - s 2 | E - | S
    P - <rename> | B - - 0xc3ab 1 | E - | S
    SELECT owner, balance FROM account WHERE id = 1";

#[tokio::test]
async fn settings_are_honoured_and_do_not_leak() {
    let mut pair = Pair::start().await;
    let other_schema = "CREATE SCHEMA other; CREATE TABLE other.account AS
        SELECT 1 AS id, 'other' AS owner, 0::bigint AS balance";
    pair.same(&other_schema.replace('\n', " ")).await;
    pair.same("P s <sample> | S").await;
    let read = "SELECT * FROM sample WHERE id = 1";
    let mut bystander = Wire::connect(&pair.url).await;
    let usual = bystander.run(read).await;
    for change in [
        "SET TimeZone = 'Asia/Kolkata'",
        "SET DateStyle = 'German'",
        "SET DateStyle = 'ISO, DMY'",
        "SET IntervalStyle = 'iso_8601'",
        "SET extra_float_digits = -3",
        "SET bytea_output = 'escape'",
        "SET client_encoding = 'LATIN1'",
        "SET search_path = other, public",
        "X SELECT set_config('TimeZone', 'America/Lima', false) | S",
        "DO $$ BEGIN SET DateStyle = 'SQL'; END $$",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
        "BEGIN; SET TimeZone = 'Asia/Tokyo'; ROLLBACK",
    ] {
        pair.same(change).await;
        pair.same(USE).await;
        assert_eq!(bystander.run(read).await, usual, "{change}");
        pair.same("RESET ALL").await;
        pair.in_memory("B - s 1 | E - | S").await;
    }
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn settings_of_the_startup_packet_count() {
    let mut pair = Pair::start().await;
    for setting in [
        ("TimeZone", "Europe/Oslo"),
        ("client_encoding", "LATIN1"),
        ("replication", "False"),
        (
            "options",
            "-c DateStyle=SQL -c default_transaction_read_only=on",
        ),
    ] {
        pair.reconnect(&[setting]).await;
        pair.same("P s <sample> | S").await;
        pair.same(USE).await;
    }
}

#[tokio::test]
async fn another_role_has_its_own_rights() {
    let mut pair = Pair::start().await;
    let admin = Direct::connect(&pair.stack.admin_url).await;
    admin.run("CREATE ROLE visitor; GRANT visitor TO app").await;
    pair.same("P g <get> | S\nSET ROLE visitor").await;
    pair.fails("SELECT owner, balance FROM account WHERE id = 1", "42501")
        .await;
    pair.fails("B - g 1 | E - | S", "42501").await;
    pair.fails("DELETE FROM account WHERE id = 1", "42501")
        .await;
    pair.same("RESET ROLE").await;
    pair.in_memory("B - g 1 | E - | S").await;
    pair.same("GRANT ALL ON account TO visitor\nSET ROLE visitor")
        .await;
    pair.same("DELETE FROM account WHERE id = 1\nRESET ROLE\nB - g 1 | E - | S")
        .await;
}

#[tokio::test]
async fn a_read_only_transaction_refuses_writes() {
    let mut pair = Pair::start().await;
    for begin in ["BEGIN READ ONLY", "BEGIN\nSET TRANSACTION READ ONLY"] {
        pair.same(begin).await;
        pair.same("SELECT owner, balance FROM account WHERE id = 1")
            .await;
        pair.fails("DELETE FROM account WHERE id = 1", "25006")
            .await;
        pair.same("ROLLBACK").await;
    }
    pair.in_memory("DELETE FROM account WHERE id = 1").await;
}

#[tokio::test]
async fn a_temporary_table_hides_the_cached_one_until_discarded() {
    let mut pair = Pair::start().await;
    let read = "SELECT owner, balance FROM account WHERE id = 1";
    let usual = pair.same(read).await;
    pair.same(
        "P g <get> | S
         CREATE TEMP TABLE account (id int, owner text, balance bigint)
         INSERT INTO account VALUES (1, 'mine', 1)
         SET TimeZone = 'Asia/Tokyo'",
    )
    .await;
    assert_ne!(pair.same(read).await, usual);
    assert_eq!(Wire::connect(&pair.url).await.run(read).await, usual);
    pair.same("DISCARD ALL").await;
    pair.fails("B - g 1 | E - | S", "26000").await;
    pair.in_memory(read).await;
    pair.in_memory("P g <sample> | B - g 1 | E - | S").await;
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn lastval_never_gives_the_id_of_an_earlier_row() {
    let schema = "CREATE TABLE event (id serial PRIMARY KEY, kind text)";
    let patterns = [("log", "INSERT INTO event (kind) VALUES ($1)")];
    let (_stack, url) = open(Stack::of(schema, &patterns)).await;
    let mut wire = Wire::connect(&url).await;
    for recall in ["SELECT lastval()", "SELECT currval('event_id_seq')"] {
        wire.run("INSERT INTO event DEFAULT VALUES").await;
        wire.run(recall).await;
        wire.run("INSERT INTO event (kind) VALUES ('in memory')")
            .await;
        assert!(has_error(&wire.ask(recall).await, "55000"), "{recall}");
    }
}
