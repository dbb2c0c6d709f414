//! The rig of local processes. Each server reaches each PostgreSQL through a proxy of its own.

use std::env;
use std::fs::{self, File};
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;
use hmhybrid_tests::{self as harness, Cut, Message, Proxy, free_address};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::clients::Addresses;
use crate::cluster::Cluster;
use crate::nemesis::{Fault, LEASE, Rig};

const SHOWN_LOG_LINES: usize = 40;

struct Server {
    child: Child,
    command: Command,
    grpc: String,
    door: String,
    proxies: [Proxy; 2],
}

pub struct Processes {
    servers: Vec<Server>,
    cluster: Cluster,
    folder: TempDir,
}

impl Processes {
    pub async fn start() -> Processes {
        let (cluster, folder) = (Cluster::start().await, tempfile::tempdir().unwrap());
        let binary = env::var("HMHYBRID_BINARY").unwrap_or(env!("CARGO_BIN_EXE_hmhybrid").into());
        let mut servers = Vec::new();
        for at in 0..2 {
            let [first, second] = cluster
                .ports
                .map(|port| format!("postgres://app@127.0.0.1:{port}/"));
            let proxies = [Proxy::start(&first).await, Proxy::start(&second).await];
            let url = cluster.url(proxies.each_ref().map(|proxy| proxy.address.clone()));
            let (grpc, door) = (free_address().to_string(), free_address().to_string());
            let mut command = Command::new(&binary);
            command
                .env_clear()
                .args([
                    "serve",
                    "--database-url",
                    &url,
                    "--grpc-listen",
                    &grpc,
                    "--pg-listen",
                    &door,
                ])
                .args(["--lease", &format!("{LEASE:?}"), "--log-slow", "off"])
                .stdin(Stdio::null())
                .stderr(File::create(folder.path().join(format!("{at}.log"))).unwrap())
                .kill_on_drop(true);
            servers.push(Server {
                child: command.spawn().unwrap(),
                command,
                grpc,
                door,
                proxies,
            });
        }
        Processes {
            servers,
            cluster,
            folder,
        }
    }

    async fn lose_reply(&self, leader: usize, random: &mut Rng) {
        let message = [
            Message::APPEND,
            Message::FLUSH_COMMIT,
            Message::FORWARDED_COMMIT,
            Message::RENEWAL,
        ][random.usize(..4)];
        // On a busy machine the lead may pass meanwhile, so the other server gets a trap too.
        let proxies = [leader, 1 - leader]
            .into_iter()
            .flat_map(|at| &self.servers[at].proxies);
        let mut traps = Vec::from_iter(
            proxies
                .clone()
                .map(|proxy| proxy.trap(message, harness::Fault::CutAfter)),
        );
        futures_util::future::select_all(traps.iter_mut().map(|trap| Box::pin(trap.sprung())))
            .await;
        proxies.for_each(Proxy::mend);
    }
}

impl Rig for Processes {
    fn addresses(&self) -> Addresses {
        let door =
            |server: &Server| format!("postgres://app@{}/{}", server.door, self.cluster.database);
        Addresses {
            grpc: [0, 1].map(|at| self.servers[at].grpc.clone()),
            doors: self.servers.iter().map(door).collect(),
            database: self
                .cluster
                .url(self.cluster.ports.map(|port| format!("127.0.0.1:{port}"))),
        }
    }

    fn faults(&self) -> Vec<Fault> {
        let mut faults = [&Fault::COMMON[..], &[Fault::LostReply, Fault::Promotion]].concat();
        match self.cluster.can_fill() {
            true => faults.push(Fault::FullDisk),
            false => eprintln!("SKIPPED: the full disk, since this user may not mount one."),
        }
        faults
    }

    async fn signal(&mut self, server: usize, signal: &str) {
        let child = &mut self.servers[server].child;
        assert!(
            child.try_wait().unwrap().is_none(),
            "a server has exited\n{}",
            self.logs().await
        );
        let kill = format!(
            "kill -{signal} {}",
            self.servers[server].child.id().unwrap()
        );
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .await
                .unwrap()
                .success()
        );
    }

    async fn revive(&mut self, server: usize) -> bool {
        let Server { child, command, .. } = &mut self.servers[server];
        let ended = child.wait().await.unwrap();
        *child = command.spawn().unwrap();
        ended.success()
    }

    async fn cut(&mut self, server: usize, random: &mut Rng) {
        let how = if random.bool() {
            Cut::Silent
        } else {
            Cut::Reset
        };
        self.servers[server]
            .proxies
            .iter()
            .for_each(|proxy| proxy.cut(how));
    }

    async fn mend(&mut self, server: usize) {
        self.servers[server].proxies.iter().for_each(Proxy::mend);
    }

    async fn crash_postgres(&mut self) {
        self.cluster.crash().await;
    }

    async fn special(&mut self, fault: Fault, leader: usize, random: &mut Rng) {
        match fault {
            Fault::LostReply => self.lose_reply(leader, random).await,
            Fault::Promotion => self.cluster.promote(random.bool()).await,
            _ => {
                self.cluster
                    .fill(random.bool(), Duration::from_millis(random.u64(500..1500)))
                    .await
            }
        }
    }

    async fn logs(&self) -> String {
        let tail = |at| {
            let log = fs::read_to_string(self.folder.path().join(format!("{at}.log"))).unwrap();
            let lines = Vec::from_iter(log.lines());
            format!(
                "server {at}:\n{}\n",
                lines[lines.len().saturating_sub(SHOWN_LOG_LINES)..].join("\n")
            )
        };
        (0..2).map(tail).collect()
    }
}

impl Drop for Processes {
    /// A failed check in a client knows nothing of the rig.
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.folder.disable_cleanup(true);
            eprintln!(
                "The servers' logs are kept in {}.",
                self.folder.path().display()
            );
        }
    }
}
