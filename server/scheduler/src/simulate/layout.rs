//! Lays tables out on platters, as section 3.3.1 of the paper does.

use fastrand::Rng;

use crate::{Device, Fragment, FragmentId, PlatterId};

/// A part of a table that lies in one piece on one platter.
#[derive(Clone, Copy)]
pub struct Partition {
    pub table: usize,
    pub bytes: u64,
    pub platter: usize,
    pub offset: u64,
}

/// The paper leaves open how many platters hold the data. These two give about the queries per
/// platter that its Table 6 lists for the small dataset.
const PLATTERS_PER_FULL_ONE: u64 = 2;
const MIN_PLATTERS: u64 = 10;

/// Puts each partition, of at most half a platter, on a platter picked at random from those with
/// room. The tables must fit on the device.
pub fn scatter(device: &Device, table_bytes: &[u64], rng: &mut Rng) -> Vec<Partition> {
    let total_bytes: u64 = table_bytes.iter().sum();
    let (count, capacity) =
        (device.platters).map_or((1, total_bytes), |p| (p.count, p.capacity_bytes));
    let spread = (total_bytes * PLATTERS_PER_FULL_ONE).div_ceil(capacity);
    let mut free = vec![capacity; spread.max(MIN_PLATTERS).min(count) as usize];
    let mut partitions = Vec::new();
    for (table, mut rest) in table_bytes.iter().copied().enumerate() {
        while rest > 0 {
            let most_free = free.iter().copied().max().unwrap_or(0);
            let bytes = rest.min(capacity.div_ceil(2)).min(most_free);
            let roomy: Vec<_> = (0..free.len()).filter(|&at| free[at] >= bytes).collect();
            let platter = roomy[rng.usize(..roomy.len())];
            free[platter] -= bytes;
            rest -= bytes;
            partitions.push(Partition {
                table,
                bytes,
                platter,
                offset: 0,
            });
        }
    }
    space_out(&mut partitions, &free, rng);
    partitions
}

/// Gives partitions their offsets. The gap before each is up to its share of the platter's `free`
/// bytes.
pub fn space_out(partitions: &mut [Partition], free: &[u64], rng: &mut Rng) {
    let mut counts = vec![0; free.len()];
    for partition in &*partitions {
        counts[partition.platter] += 1;
    }
    let mut ends = vec![0; free.len()];
    for partition in partitions {
        let at = partition.platter;
        partition.offset = ends[at] + rng.u64(..=free[at] / counts[at]);
        ends[at] = partition.offset + partition.bytes;
    }
}

/// Cuts partitions into fragments, and returns each table's in order.
pub fn cut(partitions: &[Partition], fragment_bytes: u64) -> Vec<Vec<Fragment>> {
    let count = partitions.iter().map(|p| p.table + 1).max().unwrap_or(0);
    let mut tables = vec![Vec::new(); count];
    let mut ids = (0..).map(FragmentId);
    for partition in partitions {
        let starts = (0..partition.bytes.div_ceil(fragment_bytes)).map(|n| n * fragment_bytes);
        let fragments = starts.zip(&mut ids).map(|(start, id)| Fragment {
            id,
            platter: PlatterId(partition.platter as u64),
            offset: partition.offset + start,
            bytes: fragment_bytes.min(partition.bytes - start),
        });
        tables[partition.table].extend(fragments);
    }
    tables
}
