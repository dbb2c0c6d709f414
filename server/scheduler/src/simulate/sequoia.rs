//! A workload in the shape of section 4's: the Sequoia 2000 national data, on a tape stacker.
//!
//! The paper gives the tables and the users. What each query reads is our own model of it.

use fastrand::Rng;

use super::job::{Job, Read, Step};
use super::layout::{Partition, space_out};
use super::workload::MB;
use crate::{Device, Fragment};

pub const USERS: usize = 5;
pub const QUERIES: usize = 50;
pub const CACHE_BYTES: u64 = 32 * MB;

/// What a session without a scheduler asks for at a time.
pub const BLOCK_BYTES: u64 = 256 << 10;

/// Table 7: the point, polygon and graph tables, and then one raster for each date and band.
const VECTOR_BYTES: [u64; 3] = [27_500_000, 286 * MB, 1110 * MB];
const RASTER_BYTES: u64 = 129 * MB;
const DATES: usize = 26;
const BANDS: usize = 5;
const TAPES: u64 = 12;

pub const TOTAL_BYTES: u64 =
    VECTOR_BYTES[0] + VECTOR_BYTES[1] + VECTOR_BYTES[2] + (DATES * BANDS) as u64 * RASTER_BYTES;

/// The share of a table or a raster that lies in a query's region, or has its type of land use.
const REGION_SHARE: f64 = 0.01;
const ONE_ROW_SHARE: f64 = 1e-6;

/// What one region of a raster takes, which is most requests.
pub const TYPICAL_REQUEST_BYTES: u64 = (RASTER_BYTES as f64 * REGION_SHARE) as u64;

/// Deals the tables out to the tapes in turn, passing over those that are full.
pub fn layout(device: &Device, rng: &mut Rng) -> Vec<Partition> {
    let (count, capacity) = device.platters.map_or((1, TOTAL_BYTES), |p| {
        let needed = TOTAL_BYTES.div_ceil(p.capacity_bytes);
        (needed.max(TAPES).min(p.count), p.capacity_bytes)
    });
    let mut free = vec![capacity; count as usize];
    let mut partitions = Vec::new();
    let mut platter = 0;
    let sizes = VECTOR_BYTES
        .into_iter()
        .chain([RASTER_BYTES; DATES * BANDS]);
    for (table, mut rest) in sizes.enumerate() {
        while rest > 0 {
            let bytes = rest.min(free.iter().copied().max().unwrap_or(0));
            while free[platter] < bytes {
                platter = (platter + 1) % free.len();
            }
            partitions.push(Partition {
                table,
                bytes,
                platter,
                offset: 0,
            });
            free[platter] -= bytes;
            rest -= bytes;
            platter = (platter + 1) % free.len();
        }
    }
    space_out(&mut partitions, &free, rng);
    partitions
}

/// The same `rng` gives the same queries, however `tables` is cut up.
pub fn jobs(tables: &[Vec<Fragment>], count: usize, rng: &mut Rng) -> Vec<Job> {
    (0..count)
        .map(|_| Job::new(query(tables, rng), rng))
        .collect()
}

/// One of the benchmark's queries 2 to 11.
fn query(tables: &[Vec<Fragment>], rng: &mut Rng) -> Vec<Step> {
    let (points, polygons, graph, rasters) = (&tables[0], &tables[1], &tables[2], &tables[3..]);
    let (date, band) = (rng.usize(..DATES), rng.usize(..BANDS));
    let start = rng.f64() * (1.0 - REGION_SHARE);
    let region = |table: &[Fragment]| Read::run(table, start, REGION_SHARE);
    let clip = |date: usize, band: usize| region(&rasters[date * BANDS + band]);
    let named_point = Read::run(points, start, ONE_ROW_SHARE);
    let select = Step::select;
    let join = |outer, inner| Step { outer, inner };
    match rng.u8(2..=11) {
        2 => vec![select(
            (0..DATES).flat_map(|date| clip(date, band)).collect(),
        )],
        3 => vec![select(
            (0..BANDS).flat_map(|band| clip(date, band)).collect(),
        )],
        4 => vec![select(clip(date, band))],
        5 => vec![select(named_point)],
        6 | 7 => vec![select(region(polygons))],
        8 => vec![join(named_point, region(polygons))],
        // A raster is a large value, fetched once the polygons are known.
        9 => vec![select(region(polygons)), select(clip(date, band))],
        10 => vec![join(region(polygons), Read::all(points, 1.0))],
        _ => vec![select(region(graph))],
    }
}

/// The job as a session without a scheduler runs it: each read once, and only after the last.
pub fn on_demand(job: Job) -> Job {
    let reads = (job.steps.into_iter()).flat_map(|step| step.outer.into_iter().chain(step.inner));
    Job {
        steps: reads.map(|read| Step::select(vec![read])).collect(),
        ..job
    }
}
