//! `hmhybrid serve` as a child process, which ends when this process does.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use hmhybrid_client::Client;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use super::{Result, workload};

const READY_TIMEOUT: Duration = Duration::from_secs(120);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const PROBE_INTERVAL: Duration = Duration::from_millis(50);
const MAX_LOG_LINES_SHOWN: usize = 20;

pub struct Server {
    pub client: Client,
    process: Process,
}

struct Process {
    /// Kills the server if we die without dropping it. Drops first, so it kills nothing else.
    watchdog: Child,
    child: Child,
    folder: TempDir,
}

impl Server {
    /// Returns once the server has loaded its tables.
    pub async fn start(binary: &Path, database_url: &str) -> Result<Server> {
        let address = format!("127.0.0.1:{}", hmhybrid_scratch::free_port()?);
        let mut process = Process::spawn(binary, database_url, &address)?;
        match process.ready(&address).await {
            Ok(client) => Ok(Server { client, process }),
            Err(error) => Err(process.with_log(error).into()),
        }
    }

    pub async fn kill(&mut self) -> Result<()> {
        self.process.watchdog.kill().await?;
        Ok(self.process.child.kill().await?)
    }

    /// The error, followed by the last that the server printed.
    pub fn with_log(&self, error: impl std::fmt::Display) -> String {
        self.process.with_log(error)
    }
}

impl Process {
    fn spawn(binary: &Path, database_url: &str, address: &str) -> Result<Process> {
        let folder = tempfile::tempdir()?;
        let patterns = folder.path().join("patterns.sql");
        fs::write(&patterns, workload::PATTERNS)?;
        let log = fs::File::create(folder.path().join("log"))?;
        let child = Command::new(binary)
            .args(["serve", "--database-url", database_url])
            .args(["--grpc-listen", address, "--patterns"])
            .arg(patterns)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .kill_on_drop(true)
            .spawn()
            .map_err(|cause| format!("could not run {}: {cause}", binary.display()))?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", r#"read -r _; kill -KILL "$0"; rm -r "$1""#])
            .arg(
                child
                    .id()
                    .ok_or("the server has no process id")?
                    .to_string(),
            )
            .arg(folder.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        Ok(Process {
            watchdog,
            child,
            folder,
        })
    }

    async fn ready(&mut self, address: &str) -> Result<Client> {
        let began = Instant::now();
        while began.elapsed() < READY_TIMEOUT {
            if let Some(status) = self.child.try_wait()? {
                return Err(format!("the server stopped while starting ({status})").into());
            }
            let probe = async {
                let client = Client::connect(address).await.ok()?;
                client.status().await.ok()?.ready.then_some(client)
            };
            if let Ok(Some(client)) = timeout(PROBE_TIMEOUT, probe).await {
                return Ok(client);
            }
            sleep(PROBE_INTERVAL).await;
        }
        Err(format!("the server was not ready in {} s", READY_TIMEOUT.as_secs()).into())
    }

    fn with_log(&self, error: impl std::fmt::Display) -> String {
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        match &lines[lines.len().saturating_sub(MAX_LOG_LINES_SHOWN)..] {
            [] => error.to_string(),
            tail => format!("{error}\nThe server's log ends:\n{}", tail.join("\n")),
        }
    }
}
