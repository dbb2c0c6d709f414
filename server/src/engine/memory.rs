//! One try at running calls in memory, under one hold of the store's lock.

use std::{
    sync::Arc,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use hmhybrid_value::{Code, Error};
use smallvec::SmallVec;

use super::{
    Call, ClientId, Detour, Engine, Fetched, Key, Target,
    buffer::Event,
    once::pack,
    state::{Route, State, Statements},
    transaction::Shared,
};
use crate::{
    journal::{Pressure, record::receipt_bytes},
    store::CommitSeq,
    txn::{Answer, Context, Pending, Ran, Stop, Txn},
};

/// A request's progress from one try to the next.
pub struct Job {
    /// Of the calls that have run.
    pub answers: Vec<Answer>,
    /// It has paid for the flusher's lag.
    pub slowed: bool,
    /// Followed tables have caught up since it arrived.
    pub fresh: bool,
    pub now_unix_micros: i64,
    /// The latest commit that its answers depend on.
    pub needs: CommitSeq,
    /// That commit is its own.
    pub committed: bool,
    pub client: ClientId,
    pub fetched: Fetched,
    pub key: Option<Arc<Key>>,
}

pub fn unix_micros() -> i64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_micros() as i64
}

impl Job {
    pub fn new(now_unix_micros: i64, client: ClientId) -> Job {
        Job {
            answers: Vec::new(),
            slowed: false,
            fresh: false,
            now_unix_micros,
            needs: CommitSeq::default(),
            committed: false,
            client,
            fetched: Fetched::default(),
            key: None,
        }
    }
}

pub(super) type Routes<'a> = SmallVec<[&'a Route; 8]>;

pub(super) fn unknown_name(name: &str) -> Error {
    if name.is_empty() {
        return Error::new(Code::PROTOCOL_VIOLATION, "a call names nothing to run")
            .hint("Set either `statement` or `sql`.");
    }
    Error::new(
        Code::UNKNOWN_STATEMENT,
        format!("statement \"{name}\" is not registered"),
    )
    .hint("Register it first; `hmhybrid list` shows the names.")
}

pub(super) fn routes<'a>(statements: &'a Statements, calls: &[Call]) -> Result<Routes<'a>, Detour> {
    let route = |call: &Call| match &call.target {
        Target::Sql(_) => Err(Detour::Forward),
        Target::Compiled(compiled) => {
            let current = statements
                .get(&compiled.name)
                .filter(|current| Arc::ptr_eq(&current.compiled, compiled));
            current
                .and_then(|current| current.route.as_ref().ok())
                .ok_or(Detour::Forward)
        }
        Target::Named(name) => {
            let statement = statements.get(name).ok_or_else(|| unknown_name(name))?;
            statement.route.as_ref().map_err(|_| Detour::Forward)
        }
    };
    calls.iter().map(route).collect()
}

/// Runs each call in turn, and keeps the answers of those that end. After one that lacks rows, the
/// rest are rehearsed, so that one fetch serves them all.
pub(super) fn run_each(
    routes: &Routes<'_>,
    calls: &[Call],
    job: &mut Job,
    mut run: impl FnMut(&Route, &Call) -> Ran<Answer>,
) -> Ran<()> {
    job.answers.reserve_exact(calls.len());
    let mut due = routes.iter().zip(calls);
    while let Some((route, call)) = due.next() {
        match run(route, call) {
            Ok(answer) => job.answers.push(answer),
            Err(Stop::Failed(error)) => return Err(Stop::Failed(call.blame(error))),
            Err(Stop::Absent) => {
                due.for_each(|(route, call)| drop(run(route, call)));
                return Err(Stop::Absent);
            }
            Err(stop) => return Err(stop),
        }
    }
    Ok(())
}

/// Whether the calls that ran will not run again.
fn stands(ran: &Ran<()>, is_open: bool) -> bool {
    is_open || matches!(ran, Ok(()) | Err(Stop::Failed(_)))
}

/// Puts the rows that are lacking into the detour.
fn explain(ran: Ran<()>, context: &Context) -> Result<(), Detour> {
    ran.map_err(|stop| match stop {
        Stop::Absent => Detour::Absent(Box::new(context.watch.misses.take())),
        stop => stop.into(),
    })
}

impl Engine {
    /// Runs the calls that `job` has no answer for, as a whole transaction or as a step of `open`.
    /// After a detour, the former has had no effect, and the latter has that of the calls answered.
    pub(super) fn in_memory(
        &self,
        calls: &[Call],
        job: &mut Job,
        open: Option<&Arc<Shared>>,
        commit: bool,
    ) -> Result<(), Detour> {
        let answered = job.answers.len();
        let calls = &calls[answered..];
        let ran = match self.read_only(calls, job, open, commit) {
            Ok(false) => {
                let state = &mut *self.state.write();
                let ran = self.read_write(state, calls, job, open, commit);
                if let Some(shared) = open.filter(|_| !matches!(ran, Err(Detour::Locked))) {
                    state.roster.stop_waiting(shared.id);
                }
                ran
            }
            ran => ran.map(drop),
        };
        if open.is_none() && !matches!(ran, Ok(()) | Err(Detour::Failed(_))) {
            job.answers.clear();
        }
        if job.answers.len() > answered {
            // It has come further, so its earlier tries no longer count against it.
            job.fetched.tries = 0;
        }
        ran
    }

    /// Returns whether the read lock was enough.
    fn read_only(
        &self,
        calls: &[Call],
        job: &mut Job,
        open: Option<&Arc<Shared>>,
        commit: bool,
    ) -> Result<bool, Detour> {
        let state = self.state.read();
        let open = open.and_then(|shared| state.roster.open.get(&shared.id));
        if open.is_some_and(|open| commit || open.must_move || open.aborted.is_some()) {
            return Ok(false);
        }
        let routes = routes(&state.statements, calls)?;
        let needs_own_writes = |route: &Route| {
            open.is_some_and(|open| {
                route
                    .linked
                    .tables
                    .iter()
                    .any(|&t| open.pending.has_written(t))
            })
        };
        if routes
            .iter()
            .any(|route| !route.gates.is_empty() || needs_own_writes(route))
        {
            return Ok(false);
        }
        self.check_ready(&state, Instant::now())?;
        let context = self.context(job);
        let ran = run_each(&routes, calls, job, |route, call| {
            context.read(&state.store, &route.linked, &call.params)
        });
        job.needs = job.needs.max(if ran.is_ok() {
            context.seen.get()
        } else {
            state.committed
        });
        if stands(&ran, open.is_some()) {
            if let Some(buffering) = &self.buffering {
                buffering.note_hits(&context.watch.hits.borrow(), job.client, false);
            }
            self.account(&state, &context.watch, job.client);
        }
        explain(ran, &context).map(|()| true)
    }

    fn read_write(
        &self,
        state: &mut State,
        calls: &[Call],
        job: &mut Job,
        shared: Option<&Arc<Shared>>,
        commit: bool,
    ) -> Result<(), Detour> {
        let now = Instant::now();
        self.check_ready(state, now)?;
        let State {
            store,
            scratch,
            sequences,
            roster,
            statements,
            committed,
            ..
        } = state;
        if let Some(open) = shared.map(|shared| roster.enrol(shared)) {
            open.aborted.clone().map_or(Ok(()), Err)?;
            if open.must_move || !calls.is_empty() && open.pending.is_too_large() {
                return Err(Detour::Forward);
            }
        }
        let (me, any_open) = (shared.map(|shared| shared.id), !roster.open.is_empty());
        let mut open = me.and_then(|me| roster.open.get_mut(&me));
        let routes = routes(statements, calls)?;
        // A pause waits for those who already hold the table, so they go on.
        let gates = || routes.iter().flat_map(|route| &route.gates);
        let paused = gates().filter(|(table, gate)| {
            gate.is_paused()
                && !open
                    .as_ref()
                    .is_some_and(|open| open.tables.contains(table))
        });
        let paused: Vec<_> = paused.map(|(_, gate)| gate.clone()).collect();
        if !paused.is_empty() {
            return Err(Detour::Paused(paused));
        }
        match if commit {
            self.journal.pressure(now)
        } else {
            Pressure::None
        } {
            Pressure::None => {}
            Pressure::Lagging if job.slowed => {}
            pressure => return Err(Detour::Pressure(pressure)),
        }

        // Even a failure may rest on the commits before it.
        job.needs = *committed;
        let seq = if commit {
            committed.next()
        } else {
            CommitSeq::default()
        };
        let mut txn = Txn::new(store, scratch, sequences, &mut roster.locks, me, seq);
        let (context, mut recheck, mut ran) = (self.context(job), None, Ok(()));
        if let Some(open) = &mut open {
            open.tables.extend(gates().map(|(table, _)| *table));
            ran = txn.resume(&context.watch, &open.pending, |table| {
                commit
                    || routes
                        .iter()
                        .any(|route| route.linked.tables.contains(&table))
            });
            recheck = open.recheck.take();
        }
        if ran.is_ok() {
            ran = run_each(&routes, calls, job, |route, call| {
                txn.run(&context, &route.linked, &call.params, &mut recheck)
            });
        }
        if commit && ran.is_ok() {
            ran = txn.check_deferred(
                &context,
                open.as_ref().map_or(&[], |open| &open.pending.deferred),
            );
        }
        let mut receipt = None;
        if let Some(key) = job.key.as_ref().filter(|_| commit && ran.is_ok()) {
            ran = pack(&job.answers)
                .map(|answers| receipt = Some(receipt_bytes(key.receipt(&answers))))
                .map_err(Stop::Failed);
        }

        let stands = stands(&ran, open.is_some());
        if let Some(buffering) = self.buffering.as_ref().filter(|_| stands) {
            buffering.note_hits(&context.watch.hits.borrow(), job.client, true);
            let turnover = txn.turnover().filter(|_| commit && ran.is_ok());
            buffering
                .log
                .changes(turnover.map(|(place, inserted)| match inserted {
                    true => (place, Event::Used(job.client)),
                    false => (place, Event::Removed),
                }));
        }
        match (&ran, open) {
            (Ok(()), open) if commit => {
                let mut whole = Pending::default();
                match open {
                    Some(open) => txn.absorb(&mut open.pending),
                    None if any_open => txn.note_moves(&mut whole),
                    None => {}
                }
                // It heads the record, so it goes in last.
                if let Some(receipt) = receipt {
                    txn.enclose(receipt);
                }
                txn.commit(|record| {
                    self.journal.push(seq, record, now);
                    (*committed, job.needs, job.committed) = (seq, seq, true);
                });
                match me {
                    Some(me) => roster.close(me, true),
                    None => roster.follow_moves(&whole),
                }
            }
            (Err(Stop::Failed(_)), _) => drop(txn),
            (_, Some(open)) => {
                open.recheck = recheck;
                txn.suspend(&mut open.pending);
            }
            (_, None) => {
                txn.undraw_to(0);
                drop(txn);
            }
        }
        drop(routes);
        if stands {
            self.account(state, &context.watch, job.client);
        }
        match (ran, me) {
            (Err(Stop::Locked(of, need)), Some(me)) => Err(state.roster.wait(me, *of, need)),
            (ran, _) => explain(ran, &context),
        }
    }
}
