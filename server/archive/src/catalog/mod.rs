//! What PostgreSQL holds about the archive: tables, their shapes, and objects.

mod object;
mod shape;
mod statistics;
mod table;

pub use object::{Object, Shelf};
pub use shape::{Column, Shape};
pub use statistics::Statistics;
pub use table::{Table, keeps_changing};
