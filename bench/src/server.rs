//! `hmhybrid serve` as a child process.

use std::fs;
use std::path::Path;

use hmhybrid_client::Client;
use tokio::process::Command;

use crate::Result;
use crate::process::Process;

pub struct Server {
    pub client: Client,
    pub process: Process,
}

impl Server {
    /// Returns once the server has loaded the tables that the patterns, if any, need.
    pub async fn start(binary: &Path, url: &str, patterns: Option<&str>) -> Result<Server> {
        let address = format!("127.0.0.1:{}", hmhybrid_scratch::free_port()?);
        let folder = tempfile::tempdir()?;
        let mut command = Command::new(binary);
        command.args(["serve", "--database-url", url, "--grpc-listen", &address]);
        // Those patterns are for the tables of some other database.
        command.env_remove("HMHYBRID_PATTERNS");
        if let Some(patterns) = patterns {
            let file = folder.path().join("patterns.sql");
            fs::write(&file, patterns)?;
            command.arg("--patterns").arg(file);
        }
        let mut process = Process::spawn(&mut command, folder)?;
        let probe = async || {
            let client = Client::connect(&address).await.ok()?;
            client.status().await.ok()?.ready.then_some(client)
        };
        let client = process.ready(probe).await?;
        Ok(Server { client, process })
    }
}
