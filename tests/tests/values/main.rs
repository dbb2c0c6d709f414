//! Every operation on values gives PostgreSQL's result, or its error word for word.
//!
//! Each run draws new random cases beside the fixed edges. `HMHYBRID_SEED` replays one.

mod binary;
mod compute;
mod literals;
mod oracle;
mod order;
mod text;
