//! Draws schemas, statements and parameters from a seed.
//!
//! Invariant: whatever plan PostgreSQL picks, and in whatever order it meets the rows, it has one
//! answer to what is drawn here. Each module says what it leaves out to keep that true.

mod clause;
mod constraints;
mod dice;
mod expr;
mod filter;
mod operations;
mod read;
mod schema;
mod types;
mod values;
mod workload;
mod write;

pub use dice::Dice;
pub use schema::{Locale, Schema};
pub use workload::{Drawn, Invocation, Workload};
