//! PostgreSQL's values, computed as PostgreSQL computes them. No I/O.
//!
//! Invariant: a result or error from this crate is the one PostgreSQL gives in a session with
//! UTF-8, `DateStyle` ISO, `IntervalStyle` postgres, `TimeZone` UTC, hex `bytea` and the default
//! `extra_float_digits`. What we cannot read or compute with certainty is left to PostgreSQL: see
//! [`Value::parse`] and [`Error::defer`].

mod arith;
mod array;
mod binary;
mod case;
mod cast;
mod collation;
mod datetime;
mod error;
mod fit;
mod float;
mod function;
mod interval;
mod key;
mod numeric;
mod short_text;
mod sort_key;
mod sum;
mod text;
mod types;
mod value;

pub use arith::Arith;
pub use array::{array_elements, array_text};
pub use case::CaseMap;
pub use collation::Collation;
pub use error::{Code, Error, Fields, Result};
pub use function::{Function, Overload, like_prefix};
pub use interval::Interval;
pub use numeric::Numeric;
pub use sum::Sum;
pub use types::{Type, Typmod};
pub use value::Value;
