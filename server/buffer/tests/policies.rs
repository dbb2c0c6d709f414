//! Each policy against a set, and against the traffic that it is meant for.

use std::collections::HashSet;

use hmhybrid_buffer::{Policy, PolicyKind};

fn hit_ratio(policy: &mut dyn Policy, rows: usize, keys: &[u32]) -> f64 {
    let mut hits = 0;
    for &key in keys {
        hits += u32::from(policy.reference(key));
        if policy.resident_rows() > rows {
            policy.evict();
        }
    }
    f64::from(hits) / keys.len() as f64
}

#[test]
fn every_resident_row_is_evicted_once_and_no_other() {
    for (kind, seed) in PolicyKind::ALL
        .into_iter()
        .flat_map(|k| (0..4).map(move |s| (k, s)))
    {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut policy, mut model) = (kind.build(), HashSet::new());
        let context = format!("{kind}, seed {seed}");
        for step in 0..12_000 {
            let spread = random.u32(1..1500);
            let key = random.u32(..spread).wrapping_sub(2);
            let evictions_percent = if step / 3000 % 2 == 0 { 10 } else { 55 };
            match random.u32(..100) {
                roll if roll < evictions_percent => match policy.evict() {
                    Some(victim) => assert!(model.remove(&victim), "{context}"),
                    None => assert!(model.is_empty(), "{context}"),
                },
                94..99 => assert_eq!(policy.forget(key), model.remove(&key), "{context}"),
                99 => policy.set_correlated_period(random.u64(..200)),
                _ => assert_eq!(policy.reference(key), !model.insert(key), "{context}"),
            }
            assert_eq!(policy.resident_rows(), model.len(), "{context}");
            assert_eq!(policy.is_resident(key), model.contains(&key), "{context}");
        }
    }
}

#[test]
fn a_scan_flushes_lru_alone() {
    let mut random = fastrand::Rng::with_seed(1);
    let mixed = |at: u32| {
        if at.is_multiple_of(2) {
            random.u32(..100)
        } else {
            1000 + at
        }
    };
    let warm: Vec<u32> = (0..6000).map(mixed).collect();
    let scan: Vec<u32> = (10_000..12_000).collect();
    for kind in PolicyKind::ALL {
        let mut policy = kind.build();
        hit_ratio(&mut *policy, 200, &warm);
        hit_ratio(&mut *policy, 200, &scan);
        let kept = (0..100).filter(|&key| policy.is_resident(key)).count();
        assert!(
            if kind == PolicyKind::Lru {
                kept == 0
            } else {
                kept >= 95
            },
            "{kind} kept {kept}"
        );
    }
}

#[test]
fn references_within_the_period_earn_nothing() {
    for kind in [PolicyKind::LruK, PolicyKind::TwoQ] {
        for (period, is_kept) in [(2, true), (8, false)] {
            let mut policy = kind.build();
            policy.set_correlated_period(period);
            let keys: Vec<u32> = [0, 1, 2, 3, 4, 0].into_iter().chain(5..200).collect();
            hit_ratio(&mut *policy, 40, &keys);
            assert_eq!(policy.is_resident(0), is_kept, "{kind}, period {period}");
        }
    }
}

#[test]
fn a_reused_key_inherits_no_history() {
    for kind in PolicyKind::ALL {
        let mut policy = kind.build();
        hit_ratio(&mut *policy, 40, &Vec::from_iter(0..45));
        let evicted = (0..45).find(|&key| !policy.is_resident(key)).unwrap();
        policy.forget(evicted);
        let keys: Vec<u32> = [evicted].into_iter().chain(100..200).collect();
        hit_ratio(&mut *policy, 40, &keys);
        assert!(!policy.is_resident(evicted), "{kind}");
    }
}

#[test]
fn the_default_keeps_up_with_the_best_policy_for_each_kind_of_traffic() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut skewed = |keys: f64| keys.powf(random.f64()) as u32;
    let popular: Vec<u32> = (0..60_000).map(|_| skewed(30_000.0)).collect();
    let recent = (0..60_000).map(|at| 10_000 + at / 5 - random.u32(..400));
    let looping = (0..60_000).map(|at| at % 2000);
    for keys in [popular, recent.collect(), looping.collect()] {
        let ratio = |kind: PolicyKind| hit_ratio(&mut *kind.build(), 600, &keys);
        let best = PolicyKind::ALL.map(ratio).into_iter().fold(0.0, f64::max);
        let default = ratio(PolicyKind::default());
        assert!(
            best > 0.2 && default > best - 0.01,
            "{default} against {best}"
        );
    }
}

#[test]
fn names_are_read_in_any_case() {
    for kind in PolicyKind::ALL {
        assert_eq!(kind.to_string().to_uppercase().parse(), Ok(kind));
    }
    let error = "arc".parse::<PolicyKind>().unwrap_err().to_string();
    assert!(error.contains("\"arc\"") && error.contains("lru, lru-k, 2q, s3-fifo"));
}
