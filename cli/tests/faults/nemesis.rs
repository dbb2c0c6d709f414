//! Chooses the faults, and waits for the service to come back after each.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use hmhybrid_client::{Client, proto::StatusResponse};
use hmhybrid_tests::{DEADLINE, Direct, eventually, in_time, patterns};
use hmhybrid_wire::Config;
use tokio::time::{sleep, timeout};

use crate::clients::{Addresses, PATTERNS, connect};
use crate::history::History;

pub const LEASE: Duration = Duration::from_secs(1);
/// A frozen server answers nothing.
const STATUS_PATIENCE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    KillBoth,
    Handover,
    Freeze,
    CutLink,
    CrashPostgres,
    RefusedFlush,
    OutsideAlter,
    // Not every rig has these.
    LostReply,
    Promotion,
    FullDisk,
}

impl Fault {
    pub const COMMON: [Fault; 8] = [
        Fault::Kill,
        Fault::KillBoth,
        Fault::Handover,
        Fault::Freeze,
        Fault::CutLink,
        Fault::CrashPostgres,
        Fault::RefusedFlush,
        Fault::OutsideAlter,
    ];
}

/// Two servers, numbered 0 and 1, and their PostgreSQL.
pub trait Rig {
    fn addresses(&self) -> Addresses;
    fn faults(&self) -> Vec<Fault>;
    async fn signal(&mut self, server: usize, signal: &str);
    /// Waits for its end, returns whether that was a clean one, and starts it again.
    async fn revive(&mut self, server: usize) -> bool;
    async fn cut(&mut self, server: usize, random: &mut Rng);
    async fn mend(&mut self, server: usize);
    async fn crash_postgres(&mut self);
    /// One of the faults beyond [`Fault::COMMON`].
    async fn special(&mut self, fault: Fault, leader: usize, random: &mut Rng);
    /// The ends of the servers' logs.
    async fn logs(&self) -> String;
}

struct Nemesis<'a, R> {
    rig: &'a mut R,
    history: &'a History,
    servers: Vec<Client>,
    hosts: Vec<Config>,
    random: Rng,
    /// From each signal to a ready successor.
    takeovers: BTreeMap<Fault, Vec<Duration>>,
}

pub async fn run(mut rig: impl Rig, seed: u64, count: Option<u64>) {
    let addresses = rig.addresses();
    let history = History::new(&addresses);
    let mut servers = Vec::new();
    for address in &addresses.grpc {
        eventually("a server to listen", async || {
            Client::connect(address)
                .await
                .map(|client| servers.push(client))
                .is_ok()
        })
        .await;
    }
    let both = Client::connect(&addresses.grpc.join(",")).await.unwrap();
    both.register(patterns(&PATTERNS), false).await.unwrap();

    let (kinds, mut random) = (rig.faults(), Rng::with_seed(seed));
    let mut faults = Vec::new();
    let count = count.map_or(kinds.len(), |count| count as usize);
    while faults.len() < count {
        let start = faults.len();
        faults.extend(&kinds);
        random.shuffle(&mut faults[start..]);
    }
    faults.truncate(count);
    let hosts = Config::parse_all(&addresses.database).unwrap();
    let mut nemesis = Nemesis {
        rig: &mut rig,
        history: &history,
        servers,
        hosts,
        random,
        takeovers: BTreeMap::new(),
    };
    tokio::join!(history.make(&addresses, seed), async {
        for (at, &fault) in faults.iter().enumerate() {
            if timeout(2 * DEADLINE, nemesis.strike(fault)).await.is_err() {
                let (writers, logs) = (history.latest(), nemesis.rig.logs().await);
                panic!("seed {seed}: no recovery from fault {at}, {fault:?}\n{writers}\n{logs}");
            } else if (at + 1) % 50 == 0 {
                println!("seed {seed}: {} of {count}", at + 1);
            }
        }
        history.enough.set(true);
    });

    eventually("the last flush", async || both.flush().await.is_ok()).await;
    let primary = in_time("PostgreSQL", connect(&nemesis.hosts))
        .await
        .unwrap();
    let summary = history.check(&Direct::from(primary)).await;
    println!("seed {seed}: {count} faults; {summary}");
    for (fault, times) in &mut nemesis.takeovers {
        times.sort();
        let (median, longest) = (times[times.len() / 2], times[times.len() - 1]);
        println!(
            "  takeover after {fault:?}: median {median:.2?}, longest {longest:.2?}, of {}",
            times.len()
        );
    }
}

impl<R: Rig> Nemesis<'_, R> {
    async fn status(&self, server: usize) -> StatusResponse {
        let status = timeout(STATUS_PATIENCE, self.servers[server].status()).await;
        status.ok().and_then(Result::ok).unwrap_or_default()
    }

    /// Waits for one server to lead and the other to stand by, with every client served.
    async fn settle(&self) -> usize {
        loop {
            self.history.progress().await;
            let states = [self.status(0).await, self.status(1).await];
            if let Some(leader) =
                (0..2).find(|&at| states[at].ready && states[1 - at].state == "standby")
            {
                return leader;
            }
        }
    }

    async fn await_successor(&mut self, fault: Fault, leader: usize, began: Instant) {
        while !self.status(1 - leader).await.ready {
            sleep(Duration::from_millis(20)).await;
        }
        self.takeovers
            .entry(fault)
            .or_default()
            .push(began.elapsed());
    }

    /// Runs DDL beside the servers.
    async fn alter(&self, change: &str) {
        let sql = format!("ALTER TABLE {change}");
        loop {
            let mut connection = connect(&self.hosts).await.expect("PostgreSQL is up");
            match connection.batch(&sql).await {
                Ok(_) => return,
                Err(error) => assert_eq!(error.code.as_str(), "40P01", "{sql}: {error}"),
            }
        }
    }

    /// Adds a constraint that every write breaks, if one is pending at this moment.
    async fn constrain_pending_write(&self) -> bool {
        let mut outside = connect(&self.hosts).await.expect("PostgreSQL is up");
        let constrain =
            "BEGIN; ALTER TABLE entry ADD CONSTRAINT never CHECK (amount < 0) NOT VALID";
        if outside.batch(constrain).await.is_err() {
            return false;
        }
        sleep(Duration::from_millis(100)).await;
        // A flush that waits for this lock has a write for the table in hand.
        let waiting = "SELECT FROM pg_locks JOIN pg_stat_activity USING (pid)
                       WHERE relation = 'entry'::regclass AND NOT granted
                         AND application_name = 'hmhybrid' AND mode = 'RowExclusiveLock'";
        let is_pending = !outside.query(waiting, &[]).await.unwrap().rows.is_empty();
        is_pending && outside.batch("COMMIT").await.is_ok()
    }

    async fn strike(&mut self, fault: Fault) {
        let leader = self.settle().await;
        sleep(Duration::from_millis(self.random.u64(..100))).await;
        let began = Instant::now();
        match fault {
            Fault::Kill | Fault::Handover => {
                self.rig
                    .signal(leader, if fault == Fault::Kill { "KILL" } else { "TERM" })
                    .await;
                self.await_successor(fault, leader, began).await;
                let clean = self.rig.revive(leader).await;
                assert_eq!(clean, fault == Fault::Handover, "{}", self.rig.logs().await);
            }
            Fault::KillBoth => {
                for server in [leader, 1 - leader] {
                    self.rig.signal(server, "KILL").await;
                }
                for server in 0..2 {
                    self.rig.revive(server).await;
                }
            }
            Fault::Freeze => {
                self.rig.signal(leader, "STOP").await;
                self.await_successor(fault, leader, began).await;
                // So that what it remembers is out of date when it wakes.
                sleep(Duration::from_millis(400)).await;
                self.rig.signal(leader, "CONT").await;
            }
            Fault::CutLink => {
                self.rig.cut(leader, &mut self.random).await;
                sleep(LEASE.mul_f64(2.0 * self.random.f64())).await;
                self.rig.mend(leader).await;
            }
            Fault::CrashPostgres => self.rig.crash_postgres().await,
            Fault::RefusedFlush => {
                while !self.constrain_pending_write().await {
                    self.history.progress().await;
                }
                while self
                    .status(0)
                    .await
                    .refused
                    .or(self.status(1).await.refused)
                    .is_none()
                {
                    sleep(Duration::from_millis(20)).await;
                }
                sleep(Duration::from_millis(self.random.u64(..500))).await;
                self.alter("entry DROP CONSTRAINT never").await;
            }
            Fault::OutsideAlter => {
                let (change, back) = [
                    ("entry ADD extra int DEFAULT 1", "entry DROP extra"),
                    (
                        "account RENAME balance TO funds",
                        "account RENAME funds TO balance",
                    ),
                    (
                        "account ALTER moves TYPE bigint",
                        "account ALTER moves TYPE int",
                    ),
                    ("entry RENAME TO entry_away", "entry_away RENAME TO entry"),
                ][self.random.usize(..4)];
                self.alter(change).await;
                sleep(Duration::from_millis(self.random.u64(..500))).await;
                self.alter(back).await;
            }
            _ => self.rig.special(fault, leader, &mut self.random).await,
        }
        self.settle().await;
    }
}
