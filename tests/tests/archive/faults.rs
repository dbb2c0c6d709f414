//! A store that fails, and settings that make no sense.

use std::fs;

use hmhybrid_client::ArchiveUpdate;
use hmhybrid_server::{ArchiveSettings, Settings};
use hmhybrid_tests::Server;

use crate::support::{EVENTS, Tier, assert_fails};

#[tokio::test]
async fn a_missing_or_damaged_fragment_is_named() {
    let tier = Tier::of(EVENTS).await;
    tier.moved("event", "true").await;
    let fragments = tier.fragments("event").await;
    let (first, second) = (&fragments[0], &fragments[1]);
    let path = tier.path(second);
    let sound = fs::read(&path).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() / 3] ^= 1;
    let faults = [
        (None, "58P01", "is missing"),
        (Some(flipped), "XX001", "is damaged: its checksum"),
        (
            Some(sound[..100].to_vec()),
            "XX001",
            "is damaged: it has 100 bytes",
        ),
    ];
    for (contents, sqlstate, what) in faults {
        match contents {
            Some(bytes) => fs::write(&path, bytes).unwrap(),
            None => fs::remove_file(&path).unwrap(),
        }
        let words = format!("fragment {} ({}) {what}", second.id, second.key);
        tier.refuses("SELECT * FROM event", sqlstate, &words).await;
        tier.refuses("SELECT count(*) FROM event", sqlstate, &words)
            .await;
        tier.agrees(&format!("SELECT * FROM event WHERE id <= {}", first.rows))
            .await;
        let restore = tier.archive().restore("event", &[second.id]).await.unwrap();
        assert_fails(restore.finish().await, sqlstate, &words);

        let (mut verify, mut found) = (tier.archive().verify(None).await.unwrap(), Vec::new());
        let ended = loop {
            match verify.next().await {
                Ok(Some(ArchiveUpdate::Fault(fault))) => found.push(fault),
                Ok(Some(_)) => {}
                ended => break ended,
            }
        };
        assert_fails(ended, "XX001", &format!("1 of {} objects", fragments.len()));
        assert!(found[0].message().contains(&words), "{found:?}");
    }
    fs::write(&path, sound).unwrap();
    tier.agrees("SELECT * FROM event").await;
    let verified = tier
        .archive()
        .verify(Some("event"))
        .await
        .unwrap()
        .finish()
        .await;
    assert_eq!(verified.unwrap().rows, 200);
}

#[tokio::test]
async fn rows_stay_if_the_store_is_not_the_right_one() {
    let mut tier = Tier::of(EVENTS).await;
    let (right, other) = (
        tier.settings.archive.store.clone(),
        tempfile::tempdir().unwrap(),
    );
    fs::write(other.path().join("file"), "").unwrap();
    tier.settings.archive.store = other.path().join("file").display().to_string();
    tier.restart().await;
    assert_fails(
        tier.try_move("event", "true").await,
        "58030",
        "could not write fragment",
    );

    tier.settings.archive.store = right.clone();
    tier.restart().await;
    tier.moved("event", "id <= 10").await;
    let moved = other.path().join("moved");
    tier.settings.archive.store = moved.display().to_string();
    tier.restart().await;
    let error = assert_fails(
        tier.try_move("event", "true").await,
        "58P01",
        "lacks the archive",
    );
    assert!(error.detail().contains(&right), "{error}");
    assert_eq!(tier.hot_rows("event").await, 190);

    fs::rename(&right, &moved).unwrap();
    tier.moved("event", "true").await;
    tier.agrees("SELECT * FROM event").await;
}

/// The settings are checked before anything is contacted.
#[tokio::test]
async fn bad_settings_stop_the_start() {
    fn on_s3(settings: &mut ArchiveSettings, endpoint: &str, key: Option<&str>) {
        settings.store = "s3://bucket".into();
        settings.s3.endpoint = Some(endpoint.into());
        settings.s3.access_key_id = key.map(Into::into);
        settings.s3.secret_access_key = Some("hunter2".into());
    }
    type Change = fn(&mut ArchiveSettings);
    let cases: [(Change, &str); 8] = [
        (|s| s.store = "ftp://x".into(), "neither a folder"),
        (
            |s| s.store = "s3://me:hunter2@bucket".into(),
            "bucket or the prefix",
        ),
        (|s| on_s3(s, "http://127.0.0.1:1", None), "no credentials"),
        (
            |s| on_s3(s, "http://127.0.0.1:1", Some("hunter2\n")),
            "unusual character",
        ),
        (
            |s| on_s3(s, "http://me:hunter2@127.0.0.1:1", Some("id")),
            "endpoint is not valid",
        ),
        (|s| s.device = "floppy".into(), "no device \"floppy\""),
        (|s| s.cache_bytes = 0, "archive_cache"),
        (
            |s| s.fragment_bytes = Some(s.cache_bytes),
            "archive_fragment_size",
        ),
    ];
    for (change, words) in cases {
        let mut settings = Settings::new("");
        change(&mut settings.archive);
        let error = Server::spawn(settings).ended().await.unwrap_err();
        assert!(error.message.contains(words), "no {words:?} in: {error}");
        assert!(!error.to_string().contains("hunter2"), "{error}");
    }
}
