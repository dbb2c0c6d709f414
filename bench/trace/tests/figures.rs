//! The figures of replays and studies, against plain models and traffic whose answer is known.

use hmhybrid_trace::{Access, Recorder, Replay, Study, Trace};

fn list(keys: &[u32]) -> Trace {
    let text: String = keys.iter().map(|key| format!("{key}\n")).collect();
    Trace::from_reader(text.as_bytes()).unwrap()
}

/// From clients, tables and keys.
fn recorded(tables: &[(&str, u64)], references: impl Iterator<Item = (u32, u32, u32)>) -> Trace {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut recorder = Recorder::create(file.path()).unwrap();
    for (id, (name, rows)) in (0..).zip(tables) {
        recorder.object(id, name, "", *rows).unwrap();
    }
    for (client, object, key) in references {
        let access = Access {
            client,
            object,
            key: fastrand::Rng::with_seed(key.into()).u64(..),
            ..Access::default()
        };
        recorder.reference(access).unwrap();
    }
    recorder.finish().unwrap();
    Trace::read(file.path()).unwrap()
}

/// The misses of a list in which `victim` chooses a place, given the references to come.
fn model(keys: &[u32], entries: usize, victim: impl Fn(&[u32], &[u32]) -> usize) -> u64 {
    let (mut rows, mut misses) = (Vec::new(), 0);
    for (now, key) in keys.iter().enumerate() {
        if let Some(at) = rows.iter().position(|row| row == key) {
            rows.remove(at);
        } else {
            misses += 1;
            if rows.len() == entries {
                rows.remove(victim(&rows, &keys[now..]));
            }
        }
        rows.push(*key);
    }
    misses
}

#[test]
fn lru_and_the_optimum_agree_with_plain_lists() {
    let furthest = |rows: &[u32], future: &[u32]| {
        let next = |at: usize| future.iter().position(|&key| key == rows[at]);
        (0..rows.len())
            .max_by_key(|&at| next(at).unwrap_or(usize::MAX))
            .unwrap()
    };
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let keys: Vec<u32> = (0..500)
            .map(|_| random.u32(..60).min(random.u32(..60)))
            .collect();
        let entries = 1 + 2 * seed;
        let study = Study::of(&list(&keys), entries);
        let scores = study.replay.comparison.unwrap();
        let lru = model(&keys, entries as usize, |_, _| 0);
        assert_eq!(
            [scores.one_lru.misses, scores.policies[0].misses],
            [lru; 2],
            "seed {seed}"
        );
        let optimum = model(&keys, entries as usize, furthest);
        assert_eq!(scores.optimum.misses, optimum, "seed {seed}");

        let curve = &study.all_clients.all;
        let missed = (1.0 - curve.hit_percent(entries) / 100.0) * curve.references as f64;
        assert_eq!(missed.round() as u64, lru, "seed {seed}");
        assert!(
            study.sampling_error_points < 1e-9,
            "a small trace is sampled whole"
        );
    }
}

#[test]
fn immediate_references_are_left_out_of_curves() {
    let curve = Study::of(&list(&[1, 1, 1, 2, 2, 1, 3, 2]), 10)
        .all_clients
        .all;
    assert_eq!(
        (
            curve.references,
            curve.immediate_references,
            curve.distinct_keys
        ),
        (5, 3, 3)
    );
    assert_eq!(curve.points, [(1, 0.0), (2, 20.0), (3, 40.0)]);
}

#[test]
fn the_knee_moves_with_the_number_of_clients() {
    // Six clients in turn each take four new rows, and go through them twice.
    let references = (0..4800).map(|at| (at % 6, 0, at / 48 * 24 + at % 24));
    let study = Study::of(&recorded(&[("t", 0)], references), 500);
    assert_eq!(study.one_client.all.knee, Some(4));
    assert_eq!(study.all_clients.all.knee, Some(24));
}

#[test]
fn skew_counts_the_rows_that_were_never_used() {
    // Ten rows take four references in five, and 400 take one each.
    let key = |at: u32| {
        if at % 5 == 4 {
            10 + at
        } else {
            (at - at / 5) % 10
        }
    };
    let references = (0..2000).map(|at| (0, 0, key(at)));
    let study = Study::of(&recorded(&[("t", 1000)], references), 100);
    assert_eq!(study.tables[0].hot_rows_percent, 1.0);
}

fn shop() -> Trace {
    let mut random = fastrand::Rng::with_seed(3);
    let references = (0..30_000).map(|at| match at % 3 {
        0 => (0, 0, random.u32(..1000)),
        _ => (0, 1, at),
    });
    recorded(&[("<b>items</b>", 1000), ("log", 0)], references)
}

#[test]
fn memory_goes_to_the_table_that_is_read_again() {
    let study = Study::of(&shop(), 1200);
    let [log, items] = &study.tables[..] else {
        panic!()
    };
    assert_eq!((log.locality, log.suggested_entries), ("bad", 0));
    assert_eq!((items.locality, items.suggested_share), ("good", 1.0));
    assert!((950..=1024).contains(&items.suggested_entries));
    assert!(
        study.sampling_error_points < 3.0,
        "{}",
        study.sampling_error_points
    );

    let Replay {
        tables, comparison, ..
    } = &study.replay;
    assert_eq!(tables.iter().map(|table| table.entries).sum::<u64>(), 1200);
    assert!(tables[1].entries > 990, "{}", tables[1].entries);
    assert!(comparison.as_ref().unwrap().fewer_misses_percent > 15.0);

    let html = study.html("<i>.trace");
    assert!(html.contains("&lt;b&gt;items") && !html.contains("<b>") && !html.contains("<i>"));
}
