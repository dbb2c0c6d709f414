//! The PostgreSQL door: existing drivers reach the engine by changing a port.
//!
//! Each client has a connection to PostgreSQL of its own, which holds its settings, temporary
//! tables, cursors and LISTENs, so none of them can leak to another. Statements that match a pattern
//! run in memory; the messages of all others pass through unchanged.

mod backend;
mod client;
mod codec;
mod environment;
mod extended;
#[cfg(fuzzing)]
mod fuzz;
mod local;
mod login;
mod message;
mod outlet;
mod portal;
mod prepared;
mod reach;
mod remote;
mod reply;
mod scram;
mod session;
mod simple;
mod transaction;

use std::sync::Arc;

use dashmap::DashMap;
use hmhybrid_value::Result;
use hmhybrid_wire::{Canceller, Config};
use parking_lot::RwLock;
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;

use super::{Station, access::Access, listener::Listener};
use crate::{engine::Engine, limits::QUIET_WAIT, postgres::Database, settings::Settings};
use environment::Probe;
use scram::Verifier;

#[cfg(fuzzing)]
pub use fuzz::fuzz;

/// What a cancel request needs to reach one client.
struct Interrupt {
    secret: i32,
    backend: Canceller,
    waits: Notify,
}

/// What the door has for one term of the server.
struct Service {
    engine: Arc<Engine>,
    config: Config,
    verifier: Option<Verifier>,
    /// The settings under which the engine plans and answers.
    baseline: Probe,
    /// By the process id of each client's connection to PostgreSQL.
    interrupts: DashMap<i32, Arc<Interrupt>>,
    /// Asks the sessions to end. Each holds a receiver for as long as it lives.
    closing: watch::Sender<bool>,
    /// Ends those that have not.
    cut: watch::Sender<bool>,
}

/// What the door has for as long as it listens.
struct Porch {
    station: Arc<Station>,
    tls: Option<TlsAcceptor>,
    max_clients: usize,
    service: RwLock<Option<Arc<Service>>>,
}

pub struct Door {
    porch: Arc<Porch>,
    listener: JoinSet<()>,
}

impl Door {
    /// Listens at once, if there is an address, and turns clients away until [`Door::start_serving`].
    pub async fn open(
        settings: &Settings,
        access: &Access,
        station: &Arc<Station>,
    ) -> Result<Door> {
        let porch = Arc::new(Porch {
            station: station.clone(),
            tls: access.tls("postgresql"),
            max_clients: settings.max_clients,
            service: RwLock::default(),
        });
        let mut listener = JoinSet::new();
        if let Some(address) = settings.pg_listen {
            let socket = Listener::bind(address, "pg_listen", settings.max_clients).await?;
            tracing::info!("PostgreSQL clients can connect to {}", socket.address);
            listener.spawn(accept(socket, porch.clone()));
        }
        Ok(Door { porch, listener })
    }

    pub async fn start_serving(&self, engine: Arc<Engine>, database: &Database) -> Result<()> {
        if self.listener.is_empty() {
            return Ok(());
        }
        let config = database.clients.clone();
        let baseline = Probe::read(&mut *engine.errands.get().await?).await?;
        *self.porch.service.write() = Some(Arc::new(Service {
            engine,
            verifier: config.password().map(Verifier::new),
            config,
            baseline,
            interrupts: DashMap::new(),
            closing: Default::default(),
            cut: Default::default(),
        }));
        Ok(())
    }

    /// Ends each client's session once its current request is answered.
    pub async fn stop_serving(&self) {
        let Some(service) = self.porch.service.write().take() else {
            return;
        };
        // Also if this is dropped half way.
        let _cut = Cut(&service.cut);
        service.closing.send_replace(true);
        let _ = tokio::time::timeout(QUIET_WAIT, service.closing.closed()).await;
    }
}

struct Cut<'a>(&'a watch::Sender<bool>);

impl Drop for Cut<'_> {
    fn drop(&mut self) {
        self.0.send_replace(true);
    }
}

async fn accept(socket: Listener, porch: Arc<Porch>) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            guest = socket.accept() => drop(clients.spawn(login::serve(guest, porch.clone()))),
            Some(_) = clients.join_next() => {}
        }
    }
}
