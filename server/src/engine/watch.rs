//! Sets a watch on calls, and passes what it saw to the buffer and the trace.

use std::sync::atomic::Ordering;

use super::{
    Call, ClientId, Engine, Fetched,
    buffer::Buffering,
    memory::{Job, routes, run_each, unix_micros},
    state::State,
};
use crate::{
    store::CommitSeq,
    txn::{Context, Txn, Watch},
};

impl Engine {
    pub(super) fn context(&self, job: &Job) -> Context {
        let watch = Watch {
            keeps_hits: self.buffering.is_some(),
            traces: self.tracer.is_on(),
            tries: job.fetched.tries,
            most_missed_bytes: self
                .buffering
                .as_ref()
                .map_or(0, Buffering::most_fetched_bytes),
            ..Watch::default()
        };
        Context::new(job.now_unix_micros, job.fresh, watch)
    }

    /// Counts the references of calls that stand, and passes them to the trace.
    pub(super) fn account(&self, state: &State, watch: &Watch, client: ClientId) {
        for hits in watch.hits.borrow().chunk_by(|a, b| a.0 == b.0) {
            if let Some(table) = state.store.find(hits[0].0) {
                table
                    .references
                    .fetch_add(hits.len() as u64, Ordering::Relaxed);
            }
        }
        if watch.traces {
            self.tracer
                .record(state, client, watch.references.take(), watch.unnoted.get());
        }
    }

    /// Starts to fetch the rows that `calls` would lack now. They stay while the result is kept.
    pub fn prefetch(&self, calls: &[Call]) -> Fetched {
        let find = || {
            let mut job = Job::new(unix_micros(), ClientId::default());
            let context = self.context(&job);
            context.watch.rehearses.set(true);
            let State {
                store,
                scratch,
                sequences,
                roster,
                statements,
                ..
            } = &mut *self.state.write();
            let mut txn = Txn::new(
                store,
                scratch,
                sequences,
                &mut roster.locks,
                None,
                CommitSeq::default(),
            );
            if let Ok(routes) = routes(statements, calls) {
                let _ = run_each(&routes, calls, &mut job, |route, call| {
                    txn.run(&context, &route.linked, &call.params, &mut None)
                });
            }
            context.watch.misses.take()
        };
        let buffering = self.buffering.as_ref();
        buffering
            .map(|buffering| buffering.prefetch(find))
            .unwrap_or_default()
    }
}
