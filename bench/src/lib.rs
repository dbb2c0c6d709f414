//! Workloads and baselines for hmhybrid.

pub mod demo;
pub mod tpcc;
