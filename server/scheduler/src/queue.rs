//! Each query's subqueries by stage, and the line of queries that wait for a fetch.
//!
//! Invariant: a query is in the line exactly while it has a waiting subquery. It joins at the back,
//! and goes to the back again whenever one of its waiting subqueries claims its fragments.

use std::collections::{BTreeMap, BTreeSet};

use crate::{QueryId, SubqueryId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Neither asks for fragments nor holds them: its query is paused, or an overdue one goes first.
    Aside,
    /// A fragment is absent.
    Waiting,
    /// A fragment is in flight, and none is absent.
    Arriving,
    Ready,
    Running,
}

impl Stage {
    pub fn claims(self) -> bool {
        matches!(self, Stage::Arriving | Stage::Ready | Stage::Running)
    }
}

#[derive(Default)]
pub struct Query {
    stages: [BTreeSet<SubqueryId>; 5],
    turn: Option<u64>,
    /// The sum over its waiting subqueries of their fragments' sizes multiplied.
    pub waiting_work: u128,
}

impl Query {
    pub fn at(&self, stage: Stage) -> &BTreeSet<SubqueryId> {
        &self.stages[stage as usize]
    }

    pub fn not_running(&self) -> Vec<SubqueryId> {
        let stages = &self.stages[..Stage::Running as usize];
        stages.iter().flatten().copied().collect()
    }
}

#[derive(Default)]
pub struct Queue {
    pub queries: BTreeMap<QueryId, Query>,
    pub paused: BTreeSet<QueryId>,
    /// Every waiting subquery, oldest first.
    pub waiting: BTreeSet<SubqueryId>,
    line: BTreeMap<u64, QueryId>,
    turns: u64,
    /// Queries that may have become able to run a subquery.
    stirred: BTreeSet<QueryId>,
}

impl Queue {
    /// Moves a subquery between stages. `None` is outside the scheduler.
    pub fn shift(&mut self, id: QueryId, sub: SubqueryId, from: Option<Stage>, to: Option<Stage>) {
        let query = self.queries.entry(id).or_default();
        if let Some(from) = from {
            query.stages[from as usize].remove(&sub);
        }
        if let Some(to) = to {
            query.stages[to as usize].insert(sub);
        }
        if to == Some(Stage::Ready) || from == Some(Stage::Running) {
            self.stirred.insert(id);
        }

        if from == Some(Stage::Waiting) {
            self.waiting.remove(&sub);
            let leaves = to.is_some_and(Stage::claims) || query.at(Stage::Waiting).is_empty();
            if let Some(turn) = query.turn.take_if(|_| leaves) {
                self.line.remove(&turn);
            }
        } else if to == Some(Stage::Waiting) {
            self.waiting.insert(sub);
        }
        if query.turn.is_none() && !query.at(Stage::Waiting).is_empty() {
            self.turns += 1;
            query.turn = Some(self.turns);
            self.line.insert(self.turns, id);
        }

        if to.is_none() && query.stages.iter().all(BTreeSet::is_empty) {
            self.queries.remove(&id);
            self.paused.remove(&id);
            self.stirred.remove(&id);
        }
    }

    pub fn waiting_work(&mut self, id: QueryId) -> &mut u128 {
        &mut self
            .queries
            .get_mut(&id)
            .expect("it has a subquery")
            .waiting_work
    }

    /// Each query's turn and its waiting subqueries, in the order of the line.
    pub fn line(&self) -> impl Iterator<Item = (u64, &BTreeSet<SubqueryId>)> {
        (self.line.iter()).map(|(&turn, query)| (turn, self.queries[query].at(Stage::Waiting)))
    }

    /// A ready subquery whose query has fewer than `most` running.
    pub fn runnable(&mut self, most: usize) -> Option<(QueryId, SubqueryId)> {
        while let Some(&id) = self.stirred.first() {
            let query = &self.queries[&id];
            match query.at(Stage::Ready).first() {
                Some(&ready) if query.at(Stage::Running).len() < most => return Some((id, ready)),
                _ => self.stirred.remove(&id),
            };
        }
        None
    }
}
