//! The connections on which users' own statements run.
//!
//! Invariant: a connection returns to the pool only when idle and free of session state.

use std::ops::{Deref, DerefMut};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Config, Connection};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::limits::TURN_WAIT;

pub struct Pool {
    config: Config,
    idle: Mutex<Vec<Connection>>,
    slots: Semaphore,
}

pub struct Session<'a> {
    pool: &'a Pool,
    conn: Option<Connection>,
    /// Set while the connection may hold state that the next user must not meet.
    pub tainted: bool,
    _slot: SemaphorePermit<'a>,
}

impl Pool {
    pub fn new(config: Config, size: usize) -> Pool {
        Pool {
            config,
            idle: Mutex::default(),
            slots: Semaphore::new(size),
        }
    }

    pub async fn get(&self) -> Result<Session<'_>> {
        let Ok(Ok(slot)) = tokio::time::timeout(TURN_WAIT, self.slots.acquire()).await else {
            return Err(
                Error::new(Code::BACKLOG_FULL, "no connection to PostgreSQL came free")
                    .detail(format!(
                        "All were busy with forwarded statements for {TURN_WAIT:?}."
                    ))
                    .hint("Retry shortly, or raise the setting `connections`."),
            );
        };
        let conn = loop {
            let idle = self.idle.lock().pop();
            match idle {
                Some(mut conn) => {
                    if !conn.is_closed() {
                        break conn;
                    }
                }
                None => break Connection::connect(&self.config).await?,
            }
        };
        Ok(Session {
            pool: self,
            conn: Some(conn),
            tainted: false,
            _slot: slot,
        })
    }
}

impl Deref for Session<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.conn.as_ref().expect("held until dropped")
    }
}

impl DerefMut for Session<'_> {
    fn deref_mut(&mut self) -> &mut Connection {
        self.conn.as_mut().expect("held until dropped")
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        let reusable = self
            .conn
            .take()
            .filter(|conn| conn.is_idle() && !self.tainted);
        self.pool.idle.lock().extend(reusable);
    }
}
