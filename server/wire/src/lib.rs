//! A thin PostgreSQL connection that pipelines, and reads every result as text.
//!
//! Forwarding arbitrary SQL needs both, and sqlx offers neither. Beside it is what the engine and
//! the archive both need to reach PostgreSQL: the URL, TLS, and their group's schema.
//!
//! Errors carry PostgreSQL's own fields. A failure to connect is 08001 unless the server names a
//! code, and a lost link is 08006. No error or `Debug` output holds a password.

mod config;
mod connection;
mod event;
mod home;
mod link;
mod pem;
mod relay;
mod request;
mod socket;
mod startup;
mod tls;
mod trouble;

pub use config::Config;
pub use connection::Connection;
pub use event::{Column, DataRow, Description, Event, Origin, Rows, TxStatus, rows_affected};
pub use hmhybrid_value::{Code, Error, Result};
pub use home::Home;
pub use pem::Pem;
pub use startup::Canceller;
pub use tls::cryptography;
pub use trouble::Trouble;

/// Every ceiling of a connection.
pub mod limits {
    use std::time::Duration;

    /// For reaching the server and logging in, and again for delivering a cancel request.
    pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
    pub const RETRY_PAUSE: Duration = Duration::from_millis(100);
    /// In one URL.
    pub const MAX_HOSTS: usize = 16;
    /// Leaves room for our prefixes in PostgreSQL's 63 bytes.
    pub const MAX_GROUP_BYTES: usize = 32;
    /// The protocol counts parameters in 16 bits.
    pub const MAX_PARAMS: usize = u16::MAX as usize;
    /// Queued and not yet sent. PostgreSQL hangs up on a message of 1 GiB.
    pub const MAX_QUEUED_BYTES: usize = 1000 << 20;
    /// PostgreSQL builds no longer message.
    pub const MAX_MESSAGE_BYTES: usize = 1 << 30;
    /// Keeps another protocol's greeting from being read as a huge length.
    pub const MAX_STARTUP_MESSAGE_BYTES: usize = 64 << 10;
    /// A buffer that grew beyond this is given back once it has been used.
    pub const MAX_KEPT_BUFFER_BYTES: usize = 1 << 20;
}
