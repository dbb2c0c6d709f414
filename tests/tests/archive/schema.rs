//! Older fragments after DDL: the right answer, or a refusal that has a way out.

use hmhybrid_client::ToValue;

use crate::support::{EVENTS, Tier, assert_fails};

const ALL: &str = "SELECT * FROM event";

async fn half_archived(schema: &str) -> Tier {
    let tier = Tier::of(schema).await;
    tier.moved("event", "id <= 100").await;
    tier.agrees(ALL).await;
    tier
}

#[tokio::test]
async fn columns_are_added_dropped_and_renamed() {
    let tier = half_archived(EVENTS).await;
    let changes = [
        "ADD size int NOT NULL DEFAULT 7, ADD tags text[] DEFAULT '{a,\"b c\"}', ADD blank date",
        "ALTER size SET DEFAULT 8, ALTER blank SET DEFAULT '2000-01-01'",
        "ADD doubled int GENERATED ALWAYS AS (id * 2 + size) STORED",
        "DROP note, ADD note text DEFAULT 'another'",
        "RENAME at TO \"When\"",
        "ALTER note TYPE varchar COLLATE linguistic",
    ];
    for change in changes {
        tier.on_both(&format!("ALTER TABLE event {change}")).await;
        tier.agrees(ALL).await;
    }
    // PostgreSQL forgets the defaults that columns were added with.
    tier.on_both("VACUUM FULL event").await;
    tier.agrees(ALL).await;
    tier.moved("event", "id <= 150").await;
    tier.on_both(
        "CREATE SCHEMA old; ALTER TABLE event SET SCHEMA old; ALTER TABLE old.event RENAME TO past",
    )
    .await;
    let recent = "SELECT * FROM old.past WHERE \"When\" > '2020-05-01' AND size = 7";
    assert!(tier.agrees(recent).await.pruned > 0);
    assert_eq!(tier.restored("old.past").await.rows, 150);
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn a_rewritten_column_is_refused_until_accepted() {
    let tier = half_archived(EVENTS).await;
    tier.on_both("ALTER TABLE event ALTER id TYPE bigint").await;
    tier.refuses(ALL, "55000", "changed from integer to bigint")
        .await;
    assert_fails(tier.try_restore("event").await, "55000", "fragment");
    tier.agrees("SELECT note FROM event").await;
    tier.archive().accept("event", "id", None).await.unwrap();
    tier.agrees(ALL).await;

    tier.on_both("ALTER TABLE event ALTER note TYPE text USING upper(note)")
        .await;
    tier.refuses(ALL, "55000", "ALTER ... USING").await;
    tier.agrees("SELECT id, at FROM event").await;

    tier.on_both("ALTER TABLE event ADD size int DEFAULT 7")
        .await;
    tier.agrees("SELECT size FROM event").await;
    tier.on_both("ALTER TABLE event ALTER size TYPE int USING size * 2")
        .await;
    tier.refuses("SELECT size FROM event", "55000", "ALTER ... USING")
        .await;
}

#[tokio::test]
async fn a_column_without_a_value_for_old_rows_needs_one() {
    let tier = half_archived(EVENTS).await;
    tier.on_both("ALTER TABLE event ADD luck int DEFAULT (random() * 0)::int + 4")
        .await;
    tier.refuses(ALL, "55000", "\"luck\"").await;
    let fill = async |text: &str| {
        tier.archive()
            .accept("event", "luck", Some(text.into_value()))
            .await
    };
    assert_fails(fill("four").await, "22P02", "four");
    fill("4").await.unwrap();
    tier.agrees(ALL).await;
    tier.restored("event").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn an_enum_may_grow_but_swapped_labels_are_refused() {
    let schema = "CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TABLE event (id int PRIMARY KEY, mood mood);
        INSERT INTO event SELECT n, CASE WHEN n < 90 THEN 'sad' ELSE 'glad' END::mood
        FROM generate_series(1, 200) n";
    let tier = half_archived(schema).await;
    tier.on_both("ALTER TYPE mood ADD VALUE 'so-so' BEFORE 'glad'")
        .await;
    assert!(
        tier.agrees("SELECT * FROM event WHERE mood > 'so-so'")
            .await
            .pruned
            > 0
    );
    tier.on_both(
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'x'; ALTER TYPE mood RENAME VALUE 'glad' TO 'sad';
         ALTER TYPE mood RENAME VALUE 'x' TO 'glad'",
    )
    .await;
    tier.refuses(ALL, "55000", "a label").await;
}

#[tokio::test]
async fn a_new_collation_voids_the_statistics() {
    let schema = "CREATE TABLE event (id int PRIMARY KEY, word text);
        INSERT INTO event VALUES (1, 'B'), (2, 'Z'), (3, 'b')";
    let tier = half_archived(schema).await;
    let sql = "SELECT * FROM event WHERE word > 'c'";
    assert_eq!(tier.agrees(sql).await.pruned, 1);
    tier.on_both("ALTER TABLE event ALTER word TYPE text COLLATE linguistic")
        .await;
    assert_eq!(tier.agrees(sql).await.rows, 1);
}

#[tokio::test]
async fn rows_of_a_dropped_table_can_be_given_to_another() {
    let tier = half_archived(EVENTS).await;
    tier.direct
        .run("CREATE TABLE heir AS SELECT note, id, at FROM event; DROP TABLE event; ALTER TABLE heir RENAME TO event")
        .await;
    let listed = tier.archive().list(None).await.unwrap().tables;
    assert!(listed[0].dropped && listed[0].rows == 100, "{listed:?}");
    tier.direct
        .run("UPDATE hmhybrid.archive_table SET rel = 'event'")
        .await;
    tier.agrees("SELECT id, at, note FROM event").await;
}
