//! Every operation on values gives PostgreSQL's result, or its error word for word.
//!
//! Each run draws new random cases beside the fixed edges. `HMHYBRID_SEED` replays one.

mod arrays;
mod binary;
mod compute;
mod functions;
mod intervals;
mod like;
mod literals;
mod locales;
mod oracle;
mod order;
mod sums;
mod text;
