//! Every ceiling of the buffer.

/// Rows in one queue of one table's policy. Beyond it, rows are kept in no order and go first.
pub const MAX_ORDERED_ROWS: usize = 1 << 27;

/// Rows in each of the miniature buffers that tune one table's adaptive policy.
pub const MAX_TRIAL_ROWS: usize = 512;

/// Keys that one table's curve follows, however small the budget.
pub const MIN_SAMPLE_KEYS: usize = 128;
/// Keys that one table's curve follows, however large the budget.
pub const MAX_SAMPLE_KEYS: usize = 8192;
/// Between those two, the budget pays for one sampled key with this many bytes.
pub const BUDGET_BYTES_PER_SAMPLE_KEY: u64 = 512;

/// References and evictions between two divisions of memory, at least.
pub const MIN_REBALANCE_EVENTS: u64 = 1024;
/// References after which the curves have faded by half, for each resident row.
pub const HALF_LIFE_PER_ROW: u64 = 8;
/// The same, at least.
pub const MIN_HALF_LIFE: u64 = 1 << 15;
