//! Every ceiling of the trace tools.

/// A trace is held in memory, at 12 bytes a reference.
pub const MAX_REFERENCES: u64 = 100_000_000;
/// Tables and indexes in a recording.
pub const MAX_OBJECTS: usize = 10_000;
/// A table's or an index's name.
pub const MAX_NAME_BYTES: usize = 4096;
/// One line of a list of keys.
pub const MAX_LINE_BYTES: usize = 64 << 10;
/// The distinct keys of a trace, with the cost of looking them up.
pub const MAX_KEY_BYTES: usize = 2 << 30;
/// Tables that have plots of their own in a report, busiest first.
pub const MAX_PLOTTED_TABLES: usize = 24;
