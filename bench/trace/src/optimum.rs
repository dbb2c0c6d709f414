//! The offline optimum: on a miss, evict the row whose next reference is furthest away.

use std::collections::BTreeSet;

use crate::trace::Trace;

/// The hits of a buffer that knows the future, and admits every row that misses.
pub fn hits(trace: &Trace, entries: u64) -> u64 {
    let keys = trace
        .objects
        .iter()
        .map(|object| object.keys as usize)
        .sum();
    let count = trace.row_references().count() as u32;
    // A key's last reference is followed by a time of its own, past the end.
    let mut upcoming: Vec<u32> = (count..).take(keys).collect();
    let mut next_times = vec![0; count as usize];
    let never = count + keys as u32;
    for (reference, now) in trace.row_references().rev().zip((0..count).rev()) {
        let upcoming = &mut upcoming[trace.unique_key(reference) as usize];
        // Nothing is gained by keeping a row until its key is inserted again.
        let time = if reference.inserted { never + now } else { now };
        next_times[now as usize] = std::mem::replace(upcoming, time);
    }
    // A resident row is known by the time of its next reference.
    let mut resident = BTreeSet::new();
    let mut hits = 0;
    for (next_time, now) in next_times.into_iter().zip(0..) {
        if resident.remove(&now) {
            hits += 1;
        } else if resident.len() as u64 >= entries {
            resident.pop_last();
        }
        resident.insert(next_time);
    }
    hits
}
