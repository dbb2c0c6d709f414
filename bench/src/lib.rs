//! Workloads and baselines for hmhybrid.

pub mod demo;
mod process;
mod server;
pub mod suite;
pub mod tpcc;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
