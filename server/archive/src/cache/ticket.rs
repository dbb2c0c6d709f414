//! One query's place in the scheduler.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use hmhybrid_scheduler::{FragmentId, QueryId, Subquery, SubqueryId};
use hmhybrid_value::Result;
use tokio::sync::mpsc;

use super::{Cache, Entry, Source, State};

/// Dropping it cancels the subqueries that are left.
pub struct Ticket {
    cache: Arc<Cache>,
    query: QueryId,
    fragments: Vec<FragmentId>,
    /// Each that is yet to run, with its place among those submitted.
    waiting: HashMap<SubqueryId, usize>,
    running: Option<SubqueryId>,
    turns: mpsc::UnboundedReceiver<Result<SubqueryId>>,
}

impl Cache {
    /// Each subquery needs the two sources at its places, which may be the same.
    pub fn submit(self: &Arc<Self>, sources: &[Source], needs: &[[usize; 2]]) -> Result<Ticket> {
        let (listener, turns) = mpsc::unbounded_channel();
        let (query, fragments, submitted) = self.update(|state| {
            let query = QueryId(state.next_serial());
            state.listeners.insert(query, listener);
            let fragments: Vec<_> = sources.iter().map(|source| hold(state, source)).collect();
            let fragment = |at: usize| state.entries[&fragments[at]].fragment(fragments[at]);
            let subquery = |&[a, b]: &[usize; 2]| Subquery::join(fragment(a), fragment(b));
            let subqueries: Vec<_> = needs.iter().map(subquery).collect();
            let submitted = state.scheduler.submit(query, &subqueries);
            (query, fragments, submitted)
        });
        let mut ticket = Ticket {
            cache: self.clone(),
            query,
            fragments,
            waiting: HashMap::new(),
            running: None,
            turns,
        };
        ticket.waiting.extend(submitted?.into_iter().zip(0..));
        Ok(ticket)
    }
}

fn hold(state: &mut State, source: &Source) -> FragmentId {
    let fresh = FragmentId(state.next_serial());
    let id = *state.ids.entry(source.key()).or_insert(fresh);
    let entry = state.entries.entry(id).or_insert_with(|| Entry {
        source: source.clone(),
        table: None,
        tickets: 0,
        last_used: Instant::now(),
    });
    entry.tickets += 1;
    id
}

impl Ticket {
    /// Ends the subquery that was running, and waits for the next, whose place it returns.
    pub async fn next(&mut self) -> Result<Option<usize>> {
        if let Some(done) = self.running.take() {
            self.cache.update(|state| state.scheduler.finished(done));
        }
        if self.waiting.is_empty() {
            return Ok(None);
        }
        let turn = self.turns.recv().await;
        let subquery = turn.expect("the listener lives as long as the ticket")?;
        self.running = Some(subquery);
        Ok(self.waiting.remove(&subquery))
    }

    /// The staged table of a source that the running subquery needs.
    pub fn table(&self, source: usize) -> String {
        let mut state = self.cache.state.lock();
        let table = state.entry(self.fragments[source]).table.clone();
        table.expect("a running subquery's fragments are staged")
    }

    pub fn set_paused(&self, paused: bool) {
        self.cache.update(|state| match paused {
            true => state.scheduler.pause(self.query),
            false => state.scheduler.resume(self.query),
        });
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.cache.update(|state| {
            state.scheduler.cancel(self.query);
            let unheard = std::iter::from_fn(|| self.turns.try_recv().ok()).flatten();
            for subquery in unheard.chain(self.running) {
                state.scheduler.finished(subquery);
            }
            state.listeners.remove(&self.query);
            for &id in &self.fragments {
                let entry = state.entry(id);
                (entry.tickets, entry.last_used) = (entry.tickets - 1, Instant::now());
                state.drop_if_unused(id);
            }
        });
    }
}
