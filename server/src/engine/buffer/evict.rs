//! Tells the policy what calls have used, and evicts the rows that it names.
//!
//! Invariant: every row that could be evicted is known to the policy, or is on its way there in the
//! log, or is `held`. The policy may also know of rows that have gone.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering},
};

use hashbrown::HashSet;
use hmhybrid_buffer::{Buffer, Config, PartitionId};
use parking_lot::{RwLock, RwLockWriteGuard};

use super::{Buffering, Event, Usage};
use crate::{
    engine::{ClientId, Engine, state::State},
    limits::{
        BACKLOG_PART, EVICT_INTERVAL, EVICT_ROWS, INDEX_BUILD_ROWS, OUTGROWN_PART, SLACK_PART,
    },
    settings::BufferSettings,
    store::{CommitSeq, LayoutId, Place, RowId, Table, allocated},
};

struct Partition {
    id: PartitionId,
    pinned: bool,
}

pub struct Keeper {
    buffer: Buffer,
    partitions: BTreeMap<LayoutId, Partition>,
    layouts: HashMap<PartitionId, LayoutId>,
    /// Victims that wait for the flusher, and what they take.
    held: HashSet<Place>,
    held_bytes: usize,
    /// The flush mark that the tables were last told.
    flushed: CommitSeq,
}

impl Keeper {
    pub fn new(settings: &BufferSettings) -> Keeper {
        Keeper {
            buffer: Buffer::new(Config {
                policy: settings.policy,
                correlated_period: settings.correlated_period,
            }),
            partitions: BTreeMap::new(),
            layouts: HashMap::new(),
            held: HashSet::new(),
            held_bytes: 0,
            flushed: CommitSeq::default(),
        }
    }

    /// Gives each table in memory a partition, and no others.
    fn enlist(&mut self, state: &RwLock<State>) {
        let mut new = Vec::new();
        {
            let state = state.read();
            let gone = self
                .partitions
                .extract_if(.., |layout, _| state.store.find(*layout).is_none());
            for (_, partition) in gone {
                self.buffer.remove_partition(partition.id);
                self.layouts.remove(&partition.id);
            }
            for (cached, table) in state.cached() {
                if table.can_evict() && !self.partitions.contains_key(&table.layout_id) {
                    new.push((table.layout_id, cached.share, table.end()));
                }
            }
        }
        for (layout, share, end) in new {
            let (id, pinned) = (self.buffer.add_partition(share), share.is_some());
            self.layouts.insert(id, layout);
            self.partitions.insert(layout, Partition { id, pinned });
            for first in (0..end.0).step_by(INDEX_BUILD_ROWS) {
                let state = state.read();
                let Some(table) = state.store.find(layout) else {
                    break;
                };
                let rows = (first..end.0).take(INDEX_BUILD_ROWS);
                for row in rows.filter(|&row| table.get(RowId(row)).is_some()) {
                    self.buffer.admit_cold(id, row);
                }
            }
        }
    }

    fn absorb(&mut self, entries: impl Iterator<Item = (Place, Event)>) {
        for (place @ Place(layout, RowId(row)), event) in entries {
            let Some(&Partition { id, .. }) = self.partitions.get(&layout) else {
                continue;
            };
            // The policy has it again, or has no more need to.
            self.held.remove(&place);
            match event {
                Event::Used(ClientId(client)) => self.buffer.reference(id, row, client),
                Event::Arrived => self.buffer.admit_cold(id, row),
                Event::Removed => self.buffer.forget(id, row),
            }
        }
    }

    /// Evicts a row, or holds it for later. Returns what it takes.
    fn evict(&mut self, state: &mut State, place: Place) -> usize {
        let Some(table) = state.store.find_mut(place.0) else {
            return 0;
        };
        table.evict(place.1).unwrap_or_else(|| {
            let row = table.get(place.1).filter(|_| self.held.insert(place));
            let bytes = row.map_or(0, |row| allocated(row.len()));
            self.held_bytes += bytes;
            bytes
        })
    }

    /// Tells the policy how things stand, and returns the pinned tables that are over their share.
    fn survey(&mut self, state: &State, budget_bytes: usize) -> Vec<(PartitionId, usize)> {
        let tables = || {
            let all = self.partitions.iter();
            all.filter_map(|(layout, known)| Some((known, state.store.find(*layout)?)))
        };
        self.buffer.set_budget(budget_bytes as u64);
        for (partition, table) in tables() {
            let (rows, bytes) = (table.rows_in_memory(), table.row_bytes());
            self.buffer
                .set_resident(partition.id, rows as u64, bytes as u64);
        }
        self.buffer.rebalance();
        let excess = |(partition, table): (&Partition, &Table)| {
            let share = self.buffer.share_bytes(partition.id) as usize;
            let excess = table.row_bytes().saturating_sub(share + self.held_bytes);
            (partition.pinned && excess > 0).then_some((partition.id, excess))
        };
        tables().filter_map(excess).collect()
    }

    /// Evicts up to [`EVICT_ROWS`] rows, and returns whether any was named.
    fn shed(&mut self, state: &mut State, from: Option<PartitionId>, mut bytes: usize) -> bool {
        for count in 0..EVICT_ROWS {
            let victim = match from {
                _ if bytes == 0 => None,
                Some(id) => self.buffer.victim_of(id).map(|row| (id, row)),
                None => self.buffer.victim(),
            };
            let Some((id, row)) = victim else {
                return count > 0;
            };
            let place = Place(self.layouts[&id], RowId(row));
            bytes = bytes.saturating_sub(self.evict(state, place));
        }
        true
    }
}

impl Buffering {
    /// Tells the policy, in due course, of rows that a call has used.
    pub fn note_hits(&self, rows: &[Place], client: ClientId, writing: bool) {
        if self.log.hits(rows, client, writing) {
            self.wake.notify_one();
        }
    }

    /// What the rows of each table may take, and the curve that this rests on.
    pub fn shares(&self) -> HashMap<LayoutId, (u64, Vec<(u64, f64)>)> {
        let keeper = self.keeper.lock();
        let partitions = keeper.partitions.iter();
        partitions
            .map(|(layout, partition)| {
                (
                    *layout,
                    (
                        keeper.buffer.share_bytes(partition.id),
                        keeper.buffer.curve(partition.id),
                    ),
                )
            })
            .collect()
    }
}

impl Engine {
    pub(super) async fn evict_forever(self: Arc<Self>) {
        let mut flushed = self.journal.flushed.subscribe();
        loop {
            self.make_room();
            tokio::select! {
                () = self.limited().wake.notified() => {}
                _ = flushed.changed() => {}
                () = tokio::time::sleep(EVICT_INTERVAL) => {}
            }
        }
    }

    /// Evicts until there is some slack under the limit. Failing that, holds writers back.
    pub(in crate::engine) fn make_room(&self) {
        let buffering = self.limited();
        let keeper = &mut *buffering.keeper.lock();
        // A table that is enlisted after an entry was taken shows that entry's outcome.
        let entries = Vec::from_iter(buffering.log.take());
        keeper.enlist(&self.state);
        keeper.absorb(entries.into_iter());
        self.release_flushed(keeper);

        let slack = buffering.part(SLACK_PART);
        let target = buffering.limit_bytes - slack;
        let usage = loop {
            let policy_bytes = keeper.buffer.heap_bytes() as usize + keeper.held.allocation_size();
            buffering
                .policy_bytes
                .store(policy_bytes, Ordering::Relaxed);
            let (usage, over_share) = {
                let state = self.state.read();
                let usage = self.usage(&state);
                let budget = target.saturating_sub(usage.fixed_bytes + usage.pending_bytes);
                (usage, keeper.survey(&state, budget))
            };
            // Held rows are about to go, so nothing hotter should go for them.
            let excess = usage
                .total_bytes()
                .saturating_sub(target + keeper.held_bytes.min(slack / 2));
            if excess == 0 && over_share.is_empty() {
                break usage;
            }
            let (mut state, mut named) = (self.state.write(), false);
            for (id, bytes) in over_share {
                named |= keeper.shed(&mut state, Some(id), bytes);
            }
            named = named || keeper.shed(&mut state, None, excess);
            RwLockWriteGuard::unlock_fair(state);
            if !named {
                break usage;
            }
        };
        self.hold_back(usage, keeper.held_bytes > slack / 4);
    }

    /// Lets go of the held rows that the flusher has written.
    fn release_flushed(&self, keeper: &mut Keeper) {
        // In this order, because a refusal is set before the mark passes it.
        let flushed = *self.journal.flushed.borrow();
        if std::mem::replace(&mut keeper.flushed, flushed) == flushed {
            return;
        }
        self.retire_refused();
        let state = &mut *self.state.write();
        for cached in state.tables.values() {
            state.store[cached.id].note_flush(flushed);
        }
        keeper.held_bytes = 0;
        for place in std::mem::take(&mut keeper.held) {
            keeper.evict(state, place);
        }
    }

    fn hold_back(&self, usage: Usage, hurry: bool) {
        let buffering = self.limited();
        let crowded = usage.total_bytes() > buffering.limit_bytes;
        self.journal.set_ceiling(match crowded {
            true => 0,
            false => buffering.part(BACKLOG_PART),
        });
        if (crowded || hurry) && usage.pending_bytes > 0 {
            self.journal.hurry.notify_one();
        }
        let loading_bytes = buffering.loading_bytes.load(Ordering::Relaxed);
        if usage.fixed_bytes > buffering.part(OUTGROWN_PART) + loading_bytes {
            let largest = {
                let state = self.state.read();
                let tables = state.cached().map(|(_, table)| table);
                let largest = tables.max_by_key(|table| table.fixed_bytes());
                largest.map(|table| table.layout_id)
            };
            // Loading it again tells which of its indexes still fit.
            self.retire("the indexes have outgrown the memory limit", |_, table| {
                Some(table.layout_id) == largest
            });
        }
    }
}
