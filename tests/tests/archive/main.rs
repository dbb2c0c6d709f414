//! The archive tier, against a second database from which nothing is ever archived.

mod crashes;
mod faults;
mod moves;
mod queries;
mod random;
mod refusals;
mod s3;
mod schema;
mod support;
mod types;
