//! Drives the real binary, and the Rust client, against a real PostgreSQL.

mod advise;
mod archive;
mod bad_input;
mod bench;
mod client_streams;
mod client_values;
mod commands;
mod examples;
mod formats;
mod lifecycle;
mod logs;
mod oversized;
mod refused;
mod relay;
mod settings;
mod simulate;
mod support;
mod trace;
