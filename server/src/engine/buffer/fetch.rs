//! Brings evicted rows back, in batches that concurrent calls share.
//!
//! Invariant: a fetched row is the version that the indexes and all other rows in memory go with.
//! PostgreSQL's is that version unless someone has written the table there since the follower last
//! looked. If anyone has, the follower reads the rows, in the snapshot in which it reads the changes.
//! The policy hears of a fetched row only once it has been used, so it cannot be evicted before.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use hashbrown::HashMap;
use hmhybrid_value::Result;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Buffering, Event, log::Entries};
use crate::{
    engine::{Engine, state::State},
    limits::{
        CALL_FETCH_PART, FETCH_BATCH_BYTES, FETCH_BATCH_ROWS, FETCHED_PART, FOLLOW_INTERVAL,
        MAX_FETCH_TRIES, MIN_FETCH_BYTES, PATIENCE, TURN_WAIT,
    },
    postgres::{BY_KEY, Link, Trouble, load::ByKey, within},
    row::Row,
    schema::TableDef,
    store::{Key, LayoutId, Place, RowId},
    txn::Misses,
};

/// Rows of one table that one statement reads from PostgreSQL.
struct Batch {
    layout: LayoutId,
    /// With what they are expected to take. Rows join until a connection takes the batch.
    rows: Mutex<(Vec<RowId>, usize)>,
    /// Whether the fetch succeeded, once it has ended.
    outcome: watch::Sender<Option<bool>>,
    gauge: Arc<Gauge>,
    log: Arc<Mutex<Entries>>,
}

/// Counts the rows that are being fetched, or are kept for their callers.
#[derive(Default)]
struct Gauge {
    bytes: AtomicUsize,
    fell: Notify,
}

impl Drop for Batch {
    fn drop(&mut self) {
        let (rows, bytes) = self.rows.get_mut();
        if *self.outcome.borrow() == Some(true) {
            let arrived = |&id| (Place(self.layout, id), Event::Arrived);
            self.log.lock().extend(rows.iter().map(arrived));
        }
        self.gauge.bytes.fetch_sub(*bytes, Ordering::Relaxed);
        self.gauge.fell.notify_waiters();
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Arc<Batch>>,
    /// For each row in a batch that has not ended. No row is in two.
    by_row: HashMap<Place, Arc<Batch>>,
}

#[derive(Default)]
pub struct Fetches {
    queue: Mutex<Queue>,
    queued: Notify,
    gauge: Arc<Gauge>,
}

/// Keeps in memory the rows that were fetched for one request.
#[derive(Default)]
pub struct Fetched {
    batches: Vec<Arc<Batch>>,
    bytes: usize,
    pub tries: u32,
}

/// Evicted rows of one table, by key.
pub struct Wanted {
    pub def: Arc<TableDef>,
    pub layout: LayoutId,
    keys: Vec<Key>,
    pub texts: Vec<Vec<String>>,
    /// The table's `outside_changes` when the keys were read.
    changes: u64,
}

impl Wanted {
    /// Those of `rows` that are still evicted, unless their table has left memory.
    pub fn of(state: &State, layout: LayoutId, rows: &[RowId]) -> Option<Wanted> {
        let table = state.store.find(layout)?;
        let (def, mut keys, mut texts) = (table.def.clone(), Vec::new(), Vec::new());
        let absent = rows.iter().filter(|&&id| table.is_absent(id));
        for outline in absent.filter_map(|&id| table.outline(id)) {
            keys.extend(table.primary_key(&outline));
            let fields = def.primary_key.iter().map(|&column| def.field(column));
            texts.push(Vec::from_iter(
                fields.filter_map(|field| field.get(&outline).to_text(field.ty)),
            ));
        }
        Some(Wanted {
            def,
            layout,
            keys,
            texts,
            changes: table.outside_changes,
        })
    }

    /// Puts the rows in their table, and returns whether it now lacks none of those wanted.
    pub fn restore(&self, state: &mut State, rows: Vec<Row>) -> bool {
        let Some(table) = state.store.find_mut(self.layout) else {
            return true;
        };
        table.misses += rows.len() as u64;
        let whole = rows.len() == self.keys.len();
        rows.into_iter().for_each(|row| table.restore(row));
        let is_absent = |key| {
            table
                .by_primary_key(key)
                .is_some_and(|id| table.is_absent(id))
        };
        whole || !self.keys.iter().any(is_absent)
    }
}

impl Buffering {
    /// What may be fetched for one request. One that needs more is forwarded.
    pub fn most_fetched_bytes(&self) -> usize {
        self.part(CALL_FETCH_PART).max(MIN_FETCH_BYTES)
    }

    fn can_fetch(&self, fraction: f64) -> bool {
        let bytes = self.fetches.gauge.bytes.load(Ordering::Relaxed);
        bytes < self.part(fraction).max(MIN_FETCH_BYTES)
    }

    /// Has each row fetched, by a batch that it is in already or by the next for its table.
    fn ask(&self, misses: Misses, fetched: &mut Fetched) {
        let Fetches { queue, gauge, .. } = &self.fetches;
        let Queue { waiting, by_row } = &mut *queue.lock();
        let row_bytes = misses.bytes / misses.rows.len().max(1);
        let most_bytes = FETCH_BATCH_BYTES.min(self.most_fetched_bytes() / 8);
        for place @ Place(layout, id) in misses.rows {
            let batch = by_row.entry(place).or_insert_with(|| {
                let has_room = |batch: &&Arc<Batch>| {
                    let (rows, bytes) = &*batch.rows.lock();
                    rows.len() < FETCH_BATCH_ROWS && *bytes < most_bytes
                };
                let last = waiting.iter().rfind(|batch| batch.layout == layout);
                let batch = last.filter(has_room).cloned().unwrap_or_else(|| {
                    let batch = Arc::new(Batch {
                        layout,
                        rows: Mutex::default(),
                        outcome: watch::Sender::new(None),
                        gauge: gauge.clone(),
                        log: self.log.fetched.clone(),
                    });
                    waiting.push_back(batch.clone());
                    self.fetches.queued.notify_one();
                    batch
                });
                let (rows, bytes) = &mut *batch.rows.lock();
                rows.push(id);
                *bytes += row_bytes;
                gauge.bytes.fetch_add(row_bytes, Ordering::Relaxed);
                batch.clone()
            });
            if !fetched
                .batches
                .iter()
                .rev()
                .any(|known| Arc::ptr_eq(known, batch))
            {
                fetched.batches.push(batch.clone());
            }
        }
    }

    /// Starts on rows that a request will need when its turn comes, if there is room to spare.
    pub fn prefetch(&self, find: impl FnOnce() -> Misses) -> Fetched {
        let mut fetched = Fetched::default();
        if self.can_fetch(FETCHED_PART / 4.0)
            && let misses = find()
            && misses.bytes <= self.most_fetched_bytes()
        {
            self.ask(misses, &mut fetched);
        }
        fetched
    }

    /// Returns whether the request should try again. If not, it belongs in PostgreSQL.
    pub async fn fetch(&self, misses: Misses, fetched: &mut Fetched) -> bool {
        fetched.tries += 1;
        fetched.bytes += misses.bytes;
        if fetched.tries > MAX_FETCH_TRIES || fetched.bytes > self.most_fetched_bytes() {
            return false;
        }
        // Those who keep rows already go first, so that they can let go of them.
        let part = FETCHED_PART / if fetched.batches.is_empty() { 2.0 } else { 1.0 };
        let room = async {
            loop {
                let fell = self.fetches.gauge.fell.notified();
                if self.can_fetch(part) {
                    return;
                }
                fell.await;
            }
        };
        if tokio::time::timeout(PATIENCE, room).await.is_err() {
            return false;
        }
        self.ask(misses, fetched);
        let all = async {
            for batch in &fetched.batches {
                let mut outcome = batch.outcome.subscribe();
                if !matches!(
                    outcome.wait_for(Option::is_some).await.as_deref(),
                    Ok(Some(true))
                ) {
                    return false;
                }
            }
            true
        };
        tokio::time::timeout(TURN_WAIT, all).await == Ok(true)
    }

    async fn next_batch(&self) -> Arc<Batch> {
        let Fetches { queue, queued, .. } = &self.fetches;
        loop {
            // Calls that have arrived already get to join.
            tokio::task::yield_now().await;
            if let Some(batch) = queue.lock().waiting.pop_front() {
                return batch;
            }
            queued.notified().await;
        }
    }
}

impl Engine {
    pub(super) async fn fetch_forever(self: Arc<Self>) {
        let buffering = self.limited();
        // Behind a table lock, it is for the calls to wait, in PostgreSQL.
        let mut link = buffering.database.link(&format!(
            "SET lock_timeout = {}; {BY_KEY}",
            2 * FOLLOW_INTERVAL.as_millis()
        ));
        let mut trouble = Trouble::new("fetch evicted rows");
        loop {
            let batch = buffering.next_batch().await;
            let rows = batch.rows.lock().0.clone();
            let fetched = self.fetch_rows(&mut link, batch.layout, &rows).await;
            trouble.watch(fetched.clone());
            {
                let by_row = &mut buffering.fetches.queue.lock().by_row;
                for id in rows {
                    by_row.remove(&Place(batch.layout, id));
                }
            }
            batch.outcome.send_replace(Some(fetched.is_ok()));
            self.make_room();
        }
    }

    async fn fetch_rows(&self, link: &mut Link, layout: LayoutId, ids: &[RowId]) -> Result<()> {
        let wanted = Wanted::of(&self.state.read(), layout, ids);
        let Some(wanted) = wanted.filter(|wanted| !wanted.keys.is_empty()) else {
            return Ok(());
        };
        let query = ByKey {
            unless_changed: Some((self.epoch.home, layout)),
            most_bytes: 2 * self.limited().most_fetched_bytes(),
            ..ByKey::new(&wanted.def, &wanted.texts)
        };
        let rows = within(TURN_WAIT, async { query.run(link.get().await?).await }).await;
        let rows = link.settle(rows)?;
        if rows.len() == wanted.keys.len() {
            let state = &mut *self.state.write();
            // An odd count means that the follower has changes in hand.
            let now = state.store.find(layout).map(|table| table.outside_changes);
            if now == Some(wanted.changes) && wanted.changes.is_multiple_of(2) {
                wanted.restore(state, rows);
                return Ok(());
            }
        }
        self.catch_up_and_fetch(layout, ids).await
    }
}
