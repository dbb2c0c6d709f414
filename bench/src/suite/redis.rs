//! Redis as a rival for `read` and `update`, as durable as PostgreSQL: `appendfsync always`.
//!
//! A row is one string of six 64-bit integers, so that a read and an update are one command each.
//! A batch is a bare pipeline, which spares Redis the cost of MULTI.

use std::io::Write;
use std::ops::Range;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use super::drive::Work;
use super::keyed::{Change, Requests, first_row};
use crate::Result;
use crate::process::Process;

const PROGRAM: &str = "redis-server";
const LOAD_BATCH: i64 = 10_000;
const READ_BYTES: usize = 16 << 10;
const CELL_BYTES: usize = size_of::<i64>();

pub async fn check_installed() -> Result<()> {
    match Command::new(PROGRAM).arg("--version").output().await {
        Ok(_) => Ok(()),
        Err(cause) => Err(format!(
            "could not run {PROGRAM}: {cause}\n\
             Install Redis, with `apt-get install redis-server` or `brew install redis`."
        )
        .into()),
    }
}

pub struct Redis {
    _process: Process,
    port: u16,
    rows: i64,
}

impl Redis {
    /// Starts on loopback, and loads the rows.
    pub async fn start(rows: u64) -> Result<Redis> {
        // Where the throwaway PostgreSQL is: /tmp is often in memory, where fsync costs nothing.
        let parent = std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into());
        let folder = tempfile::tempdir_in(parent).or_else(|_| tempfile::tempdir())?;
        let port = hmhybrid_scratch::free_port()?;
        let mut command = Command::new(PROGRAM);
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args(["--appendonly", "yes", "--appendfsync", "always"])
            .args(["--save", "", "--auto-aof-rewrite-percentage", "0", "--dir"])
            .arg(folder.path());
        let mut process = Process::spawn(&mut command, folder)?;
        let probe = async || {
            let mut link = Link::connect(port).await.ok()?;
            link.queue(&[b"PING"]);
            link.exchange(|_| Ok(())).await.ok().map(|()| link)
        };
        let (mut link, rows) = (process.ready(probe).await?, rows as i64);
        for keys in batches(rows) {
            for key in keys {
                let row = first_row(key).map(i64::to_be_bytes);
                link.queue(&[b"SET", &key.to_be_bytes(), row.as_flattened()]);
            }
            link.exchange(|_| Ok(())).await?;
        }
        Ok(Redis {
            _process: process,
            port,
            rows,
        })
    }

    pub fn work(&self, requests: Requests) -> Commands {
        let port = self.port;
        Commands { port, requests }
    }

    /// The sum of `a - id`.
    pub async fn added(&self) -> Result<i64> {
        let (mut link, mut sum) = (Link::connect(self.port).await?, 0);
        for keys in batches(self.rows) {
            keys.for_each(|key| link.queue(&[b"GET", &key.to_be_bytes()]));
            let add = |row: &[u8]| {
                sum += cell(row, 1)? - cell(row, 0)?;
                Ok(())
            };
            link.exchange(add).await?;
        }
        Ok(sum)
    }
}

fn batches(rows: i64) -> impl Iterator<Item = Range<i64>> {
    let starts = (0..rows).step_by(LOAD_BATCH as usize);
    starts.map(move |start| start..rows.min(start + LOAD_BATCH))
}

fn cell(row: &[u8], column: usize) -> Result<i64> {
    let bytes = row.as_chunks::<CELL_BYTES>().0.get(column);
    Ok(i64::from_be_bytes(*bytes.ok_or("a row is missing")?))
}

pub struct Commands {
    port: u16,
    requests: Requests,
}

impl Work for Commands {
    type Link = Link;

    async fn connect(&self) -> Result<Link> {
        Link::connect(self.port).await
    }

    async fn request(&self, link: &mut Link, _: usize) -> Result<()> {
        let keys = self.requests.keys();
        if !self.requests.writes {
            for key in &keys {
                link.queue(&[b"GET", &key.to_be_bytes()]);
            }
            let mut keys = keys.into_iter();
            let check = |row: &[u8]| match Some(cell(row, 0)?) == keys.next() {
                true => Ok(()),
                false => Err("a key gave the wrong row".into()),
            };
            return link.exchange(check).await;
        }
        for key in keys {
            let Change { increment, value } = self.requests.change();
            let (increment, value) = (increment.to_string(), value.to_string());
            let (key, add, set) = (key.to_be_bytes(), increment.as_bytes(), value.as_bytes());
            link.queue(&[
                b"BITFIELD",
                &key,
                b"INCRBY",
                b"i64",
                b"#1",
                add,
                b"SET",
                b"i64",
                b"#2",
                set,
            ]);
        }
        link.exchange(|_| Ok(())).await
    }
}

/// Just enough of RESP.
pub struct Link {
    stream: TcpStream,
    outgoing: Vec<u8>,
    queued: usize,
    incoming: Vec<u8>,
}

impl Link {
    async fn connect(port: u16) -> Result<Link> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Link {
            stream,
            outgoing: Vec::new(),
            queued: 0,
            incoming: Vec::new(),
        })
    }

    fn queue(&mut self, words: &[&[u8]]) {
        self.header(b'*', words.len());
        for word in words {
            self.header(b'$', word.len());
            self.outgoing.extend_from_slice(word);
            self.outgoing.extend_from_slice(b"\r\n");
        }
        self.queued += 1;
    }

    fn header(&mut self, kind: u8, count: usize) {
        match count {
            0..10 => self
                .outgoing
                .extend([kind, b'0' + count as u8, b'\r', b'\n']),
            _ => write!(self.outgoing, "{}{count}\r\n", kind as char).expect("it is in memory"),
        }
    }

    /// Sends what is queued, and passes each string among the replies to `take`.
    async fn exchange(&mut self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.stream.write_all(&self.outgoing).await?;
        self.outgoing.clear();
        self.incoming.clear();
        let (mut awaited, mut at) = (std::mem::take(&mut self.queued), 0);
        while awaited > 0 {
            let Some((part, length)) = parse(&self.incoming[at..])? else {
                self.incoming.reserve(READ_BYTES);
                if self.stream.read_buf(&mut self.incoming).await? == 0 {
                    return Err("Redis closed the connection".into());
                }
                continue;
            };
            match part {
                Part::Array(elements) => awaited += elements,
                Part::String(bytes) => take(bytes)?,
                Part::Other => {}
            }
            (awaited, at) = (awaited - 1, at + length);
        }
        Ok(())
    }
}

enum Part<'a> {
    Array(usize),
    String(&'a [u8]),
    Other,
}

/// The first part of a reply and its length, if all of it has come.
fn parse(bytes: &[u8]) -> Result<Option<(Part<'_>, usize)>> {
    let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
        return Ok(None);
    };
    let (line, next) = (str::from_utf8(bytes[..end].trim_ascii_end())?, end + 1);
    Ok(match line.split_at_checked(1) {
        Some(("+" | ":", _)) => Some((Part::Other, next)),
        Some(("*", count)) => Some((Part::Array(count.parse()?), next)),
        Some(("$", "-1")) => Some((Part::String(&[]), next)),
        Some(("$", length)) => {
            let end = next + length.parse::<usize>()?;
            (bytes.len() >= end + 2).then(|| (Part::String(&bytes[next..end]), end + 2))
        }
        _ => return Err(format!("Redis answered: {line}").into()),
    })
}
