//! What the demo measured.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub events: u64,
    /// The server's setting, which PostgreSQL's `synchronous_commit` was made to match.
    pub durability: String,
    pub hmhybrid: Run,
    pub postgres: Run,
    /// hmhybrid's rate over PostgreSQL's.
    pub ratio: f64,
    /// The two databases agree on this many rows, which is all of them.
    pub rows_compared: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Run {
    /// On PostgreSQL, each has its own connection.
    pub callers: usize,
    pub seconds: f64,
    pub events_per_second: f64,
}

impl Run {
    pub(super) fn new(events: usize, callers: usize, elapsed: Duration) -> Run {
        let seconds = elapsed.as_secs_f64();
        Run {
            callers,
            seconds,
            events_per_second: events as f64 / seconds,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} events, each a search and then an UPDATE and INSERT (durability: {})\n",
            self.events, self.durability
        )?;
        for (name, run, how) in [
            ("PostgreSQL", self.postgres, "connections, the best tried"),
            ("hmhybrid", self.hmhybrid, "callers, final flush included"),
        ] {
            writeln!(
                f,
                "  {name:<10} {:>8.0} events/s {:>6.1} s  {:>4} {how}",
                run.events_per_second, run.seconds, run.callers
            )?;
        }
        write!(
            f,
            "\nhmhybrid ran at {:.1}x PostgreSQL's rate. The tables agree on all {} rows.",
            self.ratio, self.rows_compared
        )
    }
}
