//! The demo's interface.
use std::path::PathBuf;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub server_binary: PathBuf,
    pub events: u64,
    pub callers: usize,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Report {
    pub ratio: f64,
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.1}x", self.ratio)
    }
}

pub async fn run(_: Options) -> Result<Report, Box<dyn std::error::Error + Send + Sync>> {
    Err("the demo has no workload yet".into())
}
