//! The buffer as the engine drives it.

use std::collections::HashSet;

use hmhybrid_buffer::{Buffer, Config, PartitionId, PolicyKind};

const ROW_BYTES: u64 = 200;

/// Holds rows as the engine does, and checks every victim against them.
struct Engine {
    buffer: Buffer,
    tables: Vec<(PartitionId, HashSet<u32>)>,
    row_bytes: Vec<u64>,
    budget: u64,
}

impl Engine {
    fn new(config: Config, budget: u64, pins: &[Option<f64>]) -> Engine {
        let mut buffer = Buffer::new(config);
        let tables = pins
            .iter()
            .map(|&pin| (buffer.add_partition(pin), HashSet::new()));
        Engine {
            tables: tables.collect(),
            row_bytes: vec![ROW_BYTES; pins.len()],
            buffer,
            budget,
        }
    }

    fn read(&mut self, table: usize, key: u32, client: u32) -> bool {
        let (id, rows) = &mut self.tables[table];
        let hit = !rows.insert(key);
        assert_eq!(self.buffer.access(*id, key, client), hit);
        self.evict();
        hit
    }

    fn evict(&mut self) {
        self.buffer.set_budget(self.budget);
        for (at, (id, rows)) in self.tables.iter().enumerate() {
            self.buffer
                .set_resident(*id, rows.len() as u64, self.bytes(at));
        }
        self.buffer.rebalance();
        let rows = |engine: &Engine| {
            (0..engine.tables.len())
                .map(|t| engine.bytes(t))
                .sum::<u64>()
        };
        while rows(self) + self.buffer.heap_bytes() > self.budget {
            let (id, key) = self.buffer.victim().unwrap();
            let table = self.tables.iter_mut().find(|table| table.0 == id);
            assert!(table.unwrap().1.remove(&key));
        }
    }

    fn bytes(&self, table: usize) -> u64 {
        self.tables[table].1.len() as u64 * self.row_bytes[table]
    }

    fn part(&self, table: usize) -> f64 {
        self.bytes(table) as f64 / (self.budget - self.buffer.heap_bytes()) as f64
    }
}

fn with(policy: PolicyKind) -> Config {
    Config {
        policy,
        ..Config::default()
    }
}

#[test]
fn an_append_only_table_cannot_push_out_a_hot_one() {
    for policy in PolicyKind::ALL {
        let mut random = fastrand::Rng::with_seed(1);
        let mut engine = Engine::new(with(policy), 400_000, &[None, None]);
        let mut late_misses = 0;
        for step in 0..10_000 {
            let hit = engine.read(0, random.u32(..1000), 0);
            late_misses += u32::from(step >= 8000 && !hit);
            (0..3).for_each(|at| _ = engine.read(1, step * 3 + at, 0));
        }
        assert!(late_misses < 20, "{policy}: {late_misses}");
    }
}

#[test]
fn memory_looks_past_the_flat_part_of_a_loop() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut engine = Engine::new(with(PolicyKind::Lru), 400_000, &[None, None]);
    let mut late_hits = 0;
    for step in 0..12_000 {
        let hit = engine.read(0, step % 1200, 0);
        late_hits += u32::from(step >= 10_000 && hit);
        engine.read(1, random.u32(..10_000), 0);
    }
    assert_eq!(late_hits, 2000);
}

#[test]
fn small_rows_win_when_references_are_equal() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut engine = Engine::new(Config::default(), 400_000, &[None, None]);
    engine.row_bytes = vec![1000, 100];
    for step in 0..30_000 {
        engine.read(step % 2, random.u32(..2000), 0);
    }
    assert!(engine.tables[1].1.len() > 1800);
}

#[test]
fn memory_follows_the_traffic_to_another_table() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut engine = Engine::new(Config::default(), 400_000, &[None, None]);
    for busy in [0, 1] {
        for _ in 0..60_000 {
            engine.read(busy, random.u32(..1500), 0);
        }
        assert!(engine.part(busy) > 0.85, "{}", engine.part(busy));
    }
}

#[test]
fn a_pinned_share_is_kept_and_what_it_cannot_use_is_lent() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut engine = Engine::new(Config::default(), 400_000, &[Some(0.3), Some(0.5), None]);
    for step in 0..8000 {
        engine.read(0, step, 0);
        engine.read(1, step % 10, 0);
        engine.read(2, random.u32(..3000), 0);
    }
    assert!((engine.part(0) - 0.3).abs() < 0.02, "{}", engine.part(0));
    assert_eq!(engine.tables[1].1.len(), 10);
    assert!(engine.part(2) > 0.67, "{}", engine.part(2));
}

#[test]
fn pinned_shares_above_the_whole_are_scaled_down() {
    let mut engine = Engine::new(Config::default(), 400_000, &[Some(0.9), Some(0.3)]);
    (0..8000).for_each(|step| _ = engine.read(step as usize % 2, step, 0));
    assert!((engine.part(0) - 0.75).abs() < 0.02, "{}", engine.part(0));
}

#[test]
fn cold_rows_go_first_cost_little_and_leave_no_curve() {
    let mut buffer = Buffer::new(Config::default());
    let id = buffer.add_partition(None);
    let empty = buffer.heap_bytes();
    (0..50_000).for_each(|key| buffer.admit_cold(id, key));
    assert!(buffer.heap_bytes() - empty < 50_000);
    assert!(buffer.curve(id).is_empty());
    assert!(buffer.access(id, 49_999, 0));
    buffer.admit_cold(id, 49_999);
    buffer.forget(id, 7);
    let order: Vec<u32> = std::iter::from_fn(|| Some(buffer.victim()?.1)).collect();
    assert_eq!((order.len(), order.last()), (49_999, Some(&49_999)));
    assert!(!order.contains(&7));
}

#[test]
fn bookkeeping_follows_the_resident_rows() {
    for policy in PolicyKind::ALL {
        let mut random = fastrand::Rng::with_seed(6);
        let mut engine = Engine::new(with(policy), 2_000_000, &[None]);
        for _ in 0..40_000 {
            engine.read(0, random.u32(..40_000) * 100_000, 0);
        }
        let before = engine.buffer.heap_bytes();
        let per_row = before / engine.tables[0].1.len() as u64;
        let most = if policy == PolicyKind::LruK { 90 } else { 55 };
        assert!(per_row < most, "{policy}: {per_row} bytes a row");
        engine.budget /= 10;
        engine.evict();
        assert!(engine.buffer.heap_bytes() < before / 4, "{policy}");
    }
}

#[test]
fn a_removed_partition_is_ignored_though_its_place_is_taken() {
    let mut buffer = Buffer::new(Config::default());
    let old = buffer.add_partition(Some(f64::NAN));
    buffer.reference(old, 1, 0);
    buffer.remove_partition(old);
    let new = buffer.add_partition(None);
    buffer.reference(old, 2, 0);
    buffer.remove_partition(old);
    buffer.reference(new, 3, 0);
    assert_eq!([buffer.victim(), buffer.victim()], [Some((new, 3)), None]);
}

/// Each client takes up five rows, and then goes through them again.
fn period_with(clients: u32, config: Config) -> u64 {
    let mut random = fastrand::Rng::with_seed(7);
    let mut engine = Engine::new(config, 1_000_000, &[None]);
    for _ in 0..2000 / clients {
        let keys: Vec<u32> = (0..5 * clients).map(|_| random.u32(..50_000)).collect();
        for (at, &key) in keys.iter().chain(&keys).enumerate() {
            engine.read(0, key, at as u32 % clients);
        }
    }
    engine.buffer.correlated_period(engine.tables[0].0)
}

#[test]
fn the_period_grows_with_the_clients_unless_it_is_set() {
    assert_eq!(period_with(1, Config::default()), 5);
    assert_eq!(period_with(20, Config::default()), 100);
    let set = Config {
        correlated_period: Some(7),
        ..Config::default()
    };
    assert_eq!(period_with(20, set), 7);
}

#[test]
fn popularity_is_not_taken_for_correlation() {
    let mut random = fastrand::Rng::with_seed(8);
    let mut engine = Engine::new(Config::default(), 400_000, &[None]);
    for _ in 0..40_000 {
        engine.read(0, (random.f64().powi(4) * 50_000.0) as u32, 0);
    }
    assert_eq!(engine.buffer.correlated_period(engine.tables[0].0), 0);
}

#[test]
fn the_curve_of_uniform_traffic_is_a_line() {
    let mut random = fastrand::Rng::with_seed(9);
    let mut engine = Engine::new(with(PolicyKind::Lru), 600_000, &[None]);
    for _ in 0..150_000 {
        engine.read(0, random.u32(..4000), 0);
    }
    let curve = engine.buffer.curve(engine.tables[0].0);
    assert!(curve.last().unwrap().0 >= 3900);
    for (rows, miss_ratio) in curve {
        let expected = (1.0 - rows as f64 / 4000.0).max(0.0);
        assert!(
            (miss_ratio - expected).abs() < 0.02,
            "{miss_ratio} at {rows}"
        );
    }
}
