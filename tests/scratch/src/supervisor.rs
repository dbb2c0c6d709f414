//! Talks to supervisor.sh, which is the same in a container and outside one.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

pub(crate) const SCRIPT: &str = include_str!("supervisor.sh");

/// Above the 60 s after which `pg_ctl` gives up and says why.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct Supervisor {
    pub input: Pin<Box<dyn AsyncWrite>>,
    pub output: BufReader<Pin<Box<dyn AsyncRead>>>,
    /// Run after the input is closed; ends when nothing of the cluster is left.
    pub ended: Pin<Box<dyn Future<Output = ()>>>,
}

impl Supervisor {
    pub async fn command(&mut self, line: &str) -> io::Result<()> {
        let outcome = timeout(COMMAND_TIMEOUT, self.exchange(line)).await;
        outcome.map_err(|_| io::Error::other("PostgreSQL's tools did not finish in time"))?
    }

    async fn exchange(&mut self, line: &str) -> io::Result<()> {
        self.input.write_all(format!("{line}\n").as_bytes()).await?;
        self.input.flush().await?;
        let mut printed = Vec::new();
        let mut lines = (&mut self.output).lines();
        loop {
            match lines.next_line().await?.as_deref() {
                Some("=ok") => return Ok(()),
                Some("=failed") => break,
                Some(line) => printed.push(line.to_owned()),
                None => {
                    printed.push("the script that supervises PostgreSQL has ended".to_owned());
                    break;
                }
            }
        }
        Err(io::Error::other(printed.join("\n")))
    }

    pub async fn finish(self) {
        drop(self.input);
        let _ = timeout(COMMAND_TIMEOUT, self.ended).await;
    }
}
