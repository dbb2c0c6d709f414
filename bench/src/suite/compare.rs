//! Finds each rival's best number of connections, runs the sides in turn, and takes medians.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use hmhybrid_client::Client;

use super::drive::{self, Pace, Sample, Work};
use super::report::{Comparison, Figures, Latency, Memory, ServerFigures, grouped, median};
use super::stack::Stack;
use super::{Options, Workload, monitor};
use crate::Result;
use crate::server::References;

/// Tried as far as there are callers, along with one connection for each caller.
const CONNECTION_COUNTS: [usize; 6] = [4, 8, 16, 32, 64, 128];
/// Of a run's length.
const TRIAL_SHARE: f64 = 0.2;
const MAX_TRIAL: Duration = Duration::from_secs(2);
/// Where the distribution of latencies is read off, for plotting.
const PERCENTILES: [f64; 9] = [50.0, 75.0, 90.0, 95.0, 98.0, 99.0, 99.5, 99.8, 99.9];

type Running = Pin<Box<dyn Future<Output = Result<Sample>>>>;

pub struct Side {
    name: String,
    through_server: bool,
    run: Box<dyn Fn(Pace) -> Running>,
    disconnect: Box<dyn Fn()>,
}

impl Side {
    /// `server` is given if the work goes through it.
    pub fn new<W: Work>(name: &str, work: Rc<W>, server: Option<&Client>) -> Side {
        let server = server.cloned();
        let links = Rc::new(RefCell::new(Vec::new()));
        let kept = links.clone();
        Side {
            name: name.into(),
            through_server: server.is_some(),
            run: Box::new(move |pace| {
                Box::pin(drive::run(
                    work.clone(),
                    links.clone(),
                    pace,
                    server.clone(),
                ))
            }),
            disconnect: Box::new(move || kept.borrow_mut().clear()),
        }
    }

    async fn sample(&self, pace: Pace) -> Result<Sample> {
        let outcome = (self.run)(pace).await;
        outcome.map_err(|error| format!("{}: {error}", self.name).into())
    }

    async fn best_connections(&self, pace: Pace, free: usize) -> Result<usize> {
        if self.through_server {
            return Ok(pace.callers);
        }
        let most = pace.callers.min(free);
        let mut counts: Vec<_> = CONNECTION_COUNTS
            .into_iter()
            .filter(|&n| n < most)
            .collect();
        if counts.is_empty() {
            return Ok(most);
        }
        counts.push(most);
        let trial = |connections| Pace {
            connections,
            length: pace.length.mul_f64(TRIAL_SHARE).min(MAX_TRIAL),
            requests_per_second: None,
            ..pace
        };
        // Or the first count would be judged on cold caches.
        self.sample(trial(counts[0])).await?;
        let mut rates = Vec::new();
        for count in counts {
            rates.push((count, per_second(&self.sample(trial(count)).await?)));
        }
        let shown = |&(count, rate): &(usize, f64)| format!("{count}: {}", grouped(rate));
        let shown: Vec<_> = rates.iter().map(shown).collect();
        let (name, shown) = (&self.name, shown.join("; "));
        eprintln!("  {name}, requests/s by connections: {shown}");
        let best = rates.into_iter().max_by(|a, b| a.1.total_cmp(&b.1));
        Ok(best.map_or(most, |(count, _)| count))
    }
}

/// The first side is the one that the others are compared with.
pub async fn compare(stack: &Stack, options: &Options, sides: Vec<Side>) -> Result<Comparison> {
    let (title, batch) = (options.title(), options.batch() as f64);
    let (unit, statements) = match options.workload {
        Workload::Monitor => ("events", Some(monitor::STATEMENTS)),
        Workload::Tpcc => ("transactions", None),
        Workload::Read => ("reads", Some(1)),
        Workload::Larger => ("statements", Some(1)),
        Workload::Count => ("counts", Some(1)),
        _ => ("updates", Some(1)),
    };
    eprintln!("{title}");
    let pace = Pace {
        callers: options.callers(),
        connections: options.callers(),
        length: Duration::from_secs_f64(options.seconds),
        requests_per_second: options.rate.map(|rate| rate as f64 / batch),
    };
    let free = stack.free_connections().await?;
    let mut entrants = Vec::new();
    for side in sides {
        let connections = side.best_connections(pace, free).await?;
        (side.disconnect)();
        entrants.push((side, connections, Vec::new()));
    }
    // Sessions that stay open stay warm.
    let direct = entrants.iter().filter(|entrant| !entrant.0.through_server);
    let all_fit = direct.map(|entrant| entrant.1).sum::<usize>() <= free;
    let before = References::read(&stack.client).await?;
    for run in 1..=options.runs {
        for (side, connections, samples) in &mut entrants {
            let connections = *connections;
            let sample = side
                .sample(Pace {
                    connections,
                    ..pace
                })
                .await?;
            let (runs, name) = (options.runs, &side.name);
            let rate = grouped(per_second(&sample) * batch);
            eprintln!("  run {run} of {runs}: {name:<14} {rate:>11} {unit}/s");
            samples.push(sample);
            if !all_fit {
                (side.disconnect)();
            }
        }
    }
    let summary = |(side, connections, samples): &(Side, usize, Vec<Sample>)| {
        summarise(side, *connections, samples, batch)
    };
    let mut sides: Vec<_> = entrants.iter().map(summary).collect();
    let ours = sides[0].per_second;
    for rival in &mut sides[1..] {
        rival.ratio = Some(ours / rival.per_second);
    }
    let hit_ratio = References::read(&stack.client)
        .await?
        .hit_ratio_since(before);
    let (idle_bytes, peak_resident_bytes) = stack.resident_bytes().unzip();
    let memory = options.memory().map(|limit_bytes| Memory {
        limit_bytes,
        idle_bytes,
        peak_resident_bytes,
        hit_percent: hit_ratio.map(|ratio| ratio * 100.0),
    });
    Ok(Comparison {
        title,
        workload: options.workload.name(),
        unit,
        statements_each: statements,
        callers: pace.callers,
        batch: options.batch(),
        sides,
        memory,
    })
}

fn per_second(sample: &Sample) -> f64 {
    sample.requests as f64 / sample.elapsed.as_secs_f64()
}

fn summarise(side: &Side, connections: usize, samples: &[Sample], batch: f64) -> Figures {
    let runs: Vec<_> = samples.iter().map(|s| per_second(s) * batch).collect();
    let latency_ms = |percentile| {
        let at = |sample: &Sample| sample.latency_ns.value_at_percentile(percentile) as f64 / 1e6;
        median(samples.iter().map(at))
    };
    let watched = || samples.iter().map(|sample| &sample.watched);
    let lags = || watched().flat_map(|w| &w.flush_lag_ms).map(|&(_, ms)| ms);
    let resident = watched().map(|w| w.peak_resident_bytes).max();
    Figures {
        name: side.name.clone(),
        connections: (!side.through_server).then_some(connections),
        per_second: median(runs.iter().copied()),
        ratio: None,
        runs,
        missed: samples.iter().map(|sample| sample.missed).sum(),
        latency: Latency {
            p50_ms: latency_ms(50.0),
            p99_ms: latency_ms(99.0),
            p99_9_ms: latency_ms(99.9),
            percentiles_ms: PERCENTILES.map(|at| (at, latency_ms(at))).into(),
        },
        server: side.through_server.then(|| ServerFigures {
            max_flush_lag_ms: lags().max().unwrap_or(0),
            final_flush_ms: median(samples.iter().map(|s| s.drain.as_secs_f64() * 1e3)),
            resident_bytes: resident.filter(|&bytes| bytes > 0),
            flush_lag_ms: watched().map(|w| w.flush_lag_ms.clone()).collect(),
        }),
    }
}
