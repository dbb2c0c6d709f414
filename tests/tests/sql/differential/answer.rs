//! Both sides' answers in one form, and the way to get PostgreSQL's.

use std::fmt;

use hmhybrid_client::proto::value::Kind;
use hmhybrid_tests::{cell, in_time};
use hmhybrid_wire::{Config, Connection, Event, rows_affected};

use crate::generate::Invocation;

/// One call's result.
#[derive(Debug, Default, PartialEq)]
pub struct Answer {
    pub affected: u64,
    /// Sorted, unless the statement orders them.
    pub rows: Vec<String>,
}

pub struct Failure {
    sqlstate: String,
    message: String,
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.sqlstate, self.message)
    }
}

/// A transaction's result.
pub type Outcome = Result<Vec<Answer>, Failure>;

/// As Debug text, in which NaN equals itself and -0 differs from 0.
fn row(cells: impl Iterator<Item = Option<Kind>>) -> String {
    let show = |cell: Option<Kind>| cell.map_or("NULL".into(), |kind| format!("{kind:?}"));
    Vec::from_iter(cells.map(show)).join(" ")
}

fn in_order(mut answers: Vec<Answer>, calls: &[Invocation]) -> Vec<Answer> {
    for (answer, call) in answers.iter_mut().zip(calls) {
        if !call.statement.ordered {
            answer.rows.sort();
        }
    }
    answers
}

pub fn of_server(
    found: &hmhybrid_client::Result<Vec<hmhybrid_client::Rows>>,
    calls: &[Invocation],
) -> Outcome {
    let results = found.as_ref().map_err(|error| Failure {
        sqlstate: error.sqlstate().into(),
        message: error.message().into(),
    })?;
    let answers = results.iter().map(|rows| Answer {
        affected: rows.affected(),
        rows: Vec::from_iter(
            rows.iter()
                .map(|r| row(r.values().iter().map(|v| v.kind.clone()))),
        ),
    });
    Ok(in_order(answers.collect(), calls))
}

pub fn agree(ours: &Outcome, theirs: &Outcome) -> bool {
    match (ours, theirs) {
        (Ok(ours), Ok(theirs)) => ours == theirs,
        (Err(ours), Err(theirs)) => ours.sqlstate == theirs.sqlstate,
        _ => false,
    }
}

/// A pipelining session straight on PostgreSQL.
pub struct Session(pub Connection);

impl Session {
    pub async fn connect(url: &str) -> Session {
        let config = Config::parse(url).expect("a valid URL");
        let mut connection = Connection::connect(&config)
            .await
            .expect("PostgreSQL is running");
        // A small table that was never analysed can look dear enough to compile.
        let settings = connection
            .batch("SET synchronous_commit = off; SET jit = off")
            .await;
        settings.expect("settings");
        Session(connection)
    }

    /// Each transaction's outcome, with the number of its calls that were reached.
    pub async fn run(&mut self, transactions: &[Vec<Invocation<'_>>]) -> Vec<(Outcome, usize)> {
        for calls in transactions {
            for call in calls {
                let params = Vec::from_iter(call.params.iter().map(Option::as_deref));
                let queued = self.0.queue_query(&call.statement.sql, &[], &params);
                queued.expect("the call can be sent");
            }
            self.0.queue_sync();
        }
        let mut outcomes = Vec::new();
        for calls in transactions {
            outcomes.push(in_time("PostgreSQL's answer", self.outcome(calls)).await);
        }
        outcomes
    }

    async fn outcome(&mut self, calls: &[Invocation<'_>]) -> (Outcome, usize) {
        let (mut answers, mut failure) = (Vec::new(), None);
        let (mut columns, mut rows) = (Vec::new(), Vec::new());
        loop {
            match self.0.next().await.expect("PostgreSQL is running") {
                Event::Columns(described) => columns = described,
                Event::Row(data) => {
                    let typed = data.cells().expect("text").into_iter().zip(&columns);
                    rows.push(row(
                        typed.map(|(text, c)| text.map(|text| cell(text, c.type_oid)))
                    ));
                }
                Event::Done(tag) => answers.push(Answer {
                    affected: rows_affected(&tag),
                    rows: std::mem::take(&mut rows),
                }),
                Event::Failed(error) => {
                    failure = Some(Failure {
                        sqlstate: error.code.as_str().into(),
                        message: error.message.clone(),
                    });
                }
                Event::Ready(_) => {
                    let reached = calls.len().min(answers.len() + 1);
                    return (failure.map_or(Ok(in_order(answers, calls)), Err), reached);
                }
                Event::Params(_) => {}
            }
        }
    }
}
