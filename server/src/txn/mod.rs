//! Runs plans against the store. No I/O and no waiting.
//!
//! Invariant: whenever the store's lock is free, the store holds committed rows alone. A
//! transaction changes rows in place under that lock, and before letting go either commits or
//! undoes them. One that stays open keeps its changes aside, and applies them anew for each step.

mod check;
mod foreign;
mod insert;
mod locks;
mod open;
mod param;
mod scan;
mod select;
mod sequence;
mod statement;
mod violation;
mod watch;
mod write;

use std::{cell::Cell, sync::Arc};

use hmhybrid_value::{Code, Error, Result, Value};
use smallvec::SmallVec;

pub use locks::{Lockable, Locks, Need, TxnId};
pub use open::Pending;
pub use param::{Checked, Param, check_count};
pub use sequence::Sequences;
pub use statement::Recheck;
pub use watch::{Misses, Reference, Watch};
pub use write::{Scratch, Txn};

use crate::{
    expr::{Env, Term},
    limits::{CELL_BYTES, MAX_RESULT_BYTES, MAX_VISITED_ROWS},
    plan::{Action, Plan},
    schema::{Output, SequenceOid},
    store::{CommitSeq, IndexId, Store, TableId},
};
use scan::Reader;

/// A plan, with the places in the store of its tables and indexes.
pub struct Linked {
    pub plan: Arc<Plan>,
    pub outputs: Arc<[Output]>,
    pub tables: Vec<TableId>,
    /// For each table, whether others can write it, so that memory may be a moment behind.
    pub followed: Vec<bool>,
    pub indexes: Vec<IndexId>,
}

/// What one call returns.
#[derive(Debug, Default)]
pub struct Answer {
    pub outputs: Arc<[Output]>,
    pub rows: usize,
    /// Row after row. A forwarded answer has text for the types that gRPC sends as text.
    pub cells: Vec<Value<'static>>,
    pub affected: u64,
    pub forwarded: bool,
    /// It is that of an earlier request with the same idempotency key.
    pub repeated: bool,
}

pub fn cell_bytes(cell: &Value<'_>) -> usize {
    CELL_BYTES
        + match cell {
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            _ => 0,
        }
}

/// Why a call did not run to its end. It has had no effect.
pub enum Stop {
    /// PostgreSQL would fail it, and with this error.
    Failed(Error),
    /// It is too large for memory, or only PostgreSQL knows its outcome.
    Forward,
    /// A parameter needs PostgreSQL's reading.
    Unread,
    /// A followed table lacks a row that an outside writer may just have added.
    Stale,
    Exhausted(SequenceOid),
    /// Another transaction holds what it needs.
    Locked(Box<Lockable>, Need),
    /// It needs rows that have been evicted. The [`Watch`] knows which.
    Absent,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        if error.code == Code::DEFER {
            Stop::Forward
        } else {
            Stop::Failed(error)
        }
    }
}

pub type Ran<T> = Result<T, Stop>;

/// What the calls of one hold of the store's lock share.
pub struct Context {
    now_unix_micros: i64,
    /// Followed tables have caught up since the request arrived.
    fresh: bool,
    rows_left: Cell<usize>,
    bytes_left: Cell<usize>,
    /// The answers depend on no later commit, and may be given once this one is durable.
    pub seen: Cell<CommitSeq>,
    pub watch: Watch,
}

fn spend(left: &Cell<usize>, amount: usize) -> Result<()> {
    left.set(left.get().checked_sub(amount).ok_or_else(Error::defer)?);
    Ok(())
}

impl Context {
    pub fn new(now_unix_micros: i64, fresh: bool, watch: Watch) -> Context {
        Context {
            now_unix_micros,
            fresh,
            rows_left: Cell::new(MAX_VISITED_ROWS),
            bytes_left: Cell::new(MAX_RESULT_BYTES),
            seen: Cell::default(),
            watch,
        }
    }

    /// Runs a SELECT that locks nothing.
    pub fn read(&self, store: &Store, linked: &Linked, params: &[Param]) -> Ran<Answer> {
        let Action::Select(query, None) = &linked.plan.action else {
            unreachable!("writes and locks need a Txn");
        };
        self.call(linked, params, |env, answer| {
            let reader = Reader::new(store, linked, self);
            let rows = reader.select(query, &reader.env(env), usize::MAX, None, &mut answer.cells);
            answer.rows = self.watch.whole(rows)?;
            Ok(())
        })
    }

    /// Computes what depends on no row, and hands it to `body`.
    fn call(
        &self,
        linked: &Linked,
        given: &[Param],
        body: impl FnOnce(&Env<'_>, &mut Answer) -> Ran<()>,
    ) -> Ran<Answer> {
        let plan = &linked.plan;
        check_count(given.len(), plan.params.len())?;
        let mut params = SmallVec::<[Value<'_>; 12]>::new();
        for (param, rule) in given.iter().zip(&plan.params) {
            params.push(param.admit(rule).ok_or(Stop::Unread)??);
        }
        let mut env = Env {
            params: &params,
            now_unix_micros: self.now_unix_micros,
            ..Env::default()
        };
        let mut hoisted = Vec::new();
        for part in &plan.hoisted {
            match part.expr.eval(&env) {
                Err(_) if part.guarded => return Err(Stop::Forward),
                value => hoisted.push(value?),
            }
        }
        env.hoisted = &hoisted;
        let mut answer = Answer {
            outputs: linked.outputs.clone(),
            ..Answer::default()
        };
        let start = self.watch.mark();
        body(&env, &mut answer).inspect_err(|stop| {
            if !matches!(stop, Stop::Failed(_)) {
                self.watch.rewind(start);
            }
        })?;
        Ok(answer)
    }

    /// Adds `outputs` for the rows in `env` to `cells`.
    fn emit(&self, outputs: &[Term], env: &Env<'_>, cells: &mut Vec<Value<'static>>) -> Result<()> {
        cells.reserve(outputs.len());
        for output in outputs {
            let cell = output.expr.eval(env)?;
            spend(&self.bytes_left, cell_bytes(&cell))?;
            cells.push(cell.into_owned());
        }
        Ok(())
    }

    /// Gives back the allowance that `cells` took.
    fn refund(&self, cells: &[Value<'_>]) {
        self.bytes_left
            .update(|left| left + cells.iter().map(cell_bytes).sum::<usize>());
    }
}
