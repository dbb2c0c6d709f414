//! Drives a scheduler on a virtual clock, for users who each ask, wait and think in turn.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hmhybrid_value::{Code, Error, Result};
use rustc_hash::FxHashMap;

use super::Outcome;
use super::job::Job;
use crate::{Action, FragmentId, QueryId, Scheduler, SubqueryId};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Fetched(FragmentId),
    Finished(QueryId, SubqueryId),
    Asked(QueryId),
}

#[derive(Clone, Copy, Default)]
struct Progress {
    asked_at: f64,
    next_step: usize,
    unfinished: usize,
}

struct Engine<'a> {
    scheduler: Scheduler,
    jobs: &'a [Job],
    progress: Vec<Progress>,
    run_seconds: FxHashMap<SubqueryId, f64>,
    /// By the bits of the time, which sort as the time does because it is never negative.
    events: BinaryHeap<Reverse<(u64, Event)>>,
    now: f64,
    taken: usize,
    response_seconds: Vec<f64>,
}

/// Whichever user is free takes the next job, so every strategy gets the same ones in one order.
pub fn run(scheduler: Scheduler, jobs: &[Job], users: usize) -> Result<Outcome> {
    let mut engine = Engine {
        scheduler,
        jobs,
        progress: vec![Progress::default(); jobs.len()],
        run_seconds: FxHashMap::default(),
        events: BinaryHeap::new(),
        now: 0.0,
        taken: 0,
        response_seconds: Vec::new(),
    };
    (0..users).for_each(|_| engine.take_job());
    while let Some(Reverse((time, event))) = engine.events.pop() {
        engine.now = f64::from_bits(time);
        engine.handle(event)?;
        engine.act();
    }
    if engine.response_seconds.len() < jobs.len() {
        let message = "the scheduler stopped with queries unfinished";
        return Err(Error::new(Code::INTERNAL, message));
    }
    Ok(engine.outcome())
}

impl Engine<'_> {
    fn after(&mut self, seconds: f64, event: Event) {
        let time = (self.now + seconds).to_bits();
        self.events.push(Reverse((time, event)));
    }

    fn take_job(&mut self) {
        if let Some(job) = self.jobs.get(self.taken) {
            self.after(job.think_seconds, Event::Asked(QueryId(self.taken as u64)));
            self.taken += 1;
        }
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Fetched(fragment) => self.scheduler.fetched(fragment),
            Event::Asked(query) => {
                self.progress[query.0 as usize].asked_at = self.now;
                self.next_step(query)?;
            }
            Event::Finished(query, subquery) => {
                self.scheduler.finished(subquery);
                let progress = &mut self.progress[query.0 as usize];
                progress.unfinished -= 1;
                if progress.unfinished == 0 {
                    self.next_step(query)?;
                }
            }
        }
        Ok(())
    }

    fn next_step(&mut self, query: QueryId) -> Result<()> {
        let progress = &mut self.progress[query.0 as usize];
        let Some(step) = self.jobs[query.0 as usize].steps.get(progress.next_step) else {
            self.response_seconds.push(self.now - progress.asked_at);
            self.take_job();
            return Ok(());
        };
        let (subqueries, seconds): (Vec<_>, Vec<_>) = step.subqueries().into_iter().unzip();
        progress.next_step += 1;
        progress.unfinished = subqueries.len();
        let ids = self.scheduler.submit(query, &subqueries)?;
        self.run_seconds.extend(ids.into_iter().zip(seconds));
        Ok(())
    }

    fn act(&mut self) {
        while let Some(action) = self.scheduler.poll() {
            match action {
                Action::Evict { .. } => {}
                Action::Fetch { fragment, cost, .. } => {
                    self.after(cost.seconds(), Event::Fetched(fragment.id));
                }
                Action::Run { query, subquery } => {
                    let seconds = self.run_seconds.remove(&subquery).expect("we submitted it");
                    self.after(seconds, Event::Finished(query, subquery));
                }
            }
        }
    }

    fn outcome(&self) -> Outcome {
        let counters = self.scheduler.counters();
        let responses = &self.response_seconds;
        Outcome {
            switches: counters.switches as f64,
            seeks: counters.seeks as f64,
            transfers: counters.fetches as f64,
            transferred_bytes: counters.fetched_bytes as f64,
            cost: counters.cost,
            elapsed_seconds: self.now,
            mean_response_seconds: responses.iter().sum::<f64>() / responses.len() as f64,
            longest_response_seconds: responses.iter().copied().fold(0.0, f64::max),
        }
    }
}
