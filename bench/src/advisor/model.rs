//! From measured rates to a prediction and a verdict. No I/O.
//!
//! The paper's bounds give the range. The prediction is lower than any of them, because the costs
//! add up, and because callers that wait for a commit send nothing meanwhile.

use hmhybrid_server::survey::{StatementSurvey, Survey, TableSurvey};
use serde::{Serialize, Serializer};

use super::workload::{Way, Workload};

#[derive(Clone, Debug, Serialize)]
pub struct Measured {
    /// Statements a second on PostgreSQL alone, with the user's callers and batch.
    pub direct_updates: f64,
    pub direct_reads: f64,
    /// Rows in a set-based update, and rows a second.
    pub batches: Vec<(f64, f64)>,
    /// Indexes that an update touches, from 0 up, and updates a second.
    pub maintenance: Vec<(f64, f64)>,
    /// The hit ratio, up to 1, and reads a second.
    pub reads: Vec<(f64, f64)>,
    pub rehearsal: Rehearsal,
    pub durability: String,
    pub debug_build: bool,
}

/// Seconds for each operation, through the server, with the user's callers and batch.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Rehearsal {
    /// Its reads alone.
    pub reads: f64,
    /// Its update alone, on so few rows that there is little to flush.
    pub commits: f64,
    /// All of it, on all rows. Each of the next two adds to the one before.
    pub in_memory: f64,
    pub forwarding: Option<f64>,
    /// With the hit ratio.
    pub limited: Option<(f64, f64)>,
}

impl Measured {
    pub fn t_max(&self) -> f64 {
        self.batches.iter().map(|point| point.1).fold(0.0, f64::max)
    }

    /// Operations a second on PostgreSQL alone.
    pub fn t_min(&self, updates: f64, reads: f64) -> f64 {
        1.0 / (updates / self.direct_updates + reads / self.direct_reads)
    }

    /// An update that touches no index, with the server flat out.
    fn update_seconds(&self) -> f64 {
        self.maintenance.first().map_or(0.0, |point| 1.0 / point.1)
    }

    /// What each index adds to an update: the paper's k.
    pub fn index_seconds(&self) -> f64 {
        let added = |&(indexes, rate): &(f64, f64)| (indexes, 1.0 / rate - self.update_seconds());
        slope(self.maintenance.iter().map(added))
    }

    /// M(N): updates a second, if maintenance were all that they cost.
    pub fn m(&self, indexes: f64) -> f64 {
        1.0 / (indexes * self.index_seconds())
    }

    fn hit_seconds(&self) -> f64 {
        self.reads.last().map_or(0.0, |point| 1.0 / point.1)
    }

    /// What a miss adds to a read: the inverse of the paper's K.
    pub fn miss_seconds(&self) -> f64 {
        let added = |&(ratio, rate): &(f64, f64)| (1.0 - ratio, 1.0 / rate - self.hit_seconds());
        slope(self.reads.iter().map(added))
    }

    /// Operations a second, if reading rows were all that they cost: G(R) for one read. Unlike
    /// the paper's, an update here has to fetch its row too.
    pub fn g(&self, hit_ratio: f64, updates: f64, reads: f64) -> f64 {
        let misses = (updates + reads) * (1.0 - hit_ratio);
        1.0 / (reads * self.hit_seconds() + misses * self.miss_seconds())
    }
}

/// Of the least-squares line through the origin. Noise cannot make a cost negative.
fn slope(points: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (xy, xx) = points.fold((0.0, 0.0), |(xy, xx), (x, y)| (xy + x * y, xx + x * x));
    if xy > 0.0 { xy / xx } else { 0.0 }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unnecessary,
    A,
    B,
    C,
    BeyondReach,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Verdict::Unnecessary => "unnecessary",
            Verdict::A => "A",
            Verdict::B => "B",
            Verdict::C => "C",
            Verdict::BeyondReach => "beyond-reach",
        }
    }
}

impl Serialize for Verdict {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bottleneck {
    Reads,
    Commits,
    Flush,
    Maintenance,
    Misses,
    Forwarding,
    Cpu,
    /// The indexes do not fit.
    Memory,
}

impl Bottleneck {
    pub fn name(self) -> &'static str {
        match self {
            Bottleneck::Reads => "reads",
            Bottleneck::Commits => "commits",
            Bottleneck::Flush => "flush",
            Bottleneck::Maintenance => "maintenance",
            Bottleneck::Misses => "misses",
            Bottleneck::Forwarding => "forwarding",
            Bottleneck::Cpu => "cpu",
            Bottleneck::Memory => "memory",
        }
    }
}

impl Serialize for Bottleneck {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.name())
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Cost {
    pub of: Bottleneck,
    /// For each operation.
    pub seconds: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Routed {
    pub route: &'static str,
    #[serde(flatten)]
    pub statement: StatementSurvey,
}

/// Rates are operations a second, which `unit` names. A bound that does not apply is infinite.
#[derive(Clone, Debug, Serialize)]
pub struct Advice {
    pub verdict: Verdict,
    /// `A`, `B` or `C`, whatever the required rate.
    pub range: Verdict,
    pub bottleneck: Bottleneck,
    pub unit: &'static str,
    pub predicted_rate: f64,
    pub meets_rate: bool,
    pub t_min: f64,
    pub t_max: f64,
    pub maintenance_bound: f64,
    pub read_bound: f64,
    pub hit_ratio: f64,
    /// They add up to the inverse of the predicted rate.
    pub costs: Vec<Cost>,
    pub workload: Workload,
    pub statements: Vec<Routed>,
    pub tables: Vec<TableSurvey>,
    pub measured: Measured,
}

impl Advice {
    pub(super) fn new(survey: Survey, workload: Workload, measured: Measured) -> Advice {
        let (updates, reads) = (workload.updates, workload.reads);
        let costs = costs(&workload, &measured);
        let predicted_rate = 1.0 / costs.iter().map(|cost| cost.seconds).sum::<f64>();
        let largest = costs.iter().max_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let largest = largest.filter(|_| workload.indexes_fit);
        let bottleneck = largest.map_or(Bottleneck::Memory, |cost| cost.of);
        let whole = f64::from(workload.indexes_fit);
        let hit_ratio = measured.rehearsal.limited.map_or(whole, |(_, ratio)| ratio);

        let t_min = measured.t_min(updates, reads);
        let t_max = match updates > 0.0 {
            true => measured.t_max(),
            false => measured.g(1.0, updates, reads),
        };
        let maintenance_bound = measured.m(workload.indexes_touched) * workload.cpu_share;
        let read_bound = measured.g(hit_ratio, updates, reads);
        let bound = maintenance_bound.min(read_bound);
        let range = if !workload.indexes_fit || predicted_rate.min(bound) <= t_min {
            Verdict::C
        } else if bound < t_max || bottleneck == Bottleneck::Forwarding {
            Verdict::B
        } else {
            Verdict::A
        };
        // Updates of one row merge before they are flushed, so a prediction can pass T_max.
        let verdict = match workload.required_rate {
            rate if rate <= t_min => Verdict::Unnecessary,
            rate if rate > t_max.max(predicted_rate) => Verdict::BeyondReach,
            _ => range,
        };
        let routed = |mut statement: StatementSurvey| {
            if !workload.indexes_fit {
                let reason = &mut statement.reason;
                reason.get_or_insert_with(|| "the indexes do not all fit in memory".into());
            }
            let route = if statement.reason.is_some() {
                "forwarded"
            } else {
                "memory"
            };
            Routed { route, statement }
        };
        Advice {
            verdict,
            range,
            bottleneck,
            unit: workload.unit(),
            predicted_rate,
            meets_rate: predicted_rate >= workload.required_rate,
            t_min,
            t_max,
            maintenance_bound,
            read_bound,
            hit_ratio,
            costs,
            statements: survey.statements.into_iter().map(routed).collect(),
            tables: survey.tables,
            workload,
            measured,
        }
    }
}

/// The last rehearsal, split by what each step added, and then what no rehearsal had.
fn costs(workload: &Workload, measured: &Measured) -> Vec<Cost> {
    let steps = &measured.rehearsal;
    // A step that came out faster than the one before it added nothing.
    let unlimited = steps.forwarding.unwrap_or(steps.in_memory);
    let last = steps.limited.map_or(unlimited, |(seconds, _)| seconds);
    let unlimited = unlimited.min(last);
    let in_memory = steps.in_memory.min(unlimited);
    let calls = match workload.updates > 0.0 {
        true => in_memory.min(steps.reads + steps.commits),
        false => in_memory,
    };
    let reads = calls * steps.reads / (steps.reads + steps.commits);

    let ways = &workload.write_ways;
    let behind = ways.iter().filter(|&&way| way == Way::Memory).count();
    let behind = behind as f64 / ways.len().max(1) as f64;
    let maintenance = behind * workload.indexes_touched * measured.index_seconds();
    let computing = workload.reads * measured.hit_seconds()
        + workload.updates * measured.update_seconds()
        + maintenance;
    let costs = [
        (Bottleneck::Reads, reads),
        (Bottleneck::Commits, calls - reads),
        (Bottleneck::Flush, in_memory - calls),
        (Bottleneck::Maintenance, maintenance),
        (Bottleneck::Misses, last - unlimited),
        (Bottleneck::Forwarding, unlimited - in_memory),
        (
            Bottleneck::Cpu,
            computing * (1.0 / workload.cpu_share - 1.0),
        ),
    ];
    let cost = |(of, seconds): (_, f64)| Cost {
        of,
        seconds: seconds.max(0.0),
    };
    costs.map(cost).into()
}

#[cfg(test)]
mod tests;
