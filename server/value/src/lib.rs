//! PostgreSQL's values, computed as PostgreSQL computes them. No I/O.
//!
//! Invariant: a result or error from this crate is the one PostgreSQL gives in a session with
//! UTF-8, `DateStyle` ISO, `TimeZone` UTC, hex `bytea` and the default `extra_float_digits`.
//! Input that we cannot read with certainty is left to PostgreSQL: see [`Value::parse`].

mod arith;
mod binary;
mod cast;
mod datetime;
mod error;
mod fit;
mod float;
mod key;
mod numeric;
mod short_text;
mod text;
mod types;
mod value;

pub use arith::Arith;
pub use error::{Code, Error, Fields, Result};
pub use numeric::Numeric;
pub use types::{Type, Typmod};
pub use value::Value;
