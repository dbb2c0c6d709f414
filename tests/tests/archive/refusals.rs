//! Moves and restores that are refused, with the reason.

use crate::support::{EVENTS, Tier, assert_fails};

const ALL: &str = "SELECT * FROM event";

#[tokio::test]
async fn tables_that_would_react_are_refused() {
    let schema = format!(
        "{EVENTS} CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE VIEW recent AS TABLE event"
    );
    let tier = Tier::of(&schema).await;
    let obstacles = [
        (
            "CREATE TRIGGER t BEFORE DELETE ON event FOR EACH ROW EXECUTE FUNCTION skip()",
            "trigger t",
            "ALTER TABLE event DISABLE TRIGGER t",
        ),
        (
            "CREATE RULE r AS ON DELETE TO event DO INSTEAD NOTHING",
            "rule r",
            "DROP RULE r ON event",
        ),
        (
            "ALTER TABLE event ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
            "row security",
            "ALTER TABLE event NO FORCE ROW LEVEL SECURITY",
        ),
        (
            "CREATE TABLE heir () INHERITS (event)",
            "children",
            "DROP TABLE heir",
        ),
    ];
    for (create, words, remove) in obstacles {
        tier.direct.run(create).await;
        assert_fails(tier.try_move("event", "true").await, "0A000", words);
        tier.direct.run(remove).await;
    }
    assert_fails(
        tier.try_move("recent", "true").await,
        "0A000",
        "not a table",
    );
    assert_fails(
        tier.try_move("hmhybrid.pattern", "true").await,
        "0A000",
        "belongs to",
    );

    tier.moved("event", "id < 10").await;
    tier.direct
        .run("CREATE TRIGGER u BEFORE INSERT ON event FOR EACH ROW EXECUTE FUNCTION skip()")
        .await;
    assert_fails(tier.try_restore("event").await, "0A000", "trigger u");
    tier.direct
        .run("ALTER TABLE event FORCE ROW LEVEL SECURITY")
        .await;
    tier.refuses(ALL, "0A000", "row security").await;
}

#[tokio::test]
async fn bad_requests_name_their_fault_and_change_nothing() {
    let schema = format!(
        "{EVENTS} CREATE FUNCTION wipe() RETURNS bool LANGUAGE sql AS 'DELETE FROM event; SELECT true'"
    );
    let tier = Tier::of(&schema).await;
    let conditions = [
        ("", "42601", "not one expression"),
        ("false) OR (true", "42601", "not one expression"),
        ("true; DROP TABLE event", "42601", "not one expression"),
        ("note = 'open", "42601", "not one expression"),
        ("nothing > 1", "42703", "nothing"),
        ("id", "42804", "boolean"),
        ("wipe()", "25006", "read-only"),
    ];
    for (condition, sqlstate, words) in conditions {
        assert_fails(tier.try_move("event", condition).await, sqlstate, words);
    }
    assert_fails(tier.try_move("absent", "true").await, "42P01", "absent");
    let unknown = tier.archive().restore("event", &[77]).await.unwrap();
    assert_fails(unknown.finish().await, "22023", "no fragment 77");
    assert_eq!(tier.moved("event", "false").await.rows, 0);
    tier.assert_tables_match().await;

    tier.moved("event", "id = 1").await;
    tier.direct.run("INSERT INTO event VALUES (1, now())").await;
    assert_fails(
        tier.try_restore("event").await,
        "23505",
        "could not restore fragment",
    );
    assert_eq!(tier.ask(ALL, &[]).await.unwrap().0.len(), 201);
}
