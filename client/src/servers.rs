//! A group's servers, and which of them leads.
//!
//! Invariant: a request is sent again only if it cannot have taken effect, or has an idempotency
//! key. With several addresses, each is asked for its state all the time, so a leader that has
//! frozen is left as soon as its successor is ready.

use std::array;
use std::sync::{Arc, OnceLock};

use tokio::sync::{OnceCell, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::error::{CANNOT_CONNECT, CONNECTION_FAILURE, Effect, NOT_READY, OUTCOME_UNKNOWN};
use crate::lane::Lane;
use crate::limits::{
    CONNECT_TIMEOUT, MAX_SERVERS, MAX_STREAMS, PROBE_INTERVAL, PROBE_TIMEOUT, RETRY_PAUSE,
};
use crate::link::{DEPOSED, Link};
use crate::{Archive, Error, Options, Result, proto};

pub(crate) struct Server {
    pub link: Link,
    pub archive: Archive,
    keeps_keys: OnceCell<()>,
    lanes: [Arc<Lane>; MAX_STREAMS],
}

impl Server {
    /// A release from before groups would ignore a key, and apply each repeat.
    pub async fn check_keeps_keys(&self) -> Result<()> {
        let check = async || match self.link.while_leading(probe(&self.link)).await {
            None => Err(Error::lost(&self.link.address, DEPOSED, Effect::Nothing)),
            Some(Ok(status)) if status.group.is_empty() => {
                let error = Error::new("0A000", "the server does not know idempotency keys");
                Err(error.with_hint("Upgrade it."))
            }
            Some(status) => status.map(drop),
        };
        self.keeps_keys.get_or_try_init(check).await.map(drop)
    }

    /// The first lane with less than `limit` in flight, or else the least busy.
    pub fn lane_under(&self, limit: usize) -> &Arc<Lane> {
        let lanes = || self.lanes.iter();
        lanes()
            .find(|lane| lane.in_flight() < limit)
            .or_else(|| lanes().min_by_key(|lane| lane.in_flight()))
            .expect("there is at least one lane")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.lanes.iter().for_each(|lane| lane.close());
    }
}

/// The server that calls go to.
#[derive(Clone, Copy, Default)]
struct Choice {
    at: usize,
    /// Set while it says that it is ready.
    epoch: Option<u64>,
    answers: bool,
    /// Some server has been ready.
    has_led: bool,
}

impl Choice {
    /// Takes in what server `at` has said, if anything. Returns whether the choice has moved.
    fn weigh(&mut self, at: usize, status: Option<&proto::StatusResponse>) -> bool {
        let epoch = status
            .filter(|status| status.ready)
            .map(|status| status.epoch);
        let moves = at != self.at && (epoch, status.is_some()) > (self.epoch, self.answers)
            // One that is merely slow keeps its calls until a successor is ready.
            && (epoch.is_some() || !self.has_led);
        if moves || at == self.at {
            (self.at, self.epoch, self.answers) = (at, epoch, status.is_some());
            self.has_led |= epoch.is_some();
        }
        moves
    }
}

pub(crate) struct Servers {
    all: Vec<Server>,
    choice: watch::Sender<Choice>,
    options: Options,
    _probes: JoinSet<()>,
}

impl Servers {
    pub async fn connect(addresses: &str, options: Options) -> Result<Servers> {
        let addresses = Vec::from_iter(addresses.split(','));
        if addresses.len() > MAX_SERVERS {
            let message = format!("a client takes at most {MAX_SERVERS} addresses");
            return Err(Error::new(CANNOT_CONNECT, message));
        }
        let mut links = Vec::new();
        for address in &addresses {
            links.push(Link::open(address, &options, addresses.len() == 1).await?);
        }
        let (choice, mut probes) = (watch::Sender::new(Choice::default()), JoinSet::new());
        if links.len() > 1 {
            let group = Arc::new(Group::default());
            choice.send_replace(first_choice(&links, &group).await?);
            for at in 0..links.len() {
                probes.spawn(probe_forever(
                    links.clone(),
                    at,
                    group.clone(),
                    choice.clone(),
                ));
            }
        }
        let server = |link: Link| Server {
            archive: Archive::new(&link),
            keeps_keys: OnceCell::new(),
            lanes: array::from_fn(|_| Lane::new(link.clone())),
            link,
        };
        let all = links.into_iter().map(server).collect();
        Ok(Servers {
            all,
            choice,
            options,
            _probes: probes,
        })
    }

    pub fn is_single(&self) -> bool {
        self.all.len() == 1
    }

    pub fn leader(&self) -> &Server {
        &self.all[if self.is_single() {
            0
        } else {
            self.choice.borrow().at
        }]
    }

    /// Sends a request until a server takes it. One that is `repeatable` is sent again even if it
    /// may have arrived, and even to a lone server.
    pub async fn persist<'a, T, F>(
        &'a self,
        repeatable: bool,
        send: impl Fn(&'a Server) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (began, mut doubt) = (Instant::now(), None);
        loop {
            let mut moved = self.choice.subscribe();
            let error = match send(self.leader()).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let again = match error.sqlstate() {
                OUTCOME_UNKNOWN => {
                    doubt = Some(error.clone());
                    repeatable
                }
                CANNOT_CONNECT | CONNECTION_FAILURE | NOT_READY => repeatable || !self.is_single(),
                // It was not let in, which says nothing of an earlier try.
                code if code.starts_with("28") => false,
                _ => return Err(error),
            };
            if again && began.elapsed() < self.options.failover_wait {
                let _ = timeout(RETRY_PAUSE, moved.changed()).await;
            }
            // Checked after the pause: a key that has been forgotten must not be sent.
            if !again || began.elapsed() >= self.options.failover_wait {
                return Err(doubt.unwrap_or(error));
            }
        }
    }
}

async fn probe(link: &Link) -> Result<proto::StatusResponse> {
    let request = proto::StatusRequest { brief: true };
    match timeout(CONNECT_TIMEOUT, link.rpc().status(request)).await {
        Ok(response) => link.unpack(response, Effect::Nothing),
        Err(late) => Err(Error::cannot_connect(&link.address, &late)),
    }
}

/// That of the first server to name one.
#[derive(Default)]
struct Group(OnceLock<String>);

impl Group {
    fn admits(&self, status: &proto::StatusResponse) -> bool {
        status.group.is_empty() || *self.0.get_or_init(|| status.group.clone()) == status.group
    }
}

/// The leader; or if none is ready, any server that answers.
async fn first_choice(links: &[Link], group: &Group) -> Result<Choice> {
    let ask = |(at, link): (usize, Link)| async move { (at, probe(&link).await) };
    let mut answers = JoinSet::from_iter(links.iter().cloned().enumerate().map(ask));
    let (mut choice, mut failure) = (Choice::default(), None);
    let mut patience = CONNECT_TIMEOUT * 2;
    while let Ok(Some(Ok((at, answer)))) = timeout(patience, answers.join_next()).await {
        match answer {
            Ok(status) if !group.admits(&status) => {
                return Err(Error::new(
                    CANNOT_CONNECT,
                    "the addresses are of servers in different groups",
                )
                .with_hint("Make one client for each group."));
            }
            Ok(status) => {
                choice.weigh(at, Some(&status));
                patience = PROBE_INTERVAL;
            }
            // A server's own word says more than a refused connection.
            Err(error) if error.sqlstate() != CANNOT_CONNECT => failure = Some(error),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    match failure.filter(|_| !choice.answers) {
        Some(error) => Err(error),
        None => Ok(choice),
    }
}

async fn probe_forever(
    links: Vec<Link>,
    at: usize,
    group: Arc<Group>,
    choice: watch::Sender<Choice>,
) {
    loop {
        sleep(PROBE_INTERVAL).await;
        let status = timeout(PROBE_TIMEOUT, probe(&links[at])).await;
        let status = status
            .ok()
            .and_then(Result::ok)
            .filter(|status| group.admits(status));
        choice.send_if_modified(|choice| {
            let moves = choice.weigh(at, status.as_ref());
            for (other, link) in links.iter().enumerate().filter(|_| moves) {
                link.deposed.send_replace(other != at);
            }
            moves
        });
    }
}
