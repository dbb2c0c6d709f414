//! The load generator: one timed run of one side.
//!
//! Invariant: the clock runs until every request is answered and every write is in its table.
//! A request's latency counts from when it was due, so it includes any wait for a connection.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use hmhybrid_client::Client;
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, coop};

use super::schedule::Schedule;
use crate::Result;

const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// Of the run's length. It lets new sessions plan their statements.
const WARM_UP_SHARE: f64 = 0.1;
const MAX_WARM_UP: Duration = Duration::from_secs(1);
/// A side that cannot keep to the rate is given up on after this many times the run's length.
const MAX_OVERRUN: u32 = 2;
const MAX_LATENCY_NS: u64 = 24 * 3600 * 1_000_000_000;
const LATENCY_DIGITS: u8 = 3;
const MAX_CONNECTING: usize = 16;

/// What one side does for one request.
pub trait Work: 'static {
    type Link: 'static;

    async fn connect(&self) -> Result<Self::Link>;

    async fn request(&self, link: &mut Self::Link, caller: usize) -> Result<()>;
}

#[derive(Clone, Copy)]
pub struct Pace {
    pub callers: usize,
    /// Callers take turns if there are fewer connections.
    pub connections: usize,
    pub length: Duration,
    /// If not given, each caller sends its next request on getting an answer.
    pub requests_per_second: Option<f64>,
}

pub struct Sample {
    pub requests: u64,
    /// Requests that were due and never sent. Their wait so far is among the latencies.
    pub missed: u64,
    pub elapsed: Duration,
    /// The part of `elapsed` after the last answer.
    pub drain: Duration,
    pub latency_ns: Histogram<u64>,
    pub watched: Watched,
}

/// What the server said of itself.
#[derive(Default)]
pub struct Watched {
    /// Seconds into the run, and the lag then.
    pub flush_lag_ms: Vec<(f64, u64)>,
    pub peak_resident_bytes: u64,
}

struct Run<W: Work> {
    work: Rc<W>,
    idle: RefCell<Vec<W::Link>>,
    turns: Semaphore,
    latency_ns: RefCell<Histogram<u64>>,
    began: Instant,
    length: Duration,
    schedule: Option<Schedule>,
}

/// Keeps `links` from one run to the next. `server` is given if the work goes through it.
pub async fn run<W: Work>(
    work: Rc<W>,
    links: Rc<RefCell<Vec<W::Link>>>,
    pace: Pace,
    server: Option<Client>,
) -> Result<Sample> {
    let open = resize(&work, links.take(), pace.connections).await?;
    let flush = async || match &server {
        Some(client) => client.flush().await,
        None => Ok(()),
    };
    let warm_up = Pace {
        length: pace.length.mul_f64(WARM_UP_SHARE).min(MAX_WARM_UP),
        requests_per_second: None,
        ..pace
    };
    let run = Run::new(work.clone(), open, warm_up)?;
    run.call(pace.callers).await?;
    flush().await?;

    let run = Run::new(work, run.idle.take(), pace)?;
    let mut watched = Watched::default();
    let timed = async {
        run.call(pace.callers).await?;
        let answered = run.began.elapsed();
        flush().await?;
        Result::Ok((answered, run.began.elapsed()))
    };
    let (answered, elapsed) = tokio::select! {
        times = timed => times?,
        error = watch(server.as_ref(), run.began, &mut watched) => return Err(error.into()),
    };
    if let Some(client) = &server {
        watched.note(client, run.began).await?;
    }
    links.replace(run.idle.take());
    let mut latency_ns = run.latency_ns.borrow().clone();
    let requests = latency_ns.len();
    if let Some(schedule) = &run.schedule {
        schedule.record_missed(answered, &mut latency_ns);
    }
    Ok(Sample {
        requests,
        missed: latency_ns.len() - requests,
        elapsed,
        drain: elapsed - answered,
        latency_ns,
        watched,
    })
}

async fn resize<W: Work>(
    work: &Rc<W>,
    mut links: Vec<W::Link>,
    count: usize,
) -> Result<Vec<W::Link>> {
    links.truncate(count);
    while links.len() < count {
        let mut connecting = JoinSet::new();
        for _ in 0..MAX_CONNECTING.min(count - links.len()) {
            let work = work.clone();
            connecting.spawn_local(async move { work.connect().await });
        }
        while let Some(link) = connecting.join_next().await {
            links.push(link??);
        }
    }
    Ok(links)
}

impl<W: Work> Run<W> {
    fn new(work: Rc<W>, links: Vec<W::Link>, pace: Pace) -> Result<Rc<Run<W>>> {
        let latency_ns = Histogram::new_with_max(MAX_LATENCY_NS, LATENCY_DIGITS)?;
        let began = Instant::now();
        let schedule = |rate| Schedule::start(began, rate, pace.length);
        Ok(Rc::new(Run {
            work,
            turns: Semaphore::new(links.len()),
            idle: RefCell::new(links),
            latency_ns: RefCell::new(latency_ns),
            began,
            length: pace.length,
            schedule: pace.requests_per_second.map(schedule),
        }))
    }

    async fn call(self: &Rc<Self>, callers: usize) -> Result<()> {
        let mut tasks = JoinSet::new();
        for caller in 0..callers {
            tasks.spawn_local(self.clone().caller(caller));
        }
        while let Some(outcome) = tasks.join_next().await {
            outcome??;
        }
        // The last request of a schedule is due before its end.
        if let Some(schedule) = &self.schedule {
            tokio::time::sleep_until((self.began + schedule.end()).into()).await;
        }
        Ok(())
    }

    async fn caller(self: Rc<Self>, caller: usize) -> Result<()> {
        let mut now = self.began.elapsed();
        loop {
            let due = match &self.schedule {
                None => now,
                Some(_) if now > self.length * MAX_OVERRUN => return Ok(()),
                Some(schedule) => match schedule.next().await {
                    Some(due) => due,
                    None => return Ok(()),
                },
            };
            let turn = self.turns.acquire().await?;
            let link = self.idle.borrow_mut().pop();
            let mut link = link.expect("there is a link for each turn");
            self.work.request(&mut link, caller).await?;
            self.idle.borrow_mut().push(link);
            drop(turn);
            now = self.began.elapsed();
            let latency = now.saturating_sub(due).as_nanos() as u64;
            self.latency_ns.borrow_mut().saturating_record(latency);
            if self.schedule.is_none() && now >= self.length {
                return Ok(());
            }
            // A cache in this process answers without ever yielding.
            coop::consume_budget().await;
        }
    }
}

impl Watched {
    async fn note(&mut self, client: &Client, began: Instant) -> hmhybrid_client::Result<()> {
        let status = client.status().await?;
        let at = began.elapsed().as_secs_f64();
        self.flush_lag_ms.push((at, status.flush_lag_ms));
        self.peak_resident_bytes = self.peak_resident_bytes.max(status.resident_bytes);
        Ok(())
    }
}

async fn watch(
    server: Option<&Client>,
    began: Instant,
    watched: &mut Watched,
) -> hmhybrid_client::Error {
    let Some(client) = server else {
        return std::future::pending().await;
    };
    loop {
        // Uneven, so as not to meet the flusher at the same point of its cycle each time.
        tokio::time::sleep(WATCH_INTERVAL.mul_f64(0.5 + fastrand::f64())).await;
        if let Err(error) = watched.note(client, began).await {
            return error;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::task::LocalSet;

    use super::*;

    const SERVICE: Duration = Duration::from_millis(10);

    struct Slow;

    impl Work for Slow {
        type Link = ();

        async fn connect(&self) -> Result<()> {
            Ok(())
        }

        async fn request(&self, (): &mut (), _: usize) -> Result<()> {
            tokio::time::sleep(SERVICE).await;
            Ok(())
        }
    }

    #[tokio::test]
    async fn a_rate_out_of_reach_shows_as_queueing_and_as_missed_requests() {
        let pace = Pace {
            callers: 1,
            connections: 1,
            length: SERVICE * 10,
            requests_per_second: Some(10_000.0),
        };
        let sample = LocalSet::new()
            .run_until(run(Rc::new(Slow), Rc::default(), pace, None))
            .await;
        let sample = sample.unwrap();
        assert_eq!(sample.requests + sample.missed, 1000);
        assert!(sample.missed > 900);
        // Only a lower bound, which no slow machine can break.
        assert!(sample.latency_ns.value_at_quantile(0.5) > pace.length.as_nanos() as u64);
    }
}
