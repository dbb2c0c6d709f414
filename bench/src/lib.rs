//! Workloads and baselines for hmhybrid.

pub mod advisor;
pub mod demo;
mod process;
mod server;
pub mod soak;
pub mod suite;
pub mod tpcc;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Boxed, so that its code is compiled here and not again in each crate that awaits it.
pub type Work<T> = std::pin::Pin<Box<dyn Future<Output = Result<T>>>>;
