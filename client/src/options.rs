//! How to reach a group's servers.

use std::fmt;
use std::time::Duration;

use crate::limits::FAILOVER_WAIT;

/// For [`Client::connect_with`](crate::Client::connect_with).
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) token: Option<String>,
    pub(crate) trusted_pem: Option<Vec<u8>>,
    pub(crate) failover_wait: Duration,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            token: None,
            trusted_pem: None,
            failover_wait: FAILOVER_WAIT,
        }
    }
}

impl Options {
    /// One of the server's `app_token` or `admin_token`.
    pub fn token(mut self, token: impl Into<String>) -> Options {
        self.token = Some(token.into());
        self
    }

    /// Uses TLS with every address, and trusts these certificates in place of the system's.
    pub fn trust(mut self, pem: impl Into<Vec<u8>>) -> Options {
        self.trusted_pem = Some(pem.into());
        self
    }

    /// For how long a call is sent again while no server takes it. Keep it well below the server's
    /// `idempotency_window`.
    pub fn failover_wait(mut self, wait: Duration) -> Options {
        self.failover_wait = wait;
        self
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("failover_wait", &self.failover_wait)
            .finish_non_exhaustive()
    }
}
