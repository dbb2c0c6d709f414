//! Records the references that calls make, for whoever asks.
//!
//! Calls never wait for the reader: what it is too slow for is dropped, and counted.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use hashbrown::HashMap;
use hmhybrid_value::{Code, Error, Result};
use parking_lot::Mutex;

use super::{Engine, IndexReport, state::State};
use crate::{
    limits::MAX_TRACED_REFERENCES,
    store::{IndexId, LayoutId},
    txn::Reference,
};

/// Tells callers apart, for traces and for the buffer policy.
#[derive(Clone, Copy, Default)]
pub struct ClientId(pub u32);

impl ClientId {
    /// A connection is known by its port.
    pub fn of(peer: Option<std::net::SocketAddr>) -> ClientId {
        ClientId(peer.map_or(0, |peer| peer.port().into()))
    }

    /// One of the callers that have transactions open on this connection at the same time.
    pub fn seat(self, seat: u16) -> ClientId {
        ClientId(self.0 | u32::from(seat) << 16)
    }
}

/// A table's rows, or one of its indexes.
pub struct Object {
    pub id: u32,
    pub table: String,
    pub index: Option<IndexReport>,
}

#[derive(Default)]
pub struct Traced {
    /// Those that no earlier batch has named.
    pub objects: Vec<Object>,
    /// Each with its object.
    pub references: Vec<(ClientId, u32, Reference)>,
    pub dropped: u64,
}

#[derive(Default)]
struct Log {
    /// With the index's identity, since its slot can pass to another.
    known: HashMap<(LayoutId, Option<IndexId>), (u32, String)>,
    objects: u32,
    batch: Traced,
}

#[derive(Default)]
pub struct Tracer {
    on: AtomicBool,
    log: Mutex<Log>,
}

/// Dropping it ends the recording.
pub struct Recording(Arc<Engine>);

impl Tracer {
    pub fn is_on(&self) -> bool {
        self.on.load(Ordering::Relaxed)
    }

    pub(super) fn record(
        &self,
        state: &State,
        client: ClientId,
        references: Vec<Reference>,
        unnoted: u64,
    ) {
        let Log {
            known,
            objects,
            batch,
        } = &mut *self.log.lock();
        batch.dropped += unnoted;
        if !self.is_on() || batch.references.len() >= MAX_TRACED_REFERENCES {
            batch.dropped += references.len() as u64;
            return;
        }
        for reference in references {
            let layout = reference.place.0;
            let table = state
                .store
                .find(layout)
                .expect("the lock has been held since the call");
            let spec = reference.index.map(|index| &table.index(index).spec);
            let identity = spec.map_or("", |spec| &spec.identity);
            let object = match known.get(&(layout, reference.index)) {
                Some((object, of)) if of == identity => *object,
                _ => {
                    let id = std::mem::replace(objects, *objects + 1);
                    known.insert((layout, reference.index), (id, identity.into()));
                    batch.objects.push(Object {
                        id,
                        table: table.def.sql_name.clone(),
                        index: spec.map(|spec| IndexReport::new(&table.def, spec)),
                    });
                    id
                }
            };
            batch.references.push((client, object, reference));
        }
    }
}

impl Engine {
    pub fn trace(self: &Arc<Self>) -> Result<Recording> {
        let log = &mut *self.tracer.log.lock();
        if self.tracer.on.swap(true, Ordering::Relaxed) {
            return Err(
                Error::new(Code::IN_USE, "a trace is already being recorded")
                    .hint("Wait for it to end; the server records one at a time."),
            );
        }
        *log = Log::default();
        Ok(Recording(self.clone()))
    }
}

impl Recording {
    /// What has been recorded since the last time.
    pub fn take(&self) -> Traced {
        std::mem::take(&mut self.0.tracer.log.lock().batch)
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let log = &mut *self.0.tracer.log.lock();
        self.0.tracer.on.store(false, Ordering::Relaxed);
        *log = Log::default();
    }
}
