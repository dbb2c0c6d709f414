//! A PostgreSQL primary with a synchronous replica, on disks that can be filled.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use hmhybrid_scratch::{Postgres, free_port};
use hmhybrid_tests::{Direct, eventually};
use hmhybrid_wire::{Config, Connection};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::clients::SCHEMA;

const SETTINGS: [&str; 5] = [
    "max_wal_size = '64MB'",
    "min_wal_size = '32MB'",
    "wal_keep_size = '48MB'",
    "wal_retrieve_retry_interval = '50ms'",
    "synchronous_standby_names = '*'",
];

/// A small file system in memory. It is unmounted when its keeper's input closes.
struct Disk {
    folder: TempDir,
    _keeper: Child,
}

impl Disk {
    /// `None` without the right to mount.
    async fn mount() -> Option<Disk> {
        let folder = tempfile::tempdir().unwrap();
        let script = r#"mount -t tmpfs -o size=400m,mode=1777 disk "$0" && echo && read -r _; umount -l "$0"; rmdir "$0""#;
        let mut shell = Command::new("sh");
        shell
            .args(["-c", script])
            .arg(folder.path())
            .process_group(0);
        let mut keeper = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        keeper.stdout.take().unwrap().read_u8().await.ok()?;
        Some(Disk {
            folder,
            _keeper: keeper,
        })
    }
}

pub struct Cluster {
    /// By place. Each place keeps its port and its disk.
    servers: [Option<Postgres>; 2],
    disks: [Option<Disk>; 2],
    pub ports: [u16; 2],
    primary: usize,
    pub database: String,
}

impl Cluster {
    pub async fn start() -> Cluster {
        let disks = [Disk::mount().await, Disk::mount().await];
        let first = Postgres::start_local(disks[0].as_ref().map(|disk| disk.folder.path()))
            .await
            .unwrap();
        let url = first.create_database(SCHEMA).await.unwrap();
        let admin = Direct::connect(&first.admin_url(&url)).await;
        for setting in SETTINGS {
            admin.run(&format!("ALTER SYSTEM SET {setting}")).await;
        }
        admin.run("SELECT pg_reload_conf()").await;
        let mut cluster = Cluster {
            ports: [first.port(), free_port().unwrap()],
            servers: [Some(first), None],
            disks,
            primary: 0,
            database: url.rsplit('/').next().unwrap().into(),
        };
        cluster.replicate().await;
        cluster
    }

    pub fn url(&self, hosts: [String; 2]) -> String {
        format!(
            "postgres://app@{}/{}?sslmode=disable",
            hosts.join(","),
            self.database
        )
    }

    pub fn can_fill(&self) -> bool {
        self.disks.iter().all(Option::is_some)
    }

    fn folder(&self, place: usize) -> Option<&Path> {
        self.disks[place].as_ref().map(|disk| disk.folder.path())
    }

    fn primary(&self) -> &Postgres {
        self.servers[self.primary].as_ref().unwrap()
    }

    async fn admin(&self, sql: &str) -> hmhybrid_wire::Result<String> {
        let config = Config::parse(&self.primary().admin_url(""))?;
        let rows = Connection::connect(&config)
            .await?
            .query(sql, &[])
            .await?
            .rows;
        Ok(rows.into_iter().flatten().flatten().collect())
    }

    async fn replicate(&mut self) {
        let place = 1 - self.primary;
        self.servers[place] = None;
        let replica = self
            .primary()
            .replicate(self.ports[place], self.folder(place))
            .await;
        self.servers[place] = Some(replica.unwrap());
        self.await_replica().await;
    }

    async fn await_replica(&self) {
        let sql = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync' AND state = 'streaming'";
        eventually("the replica", async || {
            self.admin(sql).await.is_ok_and(|count| count == "1")
        })
        .await;
    }

    pub async fn crash(&self) {
        self.primary().restart().await.unwrap();
        self.await_replica().await;
    }

    /// Unless it `crashes`, the old primary lives on for a while, as one that is only cut off does.
    pub async fn promote(&mut self, crashes: bool) {
        if crashes {
            self.primary().crash().await.unwrap();
        }
        self.primary = 1 - self.primary;
        assert_eq!(self.admin("SELECT pg_promote()").await.unwrap(), "t");
        if !crashes {
            sleep(2 * crate::nemesis::LEASE).await;
        }
        self.replicate().await;
    }

    /// Tables cannot grow for a while. With `wal` nor can the log, which brings PostgreSQL down.
    pub async fn fill(&self, wal: bool, length: Duration) {
        let path = self.folder(self.primary).unwrap().join("filler");
        let (mut filler, block) = (fs::File::create(&path).unwrap(), vec![0; 1 << 20]);
        let full = tokio::task::spawn_blocking(move || {
            loop {
                if let Err(error) = filler.write_all(&block) {
                    break error;
                }
            }
        });
        assert_eq!(full.await.unwrap().kind(), std::io::ErrorKind::StorageFull);
        // Each switch uses up one of the segments that it has in store.
        for _ in (0..8).take_while(|_| wal) {
            let switch = "SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal()";
            if !matches!(timeout(length, self.admin(switch)).await, Ok(Ok(_))) {
                break;
            }
        }
        sleep(length).await;
        fs::remove_file(path).unwrap();
        if wal || self.admin("SELECT").await.is_err() {
            self.crash().await;
        }
    }
}
