//! The connections on which users' own statements run.
//!
//! Invariant: a connection returns to the pool only when idle and free of session state.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Config, Connection};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::{MAX_MOVED_TRANSACTIONS, MAX_ROW_BYTES, TURN_WAIT};

pub struct Pool {
    config: Config,
    size: usize,
    idle: Mutex<Vec<Connection>>,
    slots: Arc<Semaphore>,
    /// Interactive transactions have slots apart, because requests that hold the others may be
    /// waiting for them.
    transaction_slots: Arc<Semaphore>,
}

pub struct Session {
    pool: Arc<Pool>,
    conn: Option<Connection>,
    /// Set while the connection may hold state that the next user must not meet.
    pub tainted: bool,
    _slot: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(config: Config, size: usize) -> Arc<Pool> {
        let (slots, transaction_slots) = (
            Semaphore::new(size).into(),
            Semaphore::new(MAX_MOVED_TRANSACTIONS).into(),
        );
        Arc::new(Pool {
            config,
            size,
            idle: Mutex::default(),
            slots,
            transaction_slots,
        })
    }

    pub async fn get(self: &Arc<Self>) -> Result<Session> {
        let Ok(Ok(slot)) =
            tokio::time::timeout(TURN_WAIT, self.slots.clone().acquire_owned()).await
        else {
            return Err(
                Error::new(Code::BACKLOG_FULL, "no connection to PostgreSQL came free")
                    .detail(format!(
                        "All were busy with forwarded statements for {TURN_WAIT:?}."
                    ))
                    .hint("Retry shortly, or raise the setting `connections`."),
            );
        };
        self.session(slot).await
    }

    /// Never waits for a slot: those who hold them may be waiting for the caller.
    pub async fn get_for_transaction(self: &Arc<Self>) -> Result<Session> {
        let Ok(slot) = self.transaction_slots.clone().try_acquire_owned() else {
            return Err(Error::new(
                Code::BACKLOG_FULL,
                "too many transactions are open in PostgreSQL",
            )
            .detail(format!("The limit is {MAX_MOVED_TRANSACTIONS}."))
            .hint("Retry the transaction. Registered statements keep it in memory."));
        };
        self.session(slot).await
    }

    async fn session(self: &Arc<Self>, slot: OwnedSemaphorePermit) -> Result<Session> {
        let mut idle = std::iter::from_fn(|| self.idle.lock().pop());
        let mut conn = match idle.find_map(|mut conn| (!conn.is_closed()).then_some(conn)) {
            Some(conn) => conn,
            None => Connection::connect(&self.config).await?,
        };
        conn.limit_messages(MAX_ROW_BYTES);
        Ok(Session {
            pool: self.clone(),
            conn: Some(conn),
            tainted: false,
            _slot: slot,
        })
    }
}

impl Session {
    /// Makes a tainted connection fit for the pool, if it is idle.
    pub async fn clean(&mut self) {
        if self.tainted && self.is_idle() {
            self.tainted = self.batch("DISCARD ALL").await.is_err();
        }
    }
}

impl Deref for Session {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.conn.as_ref().expect("held until dropped")
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut Connection {
        self.conn.as_mut().expect("held until dropped")
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let conn = self.conn.take().expect("held until now");
        let mut idle = self.pool.idle.lock();
        if conn.is_idle() && !self.tainted && idle.len() < self.pool.size {
            idle.push(conn);
        } else if let (None, Ok(runtime)) = (conn.status(), tokio::runtime::Handle::try_current()) {
            // PostgreSQL would not notice a closed connection until its statement ended.
            runtime.spawn(conn.canceller().cancel());
        }
    }
}
