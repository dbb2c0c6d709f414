//! Lets a second server run on a database, by giving it another name there.
//!
//! Everything that a server installs or looks for in PostgreSQL has the product's name in its own:
//! the schema, and so the lease and the journal, the triggers and their setting. This relay turns
//! `hmhybrid` into `hmadvise` in every message on its way to PostgreSQL. So the server behind it
//! can neither see nor touch what belongs to a real one, nor the reverse.
//!
//! The relay logs in itself, so the server never has the password. It asks for none, and is
//! guarded by the folder that holds its socket.

use std::os::unix::net::UnixListener as BlockingListener;
use std::path::Path;
use std::{io, thread};

use hmhybrid_wire::{Config, Connection};
use memchr::memmem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::Result;

/// Of one length, so that no message changes its own.
const NAMES: [(&[u8; 8], &[u8; 8]); 3] = [
    (b"hmhybrid", b"hmadvise"),
    (b"Hmhybrid", b"Hmadvise"),
    (b"HMHYBRID", b"HMADVISE"),
];
const PORT: u16 = 5432;
const PROTOCOL_3: [u8; 4] = [0, 3, 0, 0];
/// AuthenticationOk, and after the settings, ReadyForQuery.
const ADMITTED: &[u8] = b"R\0\0\0\x08\0\0\0\0";
const READY: &[u8] = b"Z\0\0\0\x05I";
/// The relay's own configuration decides these.
const OWN_PARAMETERS: [&str; 3] = ["user", "database", "application_name"];
const MAX_CONNECTIONS: usize = 256;
const MAX_STARTUP_BYTES: u32 = 10_000;
const MAX_MESSAGE_BYTES: usize = 256 << 20;
const CHUNK_BYTES: usize = 64 << 10;

/// Dropping it closes every connection.
pub struct Relay {
    pub url: String,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Relay {
    /// Only this user may be able to enter `folder`.
    pub fn start(config: Config, folder: &Path) -> Result<Relay> {
        let socket = folder.join(format!(".s.PGSQL.{PORT}"));
        let listener = BlockingListener::bind(&socket)
            .map_err(|cause| format!("could not listen on {}: {cause}", socket.display()))?;
        listener.set_nonblocking(true)?;
        // On a thread of its own, or each commit would wait for the load generator.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    Err(cause) = accept(listener, config) => eprintln!("The relay failed: {cause}"),
                    _ = stopped => {}
                }
            })
        })?;
        let bytes = folder.as_os_str().as_encoded_bytes().iter();
        let host: String = bytes.map(|byte| format!("%{byte:02x}")).collect();
        Ok(Relay {
            url: format!("postgres://relay@localhost:{PORT}/relay?sslmode=disable&host={host}"),
            stop: Some(stop),
            thread: Some(thread),
        })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        drop(self.stop.take());
        let _ = self.thread.take().map(thread::JoinHandle::join);
    }
}

async fn accept(listener: BlockingListener, config: Config) -> io::Result<()> {
    let (listener, mut connections) = (UnixListener::from_std(listener)?, JoinSet::new());
    loop {
        let (server, _) = listener.accept().await?;
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            connections.spawn(pass_through(server, config.clone()));
        }
    }
}

async fn pass_through(mut server: UnixStream, config: Config) -> Result<()> {
    let mut postgres = log_in(&mut server, config).await?;
    let (mut requests, mut answers) = (Vec::new(), Vec::new());
    loop {
        requests.reserve(CHUNK_BYTES);
        tokio::select! {
            biased;
            frame = postgres.frame(), if answers.len() < CHUNK_BYTES => {
                answers.extend_from_slice(&frame?);
            }
            // Only once PostgreSQL has no more for now, so that answers leave in one piece.
            () = async {}, if !answers.is_empty() => {
                server.write_all(&answers).await?;
                answers.clear();
            }
            read = server.read_buf(&mut requests) => {
                if read? == 0 {
                    return Ok(());
                }
                let whole = whole_messages(&requests)?;
                rename(&mut requests[..whole]);
                postgres.outgoing().extend_from_slice(&requests[..whole]);
                requests.drain(..whole);
                postgres.send().await?;
            }
        }
    }
}

/// Answers the server's start-up message, once PostgreSQL has admitted us with its settings.
async fn log_in(server: &mut UnixStream, mut config: Config) -> Result<Connection> {
    let length = server.read_u32().await?.clamp(4, MAX_STARTUP_BYTES);
    let mut startup = vec![0; length as usize - 4];
    server.read_exact(&mut startup).await?;
    rename(&mut startup);
    let parameters = startup
        .strip_prefix(&PROTOCOL_3)
        .ok_or("no start-up message")?;
    let mut words = str::from_utf8(parameters)?.split('\0');
    while let (Some(name), Some(value)) = (words.next(), words.next()) {
        if !name.is_empty() && !OWN_PARAMETERS.contains(&name) {
            config = config.with_setting(name, value);
        }
    }
    match Connection::connect_for_relay(&config).await {
        Ok(mut postgres) => {
            let greeting = [ADMITTED, &postgres.take_asides(), READY].concat();
            server.write_all(&greeting).await?;
            Ok(postgres)
        }
        Err(error) => {
            let fields = format!("SFATAL\0C{}\0M{}\0\0", error.code.as_str(), error.message);
            let length = (fields.len() as u32 + 4).to_be_bytes();
            server
                .write_all(&[b"E", &length[..], fields.as_bytes()].concat())
                .await?;
            Err(error.into())
        }
    }
}

/// How many bytes hold whole messages. In half a message, the name could be cut in two.
fn whole_messages(bytes: &[u8]) -> Result<usize> {
    let mut whole = 0;
    while let Some(&[_tag, length @ ..]) = bytes[whole..].first_chunk::<5>() {
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_MESSAGE_BYTES {
            return Err(format!("a message of {length} bytes is too long").into());
        } else if whole + 1 + length > bytes.len() {
            break;
        }
        whole += 1 + length;
    }
    Ok(whole)
}

fn rename(bytes: &mut [u8]) {
    for (name, alias) in NAMES {
        let places: Vec<_> = memmem::find_iter(bytes, name).collect();
        for at in places {
            bytes[at..at + alias.len()].copy_from_slice(alias);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_name_is_changed_however_the_bytes_arrive() {
        let postgres = hmhybrid_scratch::Postgres::shared().await;
        // The one role that has to give a password.
        let config = Config::parse(&postgres.admin_url("")).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let relay = Relay::start(config.clone(), folder.path()).unwrap();
        assert!(!relay.url.contains(config.password().unwrap()));

        let through = Config::parse(&relay.url).unwrap();
        let through = through.with_setting("hmhybrid.writer", "Hmhybrid_keys");
        let mut through = Connection::connect(&through).await.unwrap();
        // Far more than one read takes, with the name across every boundary.
        let long = "hmhybrid.".repeat(200_000);
        let sql = "SELECT current_setting('hmadvise.writer'), 'HMHYBRID', $1::text";
        let found = through.query(sql, &[Some(&long)]).await.unwrap().rows;
        let expected = ["Hmadvise_keys", "HMADVISE", &"hmadvise.".repeat(200_000)];
        assert!(found[0].iter().flatten().eq(expected));
    }
}
