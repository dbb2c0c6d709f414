//! What the server is doing, as all its doors see it.

use std::sync::Arc;

use hmhybrid_archive::Archive;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use parking_lot::RwLock;

use crate::engine::Engine;

#[derive(Clone)]
pub enum Phase {
    Starting,
    /// This process is renewing the lease.
    Standby(String),
    /// Between terms, for this reason.
    Waiting(String),
    Loading(Arc<Engine>),
    Serving(Arc<Engine>, Arc<Archive>),
}

impl Phase {
    /// Even one that is not ready.
    pub fn engine(&self) -> Option<&Arc<Engine>> {
        match self {
            Phase::Loading(engine) | Phase::Serving(engine, _) => Some(engine),
            _ => None,
        }
    }

    pub fn leader(&self) -> Option<&str> {
        match self {
            Phase::Standby(holder) => Some(holder),
            _ => None,
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self, Phase::Serving(engine, _) if engine.ready().is_ok())
    }

    /// In a few words.
    pub fn state(&self) -> String {
        match (self, self.engine().and_then(|engine| engine.ready().err())) {
            (_, Some(why)) => why.message.clone(),
            (Phase::Starting, _) => "starting".into(),
            (Phase::Standby(_), _) => "standby".into(),
            (Phase::Waiting(why), _) => format!("waiting: {why}"),
            (Phase::Loading(_), _) => "loading".into(),
            (Phase::Serving(..), _) => "serving".into(),
        }
    }

    /// For a client that comes while nothing is served.
    pub fn refusal(&self) -> Error {
        match self {
            Phase::Standby(_) => Error::new(Code::NOT_READY, "the server is a standby").hint(
                "Give the client the addresses of all the servers, and it will find the leader.",
            ),
            Phase::Waiting(_) => Error::new(Code::NOT_READY, "the server is not leading just now")
                .hint("Retry shortly. If this persists, see `hmhybrid status`."),
            _ => Error::new(Code::NOT_READY, "the server is starting").hint("Retry shortly."),
        }
    }
}

pub struct Station {
    pub home: Home,
    phase: RwLock<Phase>,
}

impl Station {
    pub fn new(home: Home) -> Station {
        let phase = RwLock::new(Phase::Starting);
        Station { home, phase }
    }

    pub fn phase(&self) -> Phase {
        self.phase.read().clone()
    }

    pub fn enter(&self, phase: Phase) {
        // The last engine is dropped after the lock is.
        let _last = std::mem::replace(&mut *self.phase.write(), phase);
    }

    pub fn stand_by(&self, holder: &str) {
        if self.phase.read().leader() != Some(holder) {
            tracing::info!(leader = holder, "standing by");
            self.enter(Phase::Standby(holder.to_owned()));
        }
    }

    pub fn engine(&self) -> Result<Arc<Engine>> {
        match &*self.phase.read() {
            Phase::Serving(engine, _) => Ok(engine.clone()),
            other => Err(other.refusal()),
        }
    }

    pub fn archive(&self) -> Result<Arc<Archive>> {
        match &*self.phase.read() {
            Phase::Serving(_, archive) => Ok(archive.clone()),
            other => Err(other.refusal()),
        }
    }
}

/// Known on Linux alone.
pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|l| l.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
