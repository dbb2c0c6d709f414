//! A child process with a folder of its own. Both go when this process does, however it ends.

use std::fmt::Display;
use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::Result;

const READY_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(90);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const PROBE_INTERVAL: Duration = Duration::from_millis(50);
const MAX_LOG_LINES_SHOWN: usize = 20;

pub struct Process {
    /// Kills the child if we die without dropping it. Drops first, so it kills nothing else.
    watchdog: Child,
    child: Child,
    folder: TempDir,
}

impl Process {
    pub fn spawn(command: &mut Command, folder: TempDir) -> Result<Process> {
        let log = fs::File::create(folder.path().join("log"))?;
        let program = command.as_std().get_program().to_owned();
        let child = command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .kill_on_drop(true)
            .spawn()
            .map_err(|cause| format!("could not run {}: {cause}", program.display()))?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", r#"read -r _; kill -KILL "$0"; rm -r "$1""#])
            .arg(id(&child)?)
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

    /// Probes until there is an answer.
    pub async fn ready<T>(&mut self, probe: impl AsyncFn() -> Option<T>) -> Result<T> {
        let began = Instant::now();
        while began.elapsed() < READY_TIMEOUT {
            if let Some(status) = self.child.try_wait()? {
                let error = format!("the server stopped while starting ({status})");
                return Err(self.with_log(error).into());
            }
            if let Ok(Some(answer)) = timeout(PROBE_TIMEOUT, probe()).await {
                return Ok(answer);
            }
            sleep(PROBE_INTERVAL).await;
        }
        let error = format!("the server was not ready in {} s", READY_TIMEOUT.as_secs());
        Err(self.with_log(error).into())
    }

    /// The most memory that it has held since it started. Only Linux tells.
    pub fn peak_resident_bytes(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()?)).ok()?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(peak.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
    }

    pub async fn kill(&mut self) -> Result<()> {
        self.watchdog.kill().await?;
        Ok(self.child.kill().await?)
    }

    /// Asks it to end, and waits.
    pub async fn stop(&mut self) -> Result<()> {
        let terminate = ["-c", r#"kill -TERM "$0""#, &id(&self.child)?];
        Command::new("/bin/sh").args(terminate).status().await?;
        let ended = timeout(STOP_TIMEOUT, self.child.wait()).await;
        self.watchdog.kill().await?;
        ended.map_err(|_| "the server did not stop")??;
        Ok(())
    }

    /// The error, followed by the last that the process printed.
    pub fn with_log(&self, error: impl Display) -> String {
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        match &lines[lines.len().saturating_sub(MAX_LOG_LINES_SHOWN)..] {
            [] => error.to_string(),
            tail => format!("{error}\nThe server's log ends:\n{}", tail.join("\n")),
        }
    }
}

fn id(child: &Child) -> Result<String> {
    Ok(child.id().ok_or("the server has ended")?.to_string())
}
