//! `hmhybrid serve` as a child process.

use std::fs;
use std::path::Path;

use hmhybrid_buffer::PolicyKind;
use hmhybrid_client::Client;
use tempfile::TempDir;
use tokio::process::Command;

use crate::Result;
use crate::process::Process;

/// They are meant for some other server: its tables, ports and credentials.
const NOT_INHERITED: [&str; 13] = [
    "CONFIG",
    "GROUP",
    "LEARN",
    "WRITE_THROUGH",
    "BUFFER_SHARES",
    "ARCHIVE_STORE",
    "PATTERNS",
    "PG_LISTEN",
    "HTTP_LISTEN",
    "TLS_CERT",
    "TLS_KEY",
    "APP_TOKEN",
    "ADMIN_TOKEN",
];

pub struct Server {
    pub client: Client,
    pub process: Process,
}

impl Server {
    /// Returns once the server has loaded the tables that the patterns, if any, need.
    pub async fn start(binary: &Path, url: &str, patterns: Option<&str>) -> Result<Server> {
        let command = Server::command(binary, url, &[]);
        Server::launch(command, tempfile::tempdir()?, patterns).await
    }

    pub fn command(binary: &Path, url: &str, flags: &[String]) -> Command {
        let mut command = Command::new(binary);
        // Anyone can read a command line, and the URL can hold a password.
        command.env("HMHYBRID_DATABASE_URL", url);
        command.arg("serve").args(flags);
        command
    }

    /// The folder goes when the server does.
    pub async fn launch(
        mut command: Command,
        folder: TempDir,
        patterns: Option<&str>,
    ) -> Result<Server> {
        let address = format!("127.0.0.1:{}", hmhybrid_scratch::free_port()?);
        command.args(["--grpc-listen", &address]);
        for setting in NOT_INHERITED {
            command.env_remove(format!("HMHYBRID_{setting}"));
        }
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

pub fn memory_flags(memory_bytes: Option<u64>, buffer_policy: Option<PolicyKind>) -> Vec<String> {
    let memory = memory_bytes.map(|bytes| format!("--memory={bytes}B"));
    let policy = buffer_policy.map(|name| format!("--buffer-policy={name}"));
    memory.into_iter().chain(policy).collect()
}

/// The references to rows that a server has counted, and those of them that had to be fetched.
#[derive(Clone, Copy)]
pub struct References {
    all: u64,
    misses: u64,
}

impl References {
    pub async fn read(client: &Client) -> Result<References> {
        let tables = client.status().await?.tables;
        Ok(References {
            all: tables.iter().map(|table| table.references).sum(),
            misses: tables.iter().map(|table| table.misses).sum(),
        })
    }

    /// `None` if none was counted in between, as happens without a memory limit.
    pub fn hit_ratio_since(self, earlier: References) -> Option<f64> {
        let all = self.all.saturating_sub(earlier.all) as f64;
        let misses = self.misses.saturating_sub(earlier.misses) as f64;
        (all > 0.0).then(|| (1.0 - misses / all).max(0.0))
    }
}
