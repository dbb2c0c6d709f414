//! A loopback relay between the server and PostgreSQL that fails at a chosen message, or as a whole.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::Ipv4Addr,
    sync::{Arc, Mutex},
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{Mutex as AsyncMutex, Notify, oneshot, watch},
    task::JoinSet,
};

use crate::in_time;

/// The running of a statement that contains `sql`, on a connection that has run one that
/// contains `after`.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub sql: &'static str,
    pub after: &'static str,
}

impl Message {
    pub const APPEND: Message = Message::any("INSERT INTO hmhybrid.journal");
    pub const RENEWAL: Message = Message::any("UPDATE hmhybrid.lease SET expires_at");
    pub const FLUSH_COMMIT: Message = Message::commit_after("UPDATE hmhybrid.mark");
    pub const FORWARDED_COMMIT: Message = Message::commit_after("SET LOCAL hmhybrid.writer");

    pub const fn any(sql: &'static str) -> Message {
        Message { sql, after: "" }
    }

    pub const fn commit_after(after: &'static str) -> Message {
        let sql = "COMMIT";
        Message { sql, after }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// PostgreSQL never gets the message.
    CutBefore,
    /// PostgreSQL runs it, and the reply is lost.
    CutAfter,
    /// It is held back until the [`Trap`] is dropped.
    Delay,
    /// PostgreSQL runs it, and the reply is held back until the [`Trap`] is dropped.
    DelayReply,
    /// The server loses the connection now, and PostgreSQL gets the message once the trap is dropped.
    CutThenDeliver,
}

/// A fault that happens once.
pub struct Trap {
    sprung: oneshot::Receiver<()>,
    _holding: oneshot::Sender<()>,
}

impl Trap {
    pub async fn sprung(&mut self) {
        let sprung = in_time("the trapped message", &mut self.sprung).await;
        sprung.expect("the proxy is running");
    }
}

struct Armed {
    message: Message,
    fault: Fault,
    sprung: oneshot::Sender<()>,
    released: oneshot::Receiver<()>,
}

type Traps = Arc<Mutex<Vec<Armed>>>;

/// What becomes of every connection, old and new, while the link is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// It is closed.
    Reset,
    /// Nothing moves, and all that was sent arrives once the link is back.
    Silent,
}

type State = watch::Receiver<Option<Cut>>;

async fn until(state: &State, wanted: Option<Cut>) {
    drop(state.clone().wait_for(|now| *now == wanted).await);
}

pub struct Proxy {
    pub url: String,
    pub address: String,
    state: watch::Sender<Option<Cut>>,
    traps: Traps,
    _task: JoinSet<()>,
}

impl Proxy {
    /// Relays to the scratch database at `url`.
    pub async fn start(url: &str) -> Proxy {
        let (_, rest) = url.split_once('@').expect("a user");
        let target = rest.split('/').next().expect("a host").to_owned();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let listener = listener.expect("a port");
        let address = listener.local_addr().expect("bound").to_string();
        let url = format!("{}?sslmode=disable", url.replace(&target, &address));
        let traps = Traps::default();
        let (mut task, shared) = (JoinSet::new(), traps.clone());
        let (state, watched) = watch::channel(None);
        task.spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((server, _)) = listener.accept().await {
                while relays.try_join_next().is_some() {}
                relays.spawn(relay(
                    server,
                    target.clone(),
                    shared.clone(),
                    watched.clone(),
                ));
            }
        });
        Proxy {
            url,
            address,
            state,
            traps,
            _task: task,
        }
    }

    pub fn cut(&self, how: Cut) {
        self.state.send_replace(Some(how));
    }

    /// Ends a cut, and disarms the traps that have not sprung.
    pub fn mend(&self) {
        self.traps.lock().expect("not poisoned").clear();
        self.state.send_replace(None);
    }

    /// Makes the next `message` meet `fault`.
    pub fn trap(&self, message: Message, fault: Fault) -> Trap {
        let ((spring, sprung), (holding, released)) = (oneshot::channel(), oneshot::channel());
        self.traps.lock().expect("not poisoned").push(Armed {
            message,
            fault,
            sprung: spring,
            released,
        });
        Trap {
            sprung,
            _holding: holding,
        }
    }
}

/// One message of the protocol, whole. Only the first on a connection lacks a tag.
async fn read_message(from: &mut (impl AsyncRead + Unpin), tag: bool) -> io::Result<Vec<u8>> {
    let header = usize::from(tag) + 4;
    let mut message = vec![0; header];
    from.read_exact(&mut message).await?;
    let length = u32::from_be_bytes(*message.last_chunk().expect("four bytes"));
    message.resize(usize::from(tag) + length as usize, 0);
    from.read_exact(&mut message[header..]).await?;
    Ok(message)
}

/// What one connection has prepared and run.
#[derive(Default)]
struct History {
    prepared: HashMap<String, String>,
    run: HashSet<String>,
}

impl History {
    /// Notes a message, and returns the trap that it springs.
    fn note(&mut self, message: &[u8], traps: &Traps) -> Option<Armed> {
        let mut strings = message[5..].split(|&byte| byte == 0);
        let mut next = || Some(String::from_utf8_lossy(strings.next()?).into_owned());
        let sql = match (message[0], next()?) {
            (b'Q', sql) => sql,
            (b'B', _portal) => self.prepared.get(&next()?)?.clone(),
            (b'P', name) => {
                self.prepared.insert(name, next()?);
                return None;
            }
            _ => return None,
        };
        self.run.insert(sql.clone());
        let mut traps = traps.lock().expect("not poisoned");
        let at = traps.iter().position(|Armed { message, .. }| {
            sql.contains(message.sql) && self.run.iter().any(|run| run.contains(message.after))
        })?;
        Some(traps.remove(at))
    }
}

/// The way back to the server. While it is taken away, replies are swallowed.
struct Replies {
    to: AsyncMutex<Option<OwnedWriteHalf>>,
    swallowed_ready: Notify,
    state: State,
}

async fn relay(server: TcpStream, target: String, traps: Traps, state: State) -> io::Result<()> {
    let postgres = TcpStream::connect(target).await?;
    server.set_nodelay(true)?;
    postgres.set_nodelay(true)?;
    let (from_server, to_server) = server.into_split();
    let (from_postgres, to_postgres) = postgres.into_split();
    let replies = Replies {
        to: AsyncMutex::new(Some(to_server)),
        swallowed_ready: Notify::new(),
        state: state.clone(),
    };
    tokio::select! {
        biased;
        () = until(&state, Some(Cut::Reset)) => Ok(()),
        ended = pass_requests(from_server, to_postgres, &replies, &traps) => ended,
        ended = pass_replies(from_postgres, &replies) => ended,
    }
}

async fn pass_replies(from: OwnedReadHalf, replies: &Replies) -> io::Result<()> {
    let mut from = BufReader::new(from);
    loop {
        let message = read_message(&mut from, true).await;
        until(&replies.state, None).await;
        let message = message?;
        match &mut *replies.to.lock().await {
            Some(to) => to.write_all(&message).await?,
            None if message[0] == b'Z' => replies.swallowed_ready.notify_one(),
            None => {}
        }
    }
}

async fn pass_requests(
    from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    replies: &Replies,
    traps: &Traps,
) -> io::Result<()> {
    let (mut from, mut history) = (BufReader::new(from), History::default());
    to.write_all(&read_message(&mut from, false).await?).await?;
    loop {
        let request = read_message(&mut from, true).await;
        until(&replies.state, None).await;
        let mut request = request?;
        let Some(armed) = history.note(&request, traps) else {
            to.write_all(&request).await?;
            continue;
        };
        // A statement ends with its simple query, or with the next Sync.
        let mut tag = request[0];
        while !matches!(tag, b'Q' | b'S') {
            let more = read_message(&mut from, true).await?;
            tag = more[0];
            request.extend(more);
        }
        match armed.fault {
            Fault::CutBefore => {}
            Fault::CutAfter => {
                let _still_open = replies.to.lock().await.take();
                to.write_all(&request).await?;
                replies.swallowed_ready.notified().await;
            }
            Fault::DelayReply => {
                let _held = replies.to.lock().await;
                to.write_all(&request).await?;
                let _ = armed.sprung.send(());
                let _ = armed.released.await;
                continue;
            }
            Fault::Delay | Fault::CutThenDeliver => {
                let cut = armed.fault == Fault::CutThenDeliver;
                drop(replies.to.lock().await.take_if(|_| cut));
                let _ = armed.sprung.send(());
                let _ = armed.released.await;
                to.write_all(&request).await?;
                if cut {
                    replies.swallowed_ready.notified().await;
                    return Ok(());
                }
                continue;
            }
        }
        let _ = armed.sprung.send(());
        return Ok(());
    }
}
