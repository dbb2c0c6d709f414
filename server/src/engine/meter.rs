//! Times requests, and logs the slow and the forwarded.
//!
//! Invariant: no parameter, literal or comment reaches the log, since any could be a secret.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use hmhybrid_files::{TokenKind, tokens};
use parking_lot::Mutex;

use super::{Engine, Target};
use crate::{
    limits::{MAX_LOGGED_PER_SECOND, MAX_LOGGED_SQL_BYTES, MAX_SQL_BYTES},
    template::Template,
    txn::Answer,
};

const FIRST_BUCKET_MICROS: u64 = 25;
/// Each reaches twice as far as the one before, and the last has no end.
const BUCKETS: usize = 22;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Memory,
    Forwarded,
    Failed,
}

impl Ending {
    pub const ALL: [Ending; 3] = [Ending::Memory, Ending::Forwarded, Ending::Failed];

    pub fn of<E>(result: &Result<Vec<Answer>, E>) -> Ending {
        match result {
            Ok(answers) if answers.iter().any(|answer| answer.forwarded) => Ending::Forwarded,
            Ok(_) => Ending::Memory,
            Err(_) => Ending::Failed,
        }
    }

    pub fn name(self) -> &'static str {
        ["memory", "forwarded", "failed"][self as usize]
    }
}

/// A request, from its arrival to its reply.
pub struct Timing {
    pub began: Instant,
    /// The statement by which the log knows it.
    pub first: Option<Target>,
    pub calls: usize,
    pub ending: Ending,
}

impl Timing {
    pub fn new(began: Instant, first: Option<Target>, calls: usize) -> Timing {
        Timing {
            began,
            first,
            calls,
            ending: Ending::Memory,
        }
    }
}

#[derive(Default)]
struct Histogram {
    counts: [AtomicU64; BUCKETS],
    total_micros: AtomicU64,
}

pub struct Latencies {
    /// Seconds, and the requests that took at most so long. The last has them all.
    pub buckets: Vec<(f64, u64)>,
    pub total_seconds: f64,
}

/// The second that log lines are being counted for.
#[derive(Default)]
struct Allowance {
    since: Option<Instant>,
    lines: u32,
    left_out: u64,
}

#[derive(Default)]
pub struct Meter {
    histograms: [Histogram; 3],
    allowance: Mutex<Allowance>,
}

impl Meter {
    pub fn latencies(&self, ending: Ending) -> Latencies {
        let histogram = &self.histograms[ending as usize];
        let buckets = histogram
            .counts
            .iter()
            .enumerate()
            .scan(0, |sum, (at, count)| {
                *sum += count.load(Relaxed);
                let seconds = (FIRST_BUCKET_MICROS << at) as f64 / 1e6;
                Some((
                    if at + 1 < BUCKETS {
                        seconds
                    } else {
                        f64::INFINITY
                    },
                    *sum,
                ))
            });
        Latencies {
            buckets: buckets.collect(),
            total_seconds: histogram.total_micros.load(Relaxed) as f64 / 1e6,
        }
    }

    /// If a line may be logged, how many were left out before it.
    fn may_log(&self, now: Instant) -> Option<u64> {
        let mut allowance = self.allowance.lock();
        if allowance
            .since
            .is_none_or(|since| now - since >= Duration::from_secs(1))
        {
            (allowance.since, allowance.lines) = (Some(now), 0);
        }
        if allowance.lines == MAX_LOGGED_PER_SECOND {
            allowance.left_out += 1;
            return None;
        }
        allowance.lines += 1;
        Some(std::mem::take(&mut allowance.left_out))
    }
}

/// `sql` on one line, with `?` for each literal.
fn masked(sql: &str) -> String {
    let (mut text, mut end) = (String::new(), 0);
    for token in tokens(sql).filter(|token| token.kind != TokenKind::Comment) {
        if std::mem::replace(&mut end, token.end()) < token.offset && !text.is_empty() {
            text.push(' ');
        }
        text.push_str(match token.kind {
            TokenKind::Literal | TokenKind::Unterminated => "?",
            _ => token.text,
        });
        if text.len() > MAX_LOGGED_SQL_BYTES {
            text.truncate(text.floor_char_boundary(MAX_LOGGED_SQL_BYTES));
            return text + "...";
        }
    }
    text
}

impl Engine {
    /// Due as the reply leaves.
    pub fn record(&self, timing: Timing, now: Instant) {
        let took = now - timing.began;
        let micros = took.as_micros() as u64;
        let bucket = micros
            .div_ceil(FIRST_BUCKET_MICROS)
            .next_power_of_two()
            .ilog2() as usize;
        let histogram = &self.meter.histograms[timing.ending as usize];
        histogram.counts[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        histogram.total_micros.fetch_add(micros, Relaxed);
        if self.settings.log_slow.is_some_and(|slow| took >= slow)
            && let Some(left_out) = self.meter.may_log(now)
        {
            let (statement, sql) = match &timing.first {
                Some(Target::Named(name)) => (
                    Some(name.as_str())
                        .filter(|name| self.state.read().statements.contains_key(*name)),
                    None,
                ),
                Some(Target::Compiled(compiled)) => {
                    (Some(super::matching::pattern_of(&compiled.name)), None)
                }
                Some(Target::Sql(sql)) => (None, Some(masked(sql))),
                None => (None, None),
            };
            let (ms, calls, route) = (micros / 1000, timing.calls, timing.ending.name());
            let left_out = Some(left_out).filter(|&lines| lines > 0);
            tracing::warn!(ms, statement, sql, calls, route, left_out, "slow request");
        }
    }

    /// Due for each statement that PostgreSQL runs for a client.
    pub fn log_forwarded(&self, sql: &str) {
        if !self.settings.log_forwarded {
            return;
        }
        let Some(left_out) = self.meter.may_log(Instant::now()) else {
            return;
        };
        let key = (sql.len() <= MAX_SQL_BYTES).then(|| Template::of(sql).key);
        let (statement, reason) = {
            let state = self.state.read();
            match state
                .patterns()
                .find(|known| Some(&known.compiled.template.key) == key.as_ref())
            {
                Some(known) => (
                    Some(known.compiled.name.clone()),
                    known.route.as_ref().err().map(|why| why.0.clone()),
                ),
                None => (None, Some("it is no registered statement".into())),
            }
        };
        let reason = reason
            .as_deref()
            .unwrap_or("this call or its transaction needed PostgreSQL");
        let left_out = Some(left_out).filter(|&lines| lines > 0);
        tracing::info!(
            statement,
            sql = masked(sql),
            reason,
            left_out,
            "forwarded statement"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_comments_are_masked() {
        let sql = "ALTER ROLE \"a b\" /* pin 1 */\n PASSWORD E'x\\'y' -- z\n VALID UNTIL $q$1$q$, 12, $1 'open";
        assert_eq!(
            masked(sql),
            "ALTER ROLE \"a b\" PASSWORD ? VALID UNTIL ?, ?, $1 ?"
        );
        assert_eq!(
            masked(&"é".repeat(MAX_LOGGED_SQL_BYTES)).len(),
            MAX_LOGGED_SQL_BYTES + 3
        );
    }

    #[test]
    fn lines_beyond_the_allowance_are_counted() {
        let (meter, now) = (Meter::default(), Instant::now());
        let logged = (0..MAX_LOGGED_PER_SECOND + 5).filter_map(|_| meter.may_log(now));
        assert_eq!(logged.count(), MAX_LOGGED_PER_SECOND as usize);
        assert_eq!(meter.may_log(now + Duration::from_secs(1)), Some(5));
    }
}
