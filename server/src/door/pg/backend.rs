//! A client's own connection to PostgreSQL, and the relay of its answers.
//!
//! Invariant: every exchange ends in a Sync or a simple query, and is read to its end, so between
//! exchanges nothing is outstanding. An implicit transaction that spans exchanges is made explicit.

use std::collections::VecDeque;

use bytes::BufMut;
use hashbrown::HashMap;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Connection, TxStatus};
use postgres_protocol::message::frontend;

use super::{
    message::{HEADER_BYTES, framed, violation},
    outlet::Outlet,
    prepared::Prepared,
};
use crate::limits::REPLY_BYTES;

/// What came of an exchange.
#[derive(Default)]
pub struct Report {
    /// The client has been given an error.
    pub failed: bool,
    pub tags: Vec<String>,
    /// It took COPY data, during which the client's own Sync did not count.
    pub copied_in: bool,
}

/// An acknowledgement that PostgreSQL owes.
struct Owed {
    /// Whether the client is waiting for it.
    visible: bool,
    /// The statement that it says is prepared.
    prepared: Option<(Box<[u8]>, u64)>,
}

pub struct Backend {
    pub conn: Connection,
    /// The id of the statement that PostgreSQL has under each name.
    pub prepared: HashMap<Box<[u8]>, u64>,
    /// Statements that the client has closed, and PostgreSQL has yet to.
    pub closed: Vec<Box<[u8]>>,
    owed: VecDeque<Owed>,
    /// Queries of our own at the front of the queue.
    hidden_queries: usize,
    /// The queue ends in a simple query, which needs no Sync.
    ends_in_query: bool,
    /// Nothing follows those.
    only_hidden: bool,
    /// An exchange has begun and not been read to its end.
    pub busy: bool,
}

impl Backend {
    pub fn new(conn: Connection) -> Backend {
        let (prepared, closed, owed) = Default::default();
        Backend {
            conn,
            prepared,
            closed,
            owed,
            hidden_queries: 0,
            ends_in_query: false,
            only_hidden: false,
            busy: false,
        }
    }

    pub fn status(&self) -> TxStatus {
        self.conn.status().unwrap_or(TxStatus::Failed)
    }

    /// The connection for statements of our own, which replace the client's unnamed one.
    pub fn borrow(&mut self) -> &mut Connection {
        self.prepared.remove(&b""[..]);
        &mut self.conn
    }

    /// Queues a query whose answer the client does not see. It must precede all else in the queue.
    pub fn queue_hidden(&mut self, sql: &str) {
        self.queue_query(sql);
        self.hidden_queries += 1;
        self.only_hidden = true;
    }

    pub fn queue_query(&mut self, sql: &str) {
        frontend::query(sql, self.borrow().outgoing())
            .expect("the text came from a message, or from us");
        (self.busy, self.ends_in_query, self.only_hidden) = (true, true, false);
    }

    /// Queues one of the client's messages. Any plain acknowledgement of it is passed on if `visible`.
    pub fn queue(&mut self, frame: &[u8], visible: bool) {
        if b"PBC".contains(&frame[0]) {
            self.owed.push_back(Owed {
                visible,
                prepared: None,
            });
        }
        if frame[0] == b'Q' {
            self.prepared.remove(&b""[..]);
        }
        self.conn.outgoing().put_slice(frame);
        (self.busy, self.ends_in_query, self.only_hidden) =
            (true, b"QF".contains(&frame[0]), false);
    }

    pub fn queue_closes(&mut self) {
        for name in std::mem::take(&mut self.closed) {
            self.prepared.remove(&name);
            self.queue(&framed(b'C', &[b"S", &name, b"\0"]), false);
        }
    }

    /// Queues the statement's Parse, unless PostgreSQL has it already.
    pub fn ensure_prepared(&mut self, statement: &Prepared, visible: bool) {
        let is_it = |owed: &Owed| {
            owed.prepared
                .as_ref()
                .is_some_and(|(_, id)| *id == statement.id)
        };
        if self.prepared.get(&statement.name) == Some(&statement.id) || self.owed.iter().any(is_it)
        {
            return;
        }
        self.queue_closes();
        self.prepared.remove(&statement.name);
        self.queue(&statement.parse, visible);
        self.owed
            .back_mut()
            .expect("a Parse is owed an answer")
            .prepared = Some((statement.name.clone(), statement.id));
    }

    /// Sends the queue and relays the answers. An error means that the connection is lost.
    pub async fn exchange(&mut self, outlet: &mut Outlet<'_>) -> Result<Report> {
        if !self.ends_in_query {
            frontend::sync(self.conn.outgoing());
        }
        let mut report = Report::default();
        loop {
            let frame = self.conn.frame().await?;
            let hidden = self.hidden_queries > 0;
            let relayed = match frame[0] {
                b'Z' => {
                    self.hidden_queries -= usize::from(hidden);
                    if !hidden || self.hidden_queries == 0 && self.only_hidden {
                        break;
                    }
                    false
                }
                b'1' | b'2' | b'3' => {
                    let owed = self
                        .owed
                        .pop_front()
                        .ok_or_else(|| violation("PostgreSQL answered out of turn"))?;
                    self.prepared.extend(owed.prepared);
                    owed.visible
                }
                // The client's statement must not run without what was to precede it.
                b'E' if hidden && !self.only_hidden => {
                    return Err(Error::new(
                        Code::CONNECTION_FAILURE,
                        "PostgreSQL refused to begin the statement",
                    ));
                }
                b'E' => {
                    report.failed = true;
                    true
                }
                b'C' if !hidden => {
                    report.tags.push(
                        String::from_utf8_lossy(&frame[HEADER_BYTES..])
                            .trim_end_matches('\0')
                            .into(),
                    );
                    true
                }
                b'N' | b'A' | b'S' => true,
                _ => !hidden,
            };
            // Never behind a command tag: memory has to be current before the client sees one.
            if b"DdN".contains(&frame[0]) && outlet.client.out.len() > REPLY_BYTES {
                outlet.send().await?;
            }
            if relayed {
                outlet.client.out.put_slice(&frame);
            }
            if frame[0] == b'N' {
                outlet.send().await?;
            } else if frame[0] == b'G' {
                report.copied_in = !self.ends_in_query;
                self.copy_in(outlet).await?;
            }
        }
        self.owed.clear();
        self.busy = false;
        Ok(report)
    }

    async fn copy_in(&mut self, outlet: &mut Outlet<'_>) -> Result<()> {
        outlet.send().await?;
        loop {
            let frame = outlet.receive().await?;
            match frame[0] {
                b'H' | b'S' => continue,
                b'd' | b'c' | b'f' => self.conn.outgoing().put_slice(&frame),
                tag => {
                    return Err(violation(format!(
                        "unexpected message type {tag} during COPY from stdin"
                    )));
                }
            }
            if frame[0] != b'd' {
                break;
            }
            if self.conn.outgoing().len() > REPLY_BYTES {
                self.conn.send().await?;
            }
        }
        // PostgreSQL ignored the Sync that came before the data.
        if !self.ends_in_query {
            frontend::sync(self.conn.outgoing());
        }
        Ok(())
    }
}
