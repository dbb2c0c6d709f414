//! The paper's datasets and its mix of queries (Tables 3 to 5).

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::job::{Job, Read, Step};
use crate::{Device, Fragment};

pub const MB: u64 = 1_000_000;

pub const USERS: usize = 80;
pub const QUERIES: usize = 800;
pub const CACHE_PERCENT: u64 = 3;

const JOIN_SHARE: f64 = 0.8;
const SEQUENTIAL_SHARE: f64 = 0.2;
const SELECTIVITY: RangeInclusive<f64> = 0.1..=0.2;
/// This share of the tables gets the rest of the accesses: the 80-20 rule.
const HOT_SHARE: f64 = 0.2;

pub struct Tables {
    count: usize,
    megabytes: RangeInclusive<u64>,
    /// Table 5.
    fragment_megabytes: &'static [(&'static str, u64)],
}

pub const SMALL: Tables = Tables {
    count: 2000,
    megabytes: 5..=50,
    fragment_megabytes: &[("sony", 4), ("exabyte", 20), ("metrum", 20), ("dms", 50)],
};

pub const MEDIUM: Tables = Tables {
    count: 400,
    megabytes: 250..=2500,
    fragment_megabytes: &[("exabyte", 300), ("metrum", 250), ("dms", 1500)],
};

pub const LARGE: Tables = Tables {
    count: 80,
    megabytes: 12_500..=125_000,
    fragment_megabytes: &[("metrum", 5000), ("dms", 20_000)],
};

impl Tables {
    pub fn mean_bytes(&self) -> u64 {
        (self.megabytes.start() + self.megabytes.end()) * MB / 2
    }

    pub fn total_bytes(&self) -> u64 {
        self.mean_bytes() * self.count as u64
    }

    /// The paper's own choice, if this is one of its devices.
    pub fn fragment_bytes(&self, device: &Device) -> Option<u64> {
        let mut sizes = self.fragment_megabytes.iter();
        let (_, megabytes) = sizes.find(|(name, _)| device.is_built_in(name))?;
        Some(megabytes * MB)
    }

    /// Uniform sizes, drawn in mirrored pairs so that every seed has the same total.
    pub fn sizes(&self, rng: &mut Rng) -> Vec<u64> {
        let (least, most) = (self.megabytes.start() * MB, self.megabytes.end() * MB);
        let pair = |_| {
            let bytes = rng.u64(least..=most);
            [bytes, least + most - bytes]
        };
        let mut sizes: Vec<_> = (0..self.count / 2).flat_map(pair).collect();
        rng.shuffle(&mut sizes);
        sizes
    }
}

pub fn jobs(tables: &[Vec<Fragment>], count: usize, rng: &mut Rng) -> Vec<Job> {
    // Popularity is independent of the order in which tables were laid out.
    let mut tables: Vec<_> = tables.iter().map(Vec::as_slice).collect();
    rng.shuffle(&mut tables);
    let job = |_| {
        let outer = scan(&tables, rng);
        let inner = match rng.f64() < JOIN_SHARE {
            true => scan(&tables, rng),
            false => Vec::new(),
        };
        Job::new(vec![Step { outer, inner }], rng)
    };
    (0..count).map(job).collect()
}

fn scan(tables: &[&[Fragment]], rng: &mut Rng) -> Vec<Read> {
    let (hot, cold) = tables.split_at((tables.len() as f64 * HOT_SHARE) as usize);
    let among = if rng.f64() < HOT_SHARE { cold } else { hot };
    let table = among[rng.usize(..among.len())];
    let selectivity = SELECTIVITY.start() + rng.f64() * (SELECTIVITY.end() - SELECTIVITY.start());
    if rng.f64() < SEQUENTIAL_SHARE {
        Read::all(table, 1.0)
    } else if rng.bool() {
        Read::run(table, rng.f64() * (1.0 - selectivity), selectivity)
    } else {
        // An unclustered index finds rows in every fragment.
        Read::all(table, selectivity)
    }
}
