//! Idempotency keys: a write that is sent again under its key takes effect once.
//!
//! Invariant: a keyed write commits together with its receipt, in its journal record or in its
//! forwarded transaction. Memory holds only a hash of each key that may have one. A request whose
//! hash is there flushes and looks the key up in PostgreSQL; any other is new.
//! Crash: a successor reads the keys once it has applied the journal.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use hashbrown::HashSet;
use hmhybrid_value::{Code, Error, Result, Type, Value};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    Call, ClientId, Engine, Outcome,
    memory::{Job, unix_micros},
    panicked,
    relay::cell,
};
use crate::{
    limits::{KEY_GENERATIONS, MAX_KEY_BYTES, MAX_RECEIPT_BYTES, TURN_WAIT},
    postgres::{
        from_json,
        receipts::{self, Receipt},
    },
    schema::Output,
    txn::Answer,
};

/// An idempotency key, with a digest of the request that bears it.
pub struct Key {
    pub text: String,
    pub digest: [u8; 16],
}

/// An answer in a receipt: rows affected, whether it was forwarded, its rows, the names and type
/// OIDs of its columns, and its cells as text. This is a stored format.
type Stored = (u64, bool, usize, Vec<(String, u32)>, Vec<Option<String>>);

impl Key {
    fn check(&self) -> Result<()> {
        if self.text.len() <= MAX_KEY_BYTES && !self.text.contains('\0') {
            return Ok(());
        }
        Err(Error::new(
            Code::INVALID_PARAMETER,
            "the idempotency key cannot be used",
        )
        .hint(format!(
            "A key has at most {MAX_KEY_BYTES} bytes, and no NUL. A UUID will do."
        )))
    }

    pub(super) fn receipt<'a>(&'a self, answers: &'a str) -> Receipt<'a> {
        Receipt {
            key: &self.text,
            digest: &self.digest,
            answers,
        }
    }
}

/// Fails if they are too large to keep, and then the write must not commit.
pub(super) fn pack(answers: &[Answer]) -> Result<String> {
    let store = |answer: &Answer| -> Stored {
        let outputs = || answer.outputs.iter();
        let columns = outputs().map(|output| (output.name.clone(), output.ty.oid()));
        let cells = answer.cells.iter().zip(outputs().cycle());
        let cells = cells.map(|(cell, output)| cell.to_text(output.ty));
        (
            answer.affected,
            answer.forwarded,
            answer.rows,
            columns.collect(),
            cells.collect(),
        )
    };
    let stored = Vec::from_iter(answers.iter().map(store));
    let json = serde_json::to_string(&stored).expect("tuples have no keys");
    if json.len() <= MAX_RECEIPT_BYTES {
        return Ok(json);
    }
    Err(Error::new(
        Code::LIMIT_EXCEEDED,
        "the results are too large to keep under an idempotency key",
    )
    .detail(format!(
        "They take {} bytes; the limit is {MAX_RECEIPT_BYTES}.",
        json.len()
    ))
    .hint("Nothing was changed. Return less from the write."))
}

fn unpack(json: &str) -> Result<Vec<Answer>> {
    let answer = |(affected, forwarded, rows, columns, cells): Stored| {
        let output = |(name, oid)| Output {
            name,
            ty: Type::from_oid(oid),
            origin: Default::default(),
        };
        let outputs: Arc<[Output]> = columns.into_iter().map(output).collect();
        let cells = cells.iter().zip(outputs.iter().cycle());
        let cells = cells.map(|(text, output)| {
            text.as_ref()
                .map_or(Value::Null, |text| cell(text, output.ty))
        });
        Answer {
            cells: cells.collect(),
            outputs,
            rows,
            affected,
            forwarded,
            repeated: true,
        }
    };
    Ok(from_json::<Vec<Stored>>(json)?
        .into_iter()
        .map(answer)
        .collect())
}

#[derive(Default)]
struct Hashes {
    running: HashSet<u64>,
    newest: HashSet<u64>,
    /// Oldest first, each with the time of its last key.
    older: VecDeque<(Instant, HashSet<u64>)>,
}

impl Hashes {
    fn sets(&self) -> impl Iterator<Item = &HashSet<u64>> {
        self.older.iter().map(|(_, set)| set).chain([&self.newest])
    }

    fn len(&self) -> usize {
        self.sets().map(HashSet::len).sum()
    }
}

/// The keys of one window.
pub struct Keys {
    hasher: RandomState,
    hashes: Mutex<Hashes>,
    released: Notify,
    most: usize,
}

/// The right to run a key's request, which one caller has at a time.
struct Turn {
    keys: Arc<Keys>,
    hash: u64,
    /// An earlier request may have left a receipt.
    seen: bool,
    /// This one may leave one.
    keep: bool,
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut hashes = self.keys.hashes.lock();
        hashes.running.remove(&self.hash);
        if self.keep {
            hashes.newest.insert(self.hash);
        }
        drop(hashes);
        self.keys.released.notify_waiters();
    }
}

impl Keys {
    pub fn new(most: usize) -> Arc<Keys> {
        let (hasher, hashes, released) = Default::default();
        Arc::new(Keys {
            hasher,
            hashes,
            released,
            most,
        })
    }

    pub fn remember(&self, key: &str) {
        self.hashes.lock().newest.insert(self.hasher.hash_one(key));
    }

    pub fn len(&self) -> usize {
        self.hashes.lock().len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.hashes
            .lock()
            .sets()
            .map(HashSet::allocation_size)
            .sum()
    }

    /// Forgets keys that are older than `window`.
    pub fn age(&self, window: Duration, now: Instant) {
        let hashes = &mut *self.hashes.lock();
        let due = |(closed, _): &(Instant, _)| now - *closed >= window / KEY_GENERATIONS;
        if !hashes.newest.is_empty() && hashes.older.back().is_none_or(due) {
            hashes
                .older
                .push_back((now, std::mem::take(&mut hashes.newest)));
        }
        hashes.older.retain(|(closed, _)| now - *closed < window);
    }

    fn try_turn(self: &Arc<Self>, hash: u64) -> Result<Option<Turn>> {
        let mut hashes = self.hashes.lock();
        if hashes.running.contains(&hash) {
            return Ok(None);
        }
        let seen = hashes.sets().any(|set| set.contains(&hash));
        if !seen && hashes.len() >= self.most {
            return Err(Error::new(
                Code::BACKLOG_FULL,
                "too many idempotency keys are remembered",
            )
            .detail(format!("The limit is {}.", self.most))
            .hint("Retry shortly. If this persists, shorten idempotency_window."));
        }
        hashes.running.insert(hash);
        Ok(Some(Turn {
            keys: self.clone(),
            hash,
            seen,
            keep: false,
        }))
    }

    async fn turn(self: &Arc<Self>, key: &Key) -> Result<Turn> {
        key.check()?;
        let (hash, mut deadline) = (self.hasher.hash_one(&key.text), None);
        loop {
            let released = pin!(self.released.notified());
            if let Some(turn) = self.try_turn(hash)? {
                return Ok(turn);
            }
            let deadline = *deadline.get_or_insert_with(|| tokio::time::Instant::now() + TURN_WAIT);
            if tokio::time::timeout_at(deadline, released).await.is_err() {
                return Err(in_doubt("it is still running"));
            }
        }
    }
}

fn in_doubt(cause: &str) -> Error {
    Error::new(
        Code::OUTCOME_UNKNOWN,
        "an earlier request with this key may have taken effect",
    )
    .detail(format!("Its outcome is not known yet: {cause}."))
    .hint("Send it again with the same key.")
}

impl Engine {
    /// Runs a whole transaction, unless its key shows that it has run. Most need no wait.
    pub async fn once(self: Arc<Self>, key: Key, calls: Vec<Call>, client: ClientId) -> Outcome {
        let mut turn = match self.keys.turn(&key).await {
            Ok(turn) => turn,
            Err(error) => return Err(error).into(),
        };
        if turn.seen
            && let Some(earlier) = Box::pin(self.recall(&key)).await.transpose()
        {
            return earlier.into();
        }
        let key = Some(Arc::new(key));
        let job = || Job {
            key: key.clone(),
            ..Job::new(unix_micros(), client)
        };
        match self.attempt_job(&calls, job()) {
            Ok(outcome) => {
                turn.keep = outcome.may_have_written();
                outcome
            }
            Err(detour) => {
                turn.keep = true;
                // In a task of its own: a retry must not start while a commit may be under way.
                let finish = self.finish_job(calls, detour, None, job());
                let task = tokio::spawn(async move {
                    let outcome = finish.await;
                    turn.keep = outcome.may_have_written();
                    drop(turn);
                    outcome
                });
                task.await
                    .unwrap_or_else(|panic| Err(panicked(panic)).into())
            }
        }
    }

    async fn recall(&self, key: &Key) -> Result<Option<Vec<Answer>>> {
        let look = async {
            self.ready()?;
            let committed = self.state.read().committed;
            self.flush_through(committed, TURN_WAIT).await?;
            receipts::find(&mut *self.errands.get().await?, &key.text, &key.digest).await
        };
        match look.await.map_err(|error| in_doubt(&error.message))? {
            None => Ok(None),
            Some((true, answers)) => unpack(&answers).map(Some),
            Some((false, _)) => Err(Error::new(
                Code::INVALID_PARAMETER,
                "the idempotency key was used for another request",
            )
            .hint("Give each request a key of its own, and repeat it unchanged.")),
        }
    }
}
