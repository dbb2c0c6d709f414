//! The harness of the end-to-end tests: a real server in front of a real PostgreSQL.
//!
//! Expected values come from PostgreSQL, as a second database that is given the same calls.
//! Helpers panic on anything unexpected. The server's log is shown when a test fails.
//!
//! ```no_run
//! use hmhybrid_tests::{Stack, call, sql};
//!
//! # async fn example() {
//! let schema = "CREATE TABLE tag (id int PRIMARY KEY)";
//! let patterns = [("add", "INSERT INTO tag VALUES ($1)")];
//! let mut stack = Stack::of(schema, &patterns).reference().start().await;
//! stack.memory(call!("add", 1)).await;
//! stack.fails(call!("add", 1), "23505").await;
//! stack.kill_and_restart().await;
//! stack.forwarded(sql!("TABLE tag")).await;
//! stack.assert_tables_match().await;
//! # }
//! ```

mod certificates;
mod direct;
mod oracle;
mod proxy;
mod server;
mod stack;
mod wait;

pub use certificates::Authority;
pub use direct::Direct;
pub use hmhybrid_client::Call;
pub use oracle::{Oracle, cell};
pub use proxy::{Cut, Fault, Message, Proxy, Trap};
pub use server::Server;
pub use stack::{Setup, Stack, free_address, patterns};
pub use wait::{DEADLINE, eventually, in_time, stays_pending};

/// A call of a registered statement: `call!("add", 1, "one")`.
#[macro_export]
macro_rules! call {
    ($name:expr $(, $param:expr)* $(,)?) => { $crate::Call::named($name)$(.bind($param))* };
}

/// A call of unregistered SQL: `sql!("SELECT $1::int", 1)`.
#[macro_export]
macro_rules! sql {
    ($text:expr $(, $param:expr)* $(,)?) => { $crate::Call::sql($text)$(.bind($param))* };
}

/// `HMHYBRID_SEED`, or a new seed. It is printed, so a failing test shows it.
pub fn seed() -> u64 {
    let seed = match std::env::var("HMHYBRID_SEED") {
        Ok(text) => text.parse().expect("HMHYBRID_SEED is a whole number"),
        Err(_) => fastrand::u64(..),
    };
    println!("replay with HMHYBRID_SEED={seed}");
    seed
}
