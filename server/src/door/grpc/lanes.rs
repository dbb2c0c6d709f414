//! Runs a stream's requests, each behind those that it has to follow.
//!
//! Invariant: the steps of one transaction take effect in the order sent, and so do the requests
//! not marked independent. A request that has to wait holds up its own lane alone.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use futures_util::{FutureExt, future::BoxFuture};
use hashbrown::HashMap;
use hmhybrid_proto as pb;
use hmhybrid_value::{Code, Error, Result};
use prost::Message;
use tokio::task::{JoinError, JoinSet};

use super::convert::{self, Labelled};
use crate::{
    door::access::Scope,
    engine::{Call, ClientId, Detour, End, Engine, Fetched, Outcome, Timing, Transaction},
    limits::MAX_OPEN_PER_STREAM,
};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Ordered,
    Transaction(u64),
}

impl Lane {
    fn of(request: &pb::Request) -> Option<Lane> {
        let ordered = (!request.independent).then_some(Lane::Ordered);
        request
            .step
            .map(|step| Lane::Transaction(step.transaction))
            .or(ordered)
    }
}

pub struct Finished {
    pub id: u64,
    pub labelled: Labelled,
    pub outcome: Outcome,
    pub timing: Timing,
}

/// A request that has come back from a wait, with its lane and size.
pub struct Returned(Finished, Option<Lane>, usize);

enum Started {
    Done(Outcome),
    Waiting(BoxFuture<'static, Outcome>, usize),
}

impl Started {
    /// Most of such work waits for nothing, and needs no task.
    fn of(work: impl Future<Output = Outcome> + Send + 'static, bytes: usize) -> Started {
        let mut outcome = tokio::task::unconstrained(work).boxed();
        let done = (&mut outcome).now_or_never();
        done.map_or(Started::Waiting(outcome, bytes), Started::Done)
    }
}

fn keyed_step() -> Error {
    Error::new(Code::NOT_SUPPORTED, "a step cannot have an idempotency key")
        .detail("Its transaction has been rolled back.")
        .hint("Send the transaction as one request.")
}

pub struct Lanes {
    pub engine: Arc<Engine>,
    client: ClientId,
    scope: Scope,
    /// Each has a seat, which tells the callers that share the stream apart.
    transactions: HashMap<u64, (Transaction, u16)>,
    free_seats: Vec<u16>,
    waiting: JoinSet<Returned>,
    /// The lanes that have a request waiting or ready, with the requests behind it.
    behind: HashMap<Lane, VecDeque<(pb::Request, Instant, Fetched)>>,
    /// The ordered lane has had to wait for evicted rows, so those that join it look for theirs.
    fetching: bool,
    /// Lanes whose next request may start.
    ready: VecDeque<Lane>,
    /// Of all requests taken and not finished.
    pub count: usize,
    pub bytes: usize,
}

impl Lanes {
    pub fn new(engine: Arc<Engine>, client: ClientId, scope: Scope) -> Lanes {
        let (transactions, waiting, behind, ready) = Default::default();
        Lanes {
            engine,
            client,
            scope,
            transactions,
            free_seats: Vec::new(),
            fetching: false,
            waiting,
            behind,
            ready,
            count: 0,
            bytes: 0,
        }
    }

    /// Takes a request, and finishes it if that needs no wait.
    pub fn submit(&mut self, request: pb::Request, arrived: Instant) -> Option<Finished> {
        let Some(queue) = Lane::of(&request).and_then(|lane| self.behind.get_mut(&lane)) else {
            return self.run(request, arrived, Fetched::default());
        };
        (self.count, self.bytes) = (self.count + 1, self.bytes + request.encoded_len());
        let fetched = match self.fetching && request.step.is_none() {
            true => self
                .engine
                .prefetch(&convert::calls(request.calls.clone()).0),
            false => Fetched::default(),
        };
        queue.push_back((request, arrived, fetched));
        None
    }

    /// Starts requests whose turn has come, up to the first that finishes.
    pub fn advance(&mut self) -> Option<Finished> {
        while let Some(lane) = self.ready.pop_front() {
            let Some((request, arrived, fetched)) =
                self.behind.get_mut(&lane).and_then(VecDeque::pop_front)
            else {
                self.behind.remove(&lane);
                self.fetching &= lane != Lane::Ordered;
                continue;
            };
            (self.count, self.bytes) = (self.count - 1, self.bytes - request.encoded_len());
            if let Some(finished) = self.run(request, arrived, fetched) {
                self.ready.push_front(lane);
                return Some(finished);
            }
        }
        None
    }

    /// Cancel-safe. `None` if nothing waits.
    pub async fn returned(&mut self) -> Option<Result<Finished, JoinError>> {
        Some(
            self.waiting
                .join_next()
                .await?
                .map(|Returned(finished, lane, bytes)| {
                    (self.count, self.bytes) = (self.count - 1, self.bytes - bytes);
                    self.ready.extend(lane);
                    finished
                }),
        )
    }

    /// Rolls back the transactions that no request is left to end.
    pub fn abandon_idle(&mut self) {
        self.transactions
            .retain(|id, _| self.behind.contains_key(&Lane::Transaction(*id)));
    }

    /// `fetched` keeps the rows that were fetched ahead for it.
    fn run(
        &mut self,
        request: pb::Request,
        arrived: Instant,
        fetched: Fetched,
    ) -> Option<Finished> {
        let (id, lane) = (request.id, Lane::of(&request));
        let key = convert::key(request.idempotency_key, &request.calls);
        let (mut calls, labelled) = convert::calls(request.calls);
        let mut timing = Timing::new(arrived, None, calls.len());
        let mut note =
            |calls: &[Call]| timing.first = calls.first().map(|call| call.target.clone());
        let started = match (request.step, key, self.scope.may_run(&calls)) {
            (Some(step), key, allowed) => {
                note(&calls);
                let allowed = allowed.and(key.map_or(Ok(()), |_| Err(keyed_step())));
                self.step(&step, calls, allowed)
                    .unwrap_or_else(|error| Started::Done(Err(error).into()))
            }
            (None, _, Err(refusal)) => Started::Done(Err(refusal).into()),
            (None, Some(key), _) => {
                note(&calls);
                let bytes = calls.iter().map(Call::len_bytes).sum();
                Started::of(self.engine.clone().once(key, calls, self.client), bytes)
            }
            (None, None, _) => match self.engine.attempt(&calls, self.client) {
                Ok(outcome) => {
                    timing.first = calls.drain(..).next().map(|call| call.target);
                    Started::Done(outcome)
                }
                Err(detour) => {
                    note(&calls);
                    let bytes = calls.iter().map(Call::len_bytes).sum();
                    self.fetching |= lane.is_some() && matches!(detour, Detour::Absent(_));
                    let outcome = self.engine.clone().finish(calls, detour, None, self.client);
                    Started::Waiting(outcome.inspect(|_| drop(fetched)).boxed(), bytes)
                }
            },
        };
        let finished = move |outcome| Finished {
            id,
            labelled,
            outcome,
            timing,
        };
        match started {
            Started::Done(outcome) => Some(finished(outcome)),
            Started::Waiting(outcome, bytes) => {
                (self.count, self.bytes) = (self.count + 1, self.bytes + bytes);
                if let Some(lane) = lane {
                    self.behind.entry(lane).or_default();
                }
                self.waiting
                    .spawn(async move { Returned(finished(outcome.await), lane, bytes) });
                None
            }
        }
    }

    /// A step that is not `allowed` rolls its transaction back.
    fn step(&mut self, step: &pb::Step, calls: Vec<Call>, allowed: Result<()>) -> Result<Started> {
        let (id, decoded) = (step.transaction, convert::step(step));
        // It takes the same seat again if it stays open.
        let (known, seat) = self.transactions.remove(&id).unzip();
        self.free_seats.extend(seat);
        let seat = self.free_seats.last().copied();
        let seat = seat.unwrap_or(self.transactions.len() as u16 + 1);
        let (begin, end) = allowed.and(decoded)?;
        let transaction = match (known, begin) {
            (Some(open), None) => open,
            (None, Some(isolation)) if self.transactions.len() < MAX_OPEN_PER_STREAM => {
                self.engine.begin(isolation, self.client.seat(seat))
            }
            (None, Some(_)) => {
                return Err(Error::new(
                    Code::LIMIT_EXCEEDED,
                    "too many open transactions on one stream",
                )
                .detail(format!("The limit is {MAX_OPEN_PER_STREAM}."))
                .hint("Commit or roll back some of them."));
            }
            (None, None) => {
                return Err(Error::new(
                    Code::NO_TRANSACTION,
                    format!("transaction {id} is not open on this stream"),
                )
                .hint("Set `begin` on a transaction's first step."));
            }
            (Some(_), Some(_)) => {
                return Err(Error::new(
                    Code::ALREADY_IN_TRANSACTION,
                    format!("transaction {id} was already open"),
                )
                .detail("It has been rolled back.")
                .hint("Give each open transaction a number of its own."));
            }
        };
        if end == End::StayOpen {
            self.free_seats.pop();
            self.transactions.insert(id, (transaction.clone(), seat));
        }
        let bytes = calls.iter().map(Call::len_bytes).sum();
        Ok(Started::of(
            async move { transaction.step(calls, end).await },
            bytes,
        ))
    }
}
