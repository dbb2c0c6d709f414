//! PostgreSQL's values, computed as PostgreSQL computes them. No I/O.

mod error;

pub use error::{Code, Error, Fields, Result};
