//! Who gets in, and what becomes of a client that breaks the protocol.

use sqlx::{Connection, PgConnection};

use crate::{
    pair::{Pair, bank},
    script::frame,
    wire::{Wire, has_error, locate, packet},
};

#[tokio::test]
async fn the_password_of_database_url_is_required() {
    let (mut stack, url) = bank().await;
    let with = |url: &str, password: &str| url.replace("app@", &format!("app:{password}@"));
    stack.settings.database_url = with(&stack.url, "s%C3%A9same");
    stack.restart().await;
    let mut conn = PgConnection::connect(&with(&url, "s%C3%A9same"))
        .await
        .unwrap();
    conn.ping().await.unwrap();
    let refusal = PgConnection::connect(&with(&url, "sesame"))
        .await
        .unwrap_err();
    assert_eq!(
        refusal.as_database_error().unwrap().code().unwrap(),
        "28P01"
    );

    let (address, database) = locate(&url);
    let mut wire = Wire::open(address).await;
    let body = format!("user\0app\0database\0{database}\0\0");
    wire.write(&packet(3 << 16, body.as_bytes())).await;
    assert!(wire.reply().await.unwrap().contains("SCRAM-SHA-256"));
    assert!(has_error(&wire.ask("TABLE account").await, "08P01"));
    assert_eq!(wire.reply().await, None);
}

#[tokio::test]
async fn another_role_or_database_is_refused() {
    let (_stack, url) = bank().await;
    for (setting, code) in [
        (("user", "postgres"), "28000"),
        (("database", "postgres"), "3D000"),
        (("replication", "database"), "0A000"),
        (("TimeZone", "Nowhere"), "22023"),
    ] {
        let (mut wire, replies) = Wire::start(&url, &[setting]).await;
        assert!(has_error(&replies, code), "{replies:?}");
        assert_eq!(wire.reply().await, None);
    }
}

#[tokio::test]
async fn a_malformed_message_ends_that_connection_alone() {
    let mut pair = Pair::start().await;
    pair.same("BEGIN; DELETE FROM account WHERE id = 1").await;
    for bytes in [
        b"Q\x7f\xff\xff\xff".to_vec(),
        b"Q\xff\xff\xff\xff".to_vec(),
        b"Q\0\0\0\x03".to_vec(),
        b"S\0\x10\0\0".to_vec(),
        frame(b'?', b""),
        frame(b'p', b"late\0"),
        frame(b'Q', b"no terminator"),
        frame(b'Q', b"SELECT 1\0more"),
        frame(b'D', b"X\0"),
        [frame(b'P', b"\0SELECT 1\0\xff\xff"), frame(b'S', b"")].concat(),
        [
            frame(b'B', b"\0\0\0\0\0\x01\x7f\xff\xff\xff"),
            frame(b'S', b""),
        ]
        .concat(),
    ] {
        let mut wire = Wire::connect(&pair.url).await;
        wire.run("BEGIN; DELETE FROM account WHERE id = 2").await;
        wire.write(&bytes).await;
        // A message that expects no answer is looked at with the next one that does.
        if bytes[0] == b'D' {
            wire.send("S").await;
        }
        let replies = wire.until_ready().await;
        assert!(has_error(&replies, "08P01"), "{bytes:?}: {replies:?}");
        assert_eq!(wire.reply().await, None);
    }
    for (bytes, code) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "08P01"),
        (vec![0; 4], "08P01"),
        (packet(3 << 16, b"user"), "08P01"),
        (packet(2 << 16, b""), "0A000"),
    ] {
        let mut wire = Wire::open(locate(&pair.url).0).await;
        wire.write(&bytes).await;
        assert!(has_error(&wire.until_ready().await, code), "{bytes:?}");
    }
    pair.same("UPDATE account SET balance = balance + 1 WHERE id = 2; COMMIT")
        .await;
    pair.assert_tables_match().await;
}
