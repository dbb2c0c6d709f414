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
mod local;
mod login;
mod message;
mod outlet;
mod prepared;
mod reach;
mod remote;
mod reply;
mod scram;
mod session;
mod simple;
mod transaction;

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock},
};

use dashmap::DashMap;
use hmhybrid_value::Result;
use hmhybrid_wire::{Canceller, Config};
use tokio::{
    net::TcpListener,
    sync::{Notify, Semaphore, watch},
    task::JoinSet,
};

use crate::{
    engine::Engine,
    limits::{MAX_CLIENTS, QUIET_WAIT, RETRY_PAUSE},
    postgres::Database,
};
use environment::Probe;
use scram::Verifier;

/// What a cancel request needs to reach one client.
struct Interrupt {
    secret: i32,
    backend: Canceller,
    waits: Notify,
}

/// What the door has once the server is ready.
struct Service {
    engine: Arc<Engine>,
    config: Config,
    verifier: Option<Verifier>,
    /// The settings under which the engine plans and answers.
    baseline: Probe,
    /// By the process id of each client's connection to PostgreSQL.
    interrupts: DashMap<i32, Arc<Interrupt>>,
}

pub struct Door {
    service: Arc<OnceLock<Arc<Service>>>,
    closing: watch::Sender<bool>,
    listener: JoinSet<()>,
}

impl Door {
    /// Listens at once, if there is an address, and turns clients away until [`Door::start_serving`].
    pub async fn open(address: Option<SocketAddr>) -> Result<Door> {
        let mut door = Door {
            service: Arc::default(),
            closing: watch::Sender::new(false),
            listener: JoinSet::new(),
        };
        if let Some(address) = address {
            let (socket, address) = super::listen(address, "pg_listen").await?;
            tracing::info!("PostgreSQL clients can connect to {address}");
            door.listener.spawn(accept(
                socket,
                door.service.clone(),
                door.closing.subscribe(),
            ));
        }
        Ok(door)
    }

    pub async fn start_serving(&self, engine: Arc<Engine>, database: &Database) -> Result<()> {
        if self.listener.is_empty() {
            return Ok(());
        }
        let config = database.clients.clone();
        let verifier = config.password().map(Verifier::new);
        if verifier.is_none()
            && engine
                .settings
                .pg_listen
                .is_some_and(|address| !address.ip().is_loopback())
        {
            tracing::warn!(
                "database_url has no password, so anyone who can reach pg_listen can log in"
            );
        }
        let baseline = Probe::read(&mut *engine.errands.get().await?).await?;
        let _ = self.service.set(Arc::new(Service {
            engine,
            config,
            verifier,
            baseline,
            interrupts: DashMap::new(),
        }));
        Ok(())
    }

    /// Ends each client's session once its current request is answered.
    pub async fn close(&mut self) {
        self.closing.send_replace(true);
        let _ = tokio::time::timeout(QUIET_WAIT, self.listener.join_next()).await;
        self.listener.shutdown().await;
    }
}

async fn accept(
    socket: TcpListener,
    service: Arc<OnceLock<Arc<Service>>>,
    mut closing: watch::Receiver<bool>,
) {
    let (seats, mut clients) = (Arc::new(Semaphore::new(MAX_CLIENTS)), JoinSet::new());
    loop {
        let accepted = tokio::select! {
            accepted = socket.accept() => accepted,
            Some(_) = clients.join_next() => continue,
            _ = closing.changed() => break,
        };
        let Ok((stream, _)) = accepted else {
            // Most likely out of file descriptors.
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        };
        let seat = seats.clone().try_acquire_owned().ok();
        clients.spawn(login::serve(
            stream,
            service.get().cloned(),
            seat,
            closing.clone(),
        ));
    }
    drop(socket);
    while clients.join_next().await.is_some() {}
}
