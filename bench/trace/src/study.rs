//! The study of "Reference Behaviour of the TPC-C Benchmark" by Wang and Bunt, on any trace.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use hmhybrid_buffer::{Demand, Sampler, divide};
use serde::Serialize;

use crate::curve::{Curve, Meter};
use crate::replay::{Replay, percent};
use crate::sampling::{self, Sampling};
use crate::trace::{Object, Reference, Trace};

/// The hit percentages, with an even share of the buffer, from which locality has each grade.
const EXCELLENT_PERCENT: f64 = 80.0;
const GOOD_PERCENT: f64 = 50.0;

#[derive(Serialize)]
pub struct Study {
    pub references: u64,
    pub dropped: u64,
    pub clients: usize,
    /// Of the tables that were referenced.
    pub rows: u64,
    pub entries: u64,
    pub all_clients: Curves,
    /// The busiest.
    pub one_client: Curves,
    /// Busiest first.
    pub tables: Vec<TableStudy>,
    /// The largest of any table.
    pub sampling_error_points: f64,
    pub replay: Replay,
}

#[derive(Serialize)]
pub struct Curves {
    pub all: Curve,
    pub data: Curve,
    pub index: Curve,
}

#[derive(Serialize)]
pub struct TableStudy {
    pub table: String,
    pub rows: u64,
    pub exclusive_percent: f64,
    pub modified_percent: f64,
    pub data: Curve,
    pub index: Curve,
    pub one_client_data: Curve,
    /// With an even share of the buffer.
    pub hit_percent: f64,
    pub locality: &'static str,
    /// The percentage of its rows that takes 80% of the references.
    pub hot_rows_percent: f64,
    /// Percentages of rows, hottest first, and of the references that they take.
    pub skew: Vec<(f64, f64)>,
    pub suggested_entries: u64,
    /// The same as a fraction of the memory, by the sizes of the rows.
    pub suggested_share: f64,
    pub sampling: Sampling,
}

#[derive(Default)]
struct Meters {
    all: Meter,
    data: Meter,
    index: Meter,
}

struct TableMeters<'a> {
    object: &'a Object,
    data: Meter,
    index: Meter,
    one_client_data: Meter,
    sampler: Sampler,
    counts: Vec<u32>,
    last_key: Option<u32>,
    exclusive: u64,
    modified: u64,
}

impl Study {
    /// Knees, grades and partitions are for a buffer of `entries` rows.
    pub fn of(trace: &Trace, entries: u64) -> Study {
        let mut clients = BTreeMap::<u32, u64>::new();
        trace
            .references
            .iter()
            .for_each(|r| *clients.entry(r.client).or_default() += 1);
        let busiest = clients
            .iter()
            .max_by_key(|(_, count)| **count)
            .map(|(id, _)| *id);

        let meters = |(_, object)| TableMeters::new(object, sampling::sampler(trace, entries));
        let mut tables: Vec<_> = trace.tables().map(meters).collect();
        let places = table_places(trace);
        let (mut all_clients, mut one_client) = (Meters::default(), Meters::default());
        for reference in &trace.references {
            let (key, is_index) = (
                trace.unique_key(reference),
                trace.object(reference).is_index,
            );
            let is_busiest = Some(reference.client) == busiest;
            all_clients.add(key, is_index);
            if is_busiest {
                one_client.add(key, is_index);
            }
            match places[usize::from(reference.object)] {
                Some(at) if is_index => tables[at].index.add(key),
                Some(at) => tables[at].add_row(reference, is_busiest),
                None => {}
            }
        }

        let shares = suggest(&tables, entries);
        let even_share = entries.div_ceil(tables.len() as u64);
        let tables = tables.into_iter().zip(shares);
        let mut tables: Vec<_> = tables
            .map(|(t, s)| t.finish(entries, even_share, s))
            .collect();
        tables.sort_by_key(|table| Reverse(table.data.all_references()));
        let errors = tables.iter().map(|table| table.sampling.error_points);
        Study {
            references: trace.references.len() as u64,
            dropped: trace.dropped,
            clients: clients.len(),
            rows: trace.rows(),
            entries,
            all_clients: all_clients.finish(entries),
            one_client: one_client.finish(entries),
            sampling_error_points: errors.fold(0.0, f64::max),
            tables,
            replay: Replay::compared(trace, entries, None),
        }
    }
}

/// For each object, its table's place among [`Trace::tables`].
fn table_places(trace: &Trace) -> Vec<Option<usize>> {
    let named = trace
        .tables()
        .enumerate()
        .map(|(at, (_, object))| (&object.table, at));
    let named: HashMap<_, _> = named.collect();
    let places = trace
        .objects
        .iter()
        .map(|object| named.get(&object.table).copied());
    let mut places: Vec<_> = places.collect();
    // A table that was made again has the same name twice.
    for (at, (number, _)) in trace.tables().enumerate() {
        places[number] = Some(at);
    }
    places
}

/// For each table, its entries and its fraction of the memory, as the server's partitioner would
/// choose them from exact curves.
fn suggest(tables: &[TableMeters<'_>], entries: u64) -> Vec<(u64, f64)> {
    let demands = tables.iter().map(|table| Demand {
        depths: table.data.depths(),
        row_bytes: 1.0,
        overhead_bytes: 0.0,
    });
    let rows = divide(&demands.collect::<Vec<_>>(), entries as f64);
    let bytes = |at: usize| {
        let object = tables[at].object;
        rows[at] * (object.bytes as f64 / f64::from(object.keys)).max(1.0)
    };
    let total = (0..tables.len()).map(bytes).sum::<f64>().max(1.0);
    (0..tables.len())
        .map(|at| (rows[at] as u64, bytes(at) / total))
        .collect()
}

impl Meters {
    fn add(&mut self, key: u32, is_index: bool) {
        self.all.add(key);
        match is_index {
            true => self.index.add(key),
            false => self.data.add(key),
        }
    }

    fn finish(self, entries: u64) -> Curves {
        Curves {
            all: self.all.curve(entries),
            data: self.data.curve(entries),
            index: self.index.curve(entries),
        }
    }
}

impl<'a> TableMeters<'a> {
    fn new(object: &'a Object, sampler: Sampler) -> TableMeters<'a> {
        TableMeters {
            object,
            data: Meter::default(),
            index: Meter::default(),
            one_client_data: Meter::default(),
            sampler,
            counts: vec![0; object.keys as usize],
            last_key: None,
            exclusive: 0,
            modified: 0,
        }
    }

    fn add_row(&mut self, reference: &Reference, is_busiest: bool) {
        self.data.add(reference.key);
        if is_busiest {
            self.one_client_data.add(reference.key);
        }
        self.sampler.reference(reference.key, reference.client);
        if self.last_key.replace(reference.key) != Some(reference.key) {
            self.counts[reference.key as usize] += 1;
        }
        self.exclusive += u64::from(reference.exclusive);
        self.modified += u64::from(reference.modified);
    }

    fn finish(self, entries: u64, even_share: u64, suggested: (u64, f64)) -> TableStudy {
        let data = self.data.curve(entries);
        let rows = self.object.known_rows();
        let (skew, hot_rows_percent) = skew(self.counts, rows);
        // A table of one row has only immediate re-references.
        let is_one_row = data.distinct_keys == 1 && data.immediate_references > 0;
        let hit_percent = if is_one_row {
            100.0
        } else {
            data.hit_percent(even_share)
        };
        TableStudy {
            table: self.object.table.clone(),
            rows,
            exclusive_percent: percent(self.exclusive, data.all_references()),
            modified_percent: percent(self.modified, data.all_references()),
            index: self.index.curve(entries),
            one_client_data: self.one_client_data.curve(entries),
            hit_percent,
            locality: match hit_percent {
                EXCELLENT_PERCENT.. => "excellent",
                GOOD_PERCENT.. => "good",
                _ => "bad",
            },
            hot_rows_percent,
            skew,
            suggested_entries: suggested.0,
            suggested_share: suggested.1,
            sampling: Sampling::new(&data, &self.sampler, entries),
            data,
        }
    }
}

/// The share of references by the share of rows, and the share of rows at 80%.
fn skew(mut counts: Vec<u32>, rows: u64) -> (Vec<(f64, f64)>, f64) {
    counts.sort_unstable_by_key(|&count| Reverse(count));
    let mut total = 0;
    for count in &mut counts {
        total += *count;
        *count = total;
    }
    let hot = counts.partition_point(|&sum| u64::from(sum) * 5 < u64::from(total) * 4) + 1;
    let point = |step: usize| {
        let taken = (counts.len() * step).div_ceil(100);
        (
            percent(taken as u64, rows),
            percent(counts[taken - 1].into(), total.into()),
        )
    };
    let points = [(0.0, 0.0)].into_iter().chain((1..=100).map(point));
    let mut points: Vec<_> = points.chain([(100.0, 100.0)]).collect();
    points.dedup();
    (points, percent(hot as u64, rows))
}
