//! Runs plans against the store. No I/O and no waiting.
//!
//! A request arrives whole, so its transaction runs from start to end under the store's lock:
//! it changes rows in place, and undoes them if it fails. No other sees it half done.

mod param;
mod violation;
mod write;

use std::sync::Arc;

use hmhybrid_value::{Code, Error, Value};
use smallvec::SmallVec;

pub use param::{Checked, Param, check_count};
pub use write::{Scratch, Txn};

use crate::{
    expr::Env,
    limits::{CELL_BYTES, MAX_RESULT_BYTES},
    plan::{Action, Plan, Scan},
    schema::{Output, Signature},
    store::{CommitSeq, IndexId, Key, RowId, Store, Table, TableId},
};

/// A plan, with the places in the store of what it uses.
pub struct Linked {
    pub plan: Arc<Plan>,
    pub signature: Signature,
    pub table: TableId,
    pub index: Option<IndexId>,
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
}

pub fn cell_bytes(cell: &Value<'_>) -> usize {
    CELL_BYTES
        + match cell {
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            _ => 0,
        }
}

/// Why a transaction did not run to its end.
pub enum Stop {
    /// PostgreSQL would fail it, and with this error.
    Failed(Error),
    /// A parameter needs PostgreSQL's reading.
    Unread,
    /// It is too large for memory, or only PostgreSQL knows its outcome.
    Forward,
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

/// What the calls of one transaction share.
pub struct Context {
    now_unix_micros: i64,
    result_bytes: usize,
    /// The answers depend on no later commit, and may be given once this one is durable.
    pub seen: CommitSeq,
}

impl Context {
    pub fn new(now_unix_micros: i64) -> Context {
        Context {
            now_unix_micros,
            result_bytes: 0,
            seen: CommitSeq::default(),
        }
    }

    /// Runs a SELECT.
    pub fn read(&mut self, store: &Store, linked: &Linked, params: &[Param]) -> Ran<Answer> {
        let Action::Select(scan) = &linked.plan.action else {
            unreachable!("writes run in a Txn");
        };
        self.call(linked, params, |context, env, answer| {
            let table = &store[linked.table];
            let seen = visit(table, scan, linked.index, env, |_, env| {
                context.emit(&linked.plan, env, answer)
            })?;
            context.seen = context.seen.max(seen);
            Ok(())
        })
    }

    /// Computes what depends on no row, and hands it to `body`.
    fn call(
        &mut self,
        linked: &Linked,
        given: &[Param],
        body: impl FnOnce(&mut Context, &Env<'_>, &mut Answer) -> Ran<()>,
    ) -> Ran<Answer> {
        check_count(given.len(), &linked.signature.params)?;
        let mut params = SmallVec::<[Value<'_>; 12]>::new();
        for (param, &ty) in given.iter().zip(&linked.signature.params) {
            params.push(param.read(ty).ok_or(Stop::Unread)??);
        }
        let env = Env {
            params: &params,
            now_unix_micros: self.now_unix_micros,
            ..Env::default()
        };
        let mut hoisted = Vec::new();
        for part in &linked.plan.hoisted {
            match part.expr.eval(&env) {
                Err(_) if part.guarded => return Err(Stop::Forward),
                value => hoisted.push(value?),
            }
        }
        let mut answer = Answer {
            outputs: linked.signature.outputs.clone(),
            ..Answer::default()
        };
        body(
            self,
            &Env {
                hoisted: &hoisted,
                ..env
            },
            &mut answer,
        )?;
        Ok(answer)
    }

    /// Adds the plan's outputs for the row in `env` to the answer.
    fn emit(&mut self, plan: &Plan, env: &Env<'_>, answer: &mut Answer) -> Ran<()> {
        answer.rows += usize::from(!plan.outputs.is_empty());
        answer.cells.reserve(plan.outputs.len());
        for output in &plan.outputs {
            let cell = output.eval(env)?;
            self.result_bytes += cell_bytes(&cell);
            if self.result_bytes > MAX_RESULT_BYTES {
                return Err(Stop::Forward);
            }
            answer.cells.push(cell.into_owned());
        }
        Ok(())
    }
}

/// Calls `each` for the rows that a scan finds. Returns the latest commit that could have decided
/// which they are or what they hold.
fn visit(
    table: &Table,
    scan: &Scan,
    index: Option<IndexId>,
    env: &Env<'_>,
    mut each: impl FnMut(RowId, &Env<'_>) -> Ran<()>,
) -> Ran<CommitSeq> {
    let mut candidate = |id| {
        let env = env.on(table.row(id));
        match &scan.filter {
            Some(filter) if !filter.is_true(&env)? => Ok(()),
            _ => each(id, &env),
        }
    };
    let Some(index) = index.map(|id| table.index(id)) else {
        table.row_ids().try_for_each(candidate)?;
        return Ok(table.last_commit);
    };
    let mut key = Key::default();
    for (value, field) in scan.key.iter().zip(index.fields()) {
        if key.push(&value.eval(env)?, field.ty).is_none() {
            return Ok(CommitSeq::default());
        }
    }
    let mut seen = index.last_removal;
    for id in index.rows(&key) {
        seen = seen.max(table.stamp(id));
        candidate(id)?;
    }
    // A transaction that was undone leaves stamps of a commit that never came.
    Ok(seen.min(table.last_commit))
}
