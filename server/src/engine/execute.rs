//! The way of a transaction through memory, and the detours that it may have to take.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use hmhybrid_value::{Code, Error, Result, Type};
use smallvec::SmallVec;

use super::{
    Engine, Parts,
    gate::Gate,
    state::{Route, State},
};
use crate::{
    journal::Pressure,
    limits::{DURABLE_WAIT, LAG_PENALTY, MAX_CALLS, TURN_WAIT},
    postgres::describe::read_literals,
    settings::Durability,
    store::CommitSeq,
    txn::{Answer, Checked, Context, Param, Ran, Stop, Txn},
};

pub enum Target {
    Named(String),
    Sql(String),
}

pub struct Call {
    pub target: Target,
    pub params: Vec<Param>,
}

impl Call {
    pub fn len_bytes(&self) -> usize {
        let (Target::Named(text) | Target::Sql(text)) = &self.target;
        size_of::<Call>() + text.len() + self.params.iter().map(Param::len_bytes).sum::<usize>()
    }
}

/// A transaction's result, which no client may see before commit `needs` is durable.
pub struct Outcome {
    pub result: Result<Vec<Answer>>,
    pub needs: CommitSeq,
    /// `needs` is the transaction's own commit.
    pub committed: bool,
}

impl From<Result<Vec<Answer>>> for Outcome {
    fn from(result: Result<Vec<Answer>>) -> Outcome {
        Outcome {
            result,
            needs: CommitSeq::default(),
            committed: false,
        }
    }
}

impl Outcome {
    /// The error for a reply that has waited too long for the journal.
    pub fn overdue(committed: bool) -> Error {
        let error = if committed {
            Error::new(
                Code::OUTCOME_UNKNOWN,
                "the transaction may or may not have been kept",
            )
            .hint("Once the server answers again, read back whether it took effect.")
        } else {
            Error::new(
                Code::NOT_READY,
                "the answer rests on writes that are not yet durable",
            )
            .hint("Retry shortly. If this persists, check that PostgreSQL is accepting writes.")
        };
        error.detail(format!(
            "PostgreSQL did not confirm a journal append within {DURABLE_WAIT:?}."
        ))
    }
}

/// What has to happen before a transaction can be tried again. Nothing of it has taken effect.
pub enum Detour {
    Forward,
    /// PostgreSQL has to read a parameter.
    Unread,
    Paused(Vec<Arc<Gate>>),
    Pressure(Pressure),
}

type Routes<'a> = SmallVec<[&'a Route; 8]>;
type Statements = hashbrown::HashMap<String, super::state::Statement>;

pub(super) fn unknown_name(name: &str) -> Error {
    Error::new(
        Code::UNKNOWN_STATEMENT,
        format!("statement \"{name}\" is not registered"),
    )
    .hint("Register it first; `hmhybrid list` shows the names.")
}

fn routes<'a>(statements: &'a Statements, calls: &[Call]) -> Ran<Routes<'a>> {
    let route = |call: &Call| match &call.target {
        Target::Sql(_) => Err(Stop::Forward),
        Target::Named(name) => {
            let statement = statements.get(name).ok_or_else(|| unknown_name(name))?;
            statement.route.as_ref().map_err(|_| Stop::Forward)
        }
    };
    calls.iter().map(route).collect()
}

fn context() -> Context {
    let since_epoch = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    Context::new(since_epoch.as_micros() as i64)
}

impl Engine {
    /// Runs a transaction to its end, and returns once its answers may be given.
    pub async fn execute(
        self: &Arc<Self>,
        calls: Vec<Call>,
        parts: Option<Parts>,
    ) -> Result<Vec<Answer>> {
        let outcome = match self.attempt(&calls, false) {
            Ok(outcome) => outcome,
            Err(detour) => self.clone().finish(calls, detour, parts).await,
        };
        if outcome.needs > *self.journal.durable.borrow() {
            let mut durable = self.journal.durable.subscribe();
            let wait = durable.wait_for(|durable| *durable >= outcome.needs);
            if tokio::time::timeout(DURABLE_WAIT, wait).await.is_err() {
                return Err(Outcome::overdue(outcome.committed));
            }
        }
        outcome.result
    }

    /// Runs a transaction in memory if that takes no waiting. `slowed` says that it has already
    /// paid for the flusher's lag.
    pub fn attempt(&self, calls: &[Call], slowed: bool) -> Result<Outcome, Detour> {
        if calls.len() > MAX_CALLS {
            let error = Error::new(Code::LIMIT_EXCEEDED, "too many calls in one transaction")
                .detail(format!("It has {}; the limit is {MAX_CALLS}.", calls.len()))
                .hint("Split it into several transactions.");
            return Ok(Err(error).into());
        }
        let mut outcome = Outcome::from(Ok(Vec::new()));
        let ran = match self.read_only(calls, &mut outcome).transpose() {
            Some(ran) => ran,
            None => self.read_write(calls, slowed, &mut outcome)?,
        };
        outcome.result = match ran {
            Ok(answers) => Ok(answers),
            Err(Stop::Failed(error)) => Err(error),
            Err(Stop::Forward) => return Err(Detour::Forward),
            Err(Stop::Unread) => return Err(Detour::Unread),
        };
        if self.settings.durability == Durability::Async {
            outcome.needs = CommitSeq::default();
        }
        self.memory_transactions.fetch_add(1, Ordering::Relaxed);
        Ok(outcome)
    }

    /// `None` if the transaction turns out to write.
    fn read_only(&self, calls: &[Call], outcome: &mut Outcome) -> Ran<Option<Vec<Answer>>> {
        let state = self.state.read();
        let routes = routes(&state.statements, calls)?;
        if routes.iter().any(|route| route.gate.is_some()) {
            return Ok(None);
        }
        self.check_ready(&state, Instant::now())?;
        let mut context = context();
        let read = |(route, call): (&&Route, &Call)| {
            context.read(&state.store, &route.linked, &call.params)
        };
        let answers: Ran<Vec<Answer>> = routes.iter().zip(calls).map(read).collect();
        outcome.needs = if answers.is_ok() {
            context.seen
        } else {
            state.committed
        };
        answers.map(Some)
    }

    fn read_write(
        &self,
        calls: &[Call],
        slowed: bool,
        outcome: &mut Outcome,
    ) -> Result<Ran<Vec<Answer>>, Detour> {
        let mut state = self.state.write();
        let now = Instant::now();
        if let Err(error) = self.check_ready(&state, now) {
            return Ok(Err(error.into()));
        }
        let State {
            store,
            scratch,
            statements,
            committed,
            ..
        } = &mut *state;
        let routes = match routes(statements, calls) {
            Ok(routes) => routes,
            Err(stop) => return Ok(Err(stop)),
        };
        if routes
            .iter()
            .flat_map(|route| &route.gate)
            .any(|gate| gate.is_paused())
        {
            let by_table = routes
                .iter()
                .filter_map(|r| Some((r.linked.plan.table.oid, r.gate.clone()?)));
            let in_order: std::collections::BTreeMap<_, _> = by_table.collect();
            return Err(Detour::Paused(in_order.into_values().collect()));
        }
        match self.journal.pressure(now) {
            Pressure::None => {}
            Pressure::Lagging if slowed => {}
            pressure => return Err(Detour::Pressure(pressure)),
        }

        // Even a failure may rest on the commits before it.
        outcome.needs = *committed;
        let seq = committed.next();
        let (mut txn, mut context) = (Txn::new(store, scratch, seq), context());
        let run =
            |(route, call): (&&Route, &Call)| txn.run(&mut context, &route.linked, &call.params);
        let answers: Ran<Vec<Answer>> = routes.iter().zip(calls).map(run).collect();
        if answers.is_ok() {
            txn.commit(|record| {
                self.journal.push(seq, record, now);
                (*committed, outcome.needs, outcome.committed) = (seq, seq, true);
            });
        }
        Ok(answers)
    }

    /// Takes a transaction through its detours. If it is forwarded, its rows may go to `parts`.
    pub async fn finish(
        self: Arc<Self>,
        mut calls: Vec<Call>,
        mut detour: Detour,
        parts: Option<Parts>,
    ) -> Outcome {
        let deadline = tokio::time::Instant::now() + TURN_WAIT;
        let mut slowed = false;
        loop {
            let mut turns = Vec::new();
            let waited = match &detour {
                Detour::Forward => return self.forward(calls, parts).await.into(),
                Detour::Unread => match self.have_read(&mut calls).await {
                    Ok(true) => Ok(()),
                    Ok(false) => return self.forward(calls, parts).await.into(),
                    Err(error) => Err(error),
                },
                Detour::Paused(gates) => {
                    let take = async {
                        for gate in gates {
                            turns.push(gate.turn().await);
                        }
                    };
                    tokio::time::timeout_at(deadline, take)
                        .await
                        .map_err(|_| paused_too_long())
                }
                Detour::Pressure(Pressure::Full) => self.wait_for_room(deadline).await,
                Detour::Pressure(_) => {
                    slowed = true;
                    tokio::time::sleep(LAG_PENALTY).await;
                    Ok(())
                }
            };
            if let Err(error) = waited {
                return Err(error).into();
            }
            match self.attempt(&calls, slowed) {
                Ok(outcome) => return outcome,
                Err(next) => detour = next,
            }
        }
    }

    async fn wait_for_room(&self, deadline: tokio::time::Instant) -> Result<()> {
        let mut flushed = self.journal.flushed.subscribe();
        while self.journal.pressure(Instant::now()) == Pressure::Full {
            self.journal.hurry.notify_one();
            if tokio::time::timeout_at(deadline, flushed.changed())
                .await
                .is_err()
            {
                let backlog = self.journal.backlog();
                let (bytes, limit) = (backlog.bytes, backlog.allowed_bytes);
                return Err(Error::new(Code::BACKLOG_FULL, "could not queue the write")
                    .detail(format!(
                        "{bytes} bytes await flushing; the limit is now {limit}."
                    ))
                    .hint("Retry shortly. If this persists, see `hmhybrid status`."));
            }
        }
        Ok(())
    }

    /// Has PostgreSQL read the parameters that memory cannot. Returns whether that helped.
    async fn have_read(&self, calls: &mut [Call]) -> Result<bool> {
        let mut unread: Vec<(&mut Param, Type, String)> = Vec::new();
        {
            let state = self.state.read();
            let Ok(routes) = routes(&state.statements, calls) else {
                return Ok(false);
            };
            for (route, call) in routes.iter().zip(calls) {
                for (param, &ty) in call.params.iter_mut().zip(&route.linked.signature.params) {
                    if param.read(ty).is_none() {
                        let text = param.spell(Some(ty))?.unwrap_or_default().into_owned();
                        unread.push((param, ty, text));
                    }
                }
            }
        }
        let literals: Vec<(&str, Type)> = unread
            .iter()
            .map(|(_, ty, text)| (text.as_str(), *ty))
            .collect();
        let readings = read_literals(&mut *self.pool.get().await?, &literals).await?;
        for ((param, ty, _), reading) in unread.into_iter().zip(readings) {
            let Some(reading) = reading.transpose() else {
                return Ok(false);
            };
            let given = std::mem::replace(param, Param::Null);
            *param = Param::Checked(Box::new(Checked { given, ty, reading }));
        }
        Ok(true)
    }
}

pub(super) fn paused_too_long() -> Error {
    Error::new(
        Code::LOCK_TIMEOUT,
        "a forwarded transaction is still writing the table",
    )
    .detail(format!(
        "This write waited {TURN_WAIT:?} for it, and changed nothing."
    ))
    .hint("Retry once that transaction has ended.")
}
