//! Files as they are written, saved and damaged.

use std::fs;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use hmhybrid_buffer::{Config, PolicyKind};
use hmhybrid_trace::limits::{MAX_LINE_BYTES, MAX_OBJECTS};
use hmhybrid_trace::{Access, Recorder, Replay, Study, Trace};

const KEYS: &str = "é 1\nb\né 1\n日本\nb\n日本\n";

fn lru(bytes: &[u8]) -> Replay {
    let config = Config {
        policy: PolicyKind::Lru,
        ..Config::default()
    };
    Replay::of(&Trace::from_reader(bytes).unwrap(), 2, config)
}

fn refusal(bytes: &[u8]) -> String {
    let error = Trace::from_reader(bytes).err().expect("it was accepted");
    error.message.clone()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn record(name: &str, write: impl FnOnce(&mut Recorder)) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    let mut recorder = Recorder::create(&path).unwrap();
    write(&mut recorder);
    recorder.finish().unwrap();
    fs::read(path).unwrap()
}

fn recording(name: &str) -> Vec<u8> {
    record(name, |recorder| {
        recorder.object(7, "accounts", "", 40).unwrap();
        recorder.object(9, "accounts", "by owner", 40).unwrap();
        recorder.dropped(3).unwrap();
        for (object, key) in [(9, 5), (7, 5), (7, u64::MAX), (7, 5)] {
            let access = Access {
                client: 2,
                object,
                key,
                exclusive: key == 5,
                modified: key != 5,
                inserted: key != 5,
                bytes: 60,
            };
            recorder.reference(access).unwrap();
        }
    })
}

#[test]
fn a_list_of_keys_reads_the_same_however_it_is_saved() {
    let marked = format!("\u{feff}{KEYS}");
    let (start, end) = KEYS.as_bytes().split_at(8);
    let forms = [
        KEYS.into(),
        KEYS.trim_end().into(),
        marked.clone().into_bytes(),
        KEYS.replace('\n', "\r\n").into_bytes(),
        KEYS.replace('\n', "\r").into_bytes(),
        KEYS.replace('\n', " \t\n\n\u{feff} ").into_bytes(),
        format!("{KEYS}\x1a").into_bytes(),
        b"\xe9 1\nb\n\xe9 1\n\xfc\nb\n\xfc\n".into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(KEYS, u16::to_le_bytes),
        gzip(&utf16(&marked, u16::to_le_bytes)),
        [gzip(start), gzip(end)].concat(),
    ];
    for form in forms {
        let replay = lru(&form);
        assert_eq!((replay.references, replay.score.misses), (6, 4), "{form:?}");
    }
}

#[test]
fn a_bad_file_is_refused_with_its_cause() {
    let (packed, whole) = (gzip(KEYS.as_bytes()), recording("a"));
    let changed = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    let unnamed = record("a", |recorder| {
        recorder.reference(Access::default()).unwrap()
    });
    let crowded = record("a", |recorder| {
        (0..=MAX_OBJECTS as u32).for_each(|id| recorder.object(id, "t", "", 0).unwrap())
    });
    let cases: [(&[u8], &str); 14] = [
        (b"", "no references"),
        (b"\n \r\n", "no references"),
        (b"10\r\n20\r\n3\0\n", "line 3 has a NUL byte"),
        (&[b'k'; MAX_LINE_BYTES + 1], "line 1 is longer than"),
        (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
        (b"\xff\xfea\0\n", "ends inside a UTF-16 character"),
        (b"\xff\xfea\0\n\0\0\xd8a\0", "line 2 is not valid UTF-16"),
        (b"\xfd7zXZ\0\0\x04", "compressed with xz"),
        (
            &packed[..packed.len() - 3],
            "gzip data is damaged or cut short",
        ),
        (&changed(8, 2), "format version 2"),
        (&changed(12, b'?'), "tag 0x3F"),
        (&whole.repeat(2), "more after its end"),
        (&unnamed, "object 0 was never named"),
        (&crowded, "more than 10000 tables"),
    ];
    for (bytes, cause) in cases {
        assert!(
            refusal(bytes).contains(cause),
            "{}: no {cause:?}",
            refusal(bytes)
        );
    }
}

#[test]
fn a_recording_keeps_every_field() {
    for name in ["a.trace", "a.trace.gz"] {
        let bytes = recording(name);
        assert_eq!(bytes.starts_with(b"\x1f\x8b"), name.ends_with(".gz"));
        let trace = Trace::from_reader(&bytes[..]).unwrap();
        assert_eq!(trace.default_entries(), 4);
        let study = Study::of(&trace, 2);
        assert_eq!((study.references, study.dropped, study.clients), (4, 3, 1));
        assert_eq!((study.replay.references, study.replay.score.misses), (2, 1));
        assert_eq!(study.replay.inserts, 1);
        let scores = study.replay.comparison.as_ref().unwrap();
        assert_eq!([scores.one_lru.misses, scores.optimum.misses], [1, 1]);
        let [table] = &study.tables[..] else { panic!() };
        assert_eq!(
            (&*table.table, table.rows, table.index.references),
            ("accounts", 40, 1)
        );
        let writes = [table.exclusive_percent, table.modified_percent];
        assert_eq!(writes.map(f64::round), [67.0, 33.0]);
    }
}

#[test]
fn version_1_keeps_its_layout() {
    let bytes = record("a", |recorder| {
        recorder.object(1, "t", "", 2).unwrap();
        let access = Access {
            client: 3,
            object: 1,
            key: 4,
            exclusive: true,
            modified: false,
            inserted: true,
            bytes: 5,
        };
        recorder.reference(access).unwrap();
        recorder.dropped(6).unwrap();
    });
    let records: [&[u8]; 5] = [
        b"\x89HMTRACE\x01\0\0\0",
        b"O\x01\0\0\0\x02\0\0\0\0\0\0\0\x01\0t\0\0",
        b"R\x05\x03\0\0\0\x01\0\0\0\x04\0\0\0\0\0\0\0\x05\0\0\0",
        b"D\x06\0\0\0\0\0\0\0",
        b"E",
    ];
    assert_eq!(bytes, records.concat());
}

#[test]
fn a_recording_that_was_cut_short_is_read_with_a_warning() {
    let whole = recording("a");
    let is_warned = |replay: &Replay| replay.warnings.iter().any(|w| w.contains("cut short"));
    assert!(!is_warned(&lru(&whole)));
    let cut = lru(&whole[..whole.len() - 5]);
    assert!(is_warned(&cut) && cut.references + cut.inserts == 2);
}

#[test]
fn any_damage_gives_an_error_or_a_study() {
    let mut random = fastrand::Rng::with_seed(1);
    let whole = recording("a");
    let (mut refused, mut studied) = (0, 0);
    for _ in 0..400 {
        let mut bytes = whole.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(..whole.len())] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        match Trace::from_reader(&bytes[..]) {
            Ok(trace) => {
                let entries = [1, trace.default_entries(), u64::MAX][random.usize(..3)];
                assert!(!Study::of(&trace, entries).html("a").contains("NaN"));
                studied += 1;
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 20 && studied > 20, "{refused} and {studied}");
}
