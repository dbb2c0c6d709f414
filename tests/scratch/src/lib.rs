//! A throwaway PostgreSQL for tests and demos.
//!
//! It runs in a container if Docker has or can pull the image, and from local binaries otherwise.
//! Either way it is reached on loopback only, stores UTF-8 in the C locale, and keeps fsync on.
//!
//! | variable | effect |
//! |---|---|
//! | `HMHYBRID_POSTGRES` | `local` or `docker` allows that way alone |
//! | `HMHYBRID_PG_BIN` | the folder that holds `initdb` and `pg_ctl`; makes `local` the default |
//! | `HMHYBRID_PG_IMAGE` | another image than the official one |
//!
//! Crash: the cluster belongs to a shell script that removes it when its input closes, so nothing
//! is left behind even if this process is killed or never drops the value.

mod docker;
mod local;
mod owner;
mod supervisor;

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io};

use hmhybrid_wire::{Config, Connection};
use tokio::sync::OnceCell;

use crate::owner::{Order, Owner, Recipe};

/// Below the ports given to outgoing connections, one of which could otherwise take a server's
/// port while it is down.
const PORTS: Range<u16> = 15_000..32_000;
const MAX_PORT_PROBES: usize = 100;

/// A running cluster. Dropping it waits until the cluster is gone.
pub struct Postgres {
    owner: Owner,
    endpoint: Endpoint,
    databases: AtomicU64,
}

impl Postgres {
    /// Starts a cluster of the caller's own.
    pub async fn start() -> io::Result<Postgres> {
        Postgres::brew(Recipe::default()).await
    }

    /// The same from local binaries, which replicas need, with its files in `folder` if given.
    pub async fn start_local(folder: Option<&Path>) -> io::Result<Postgres> {
        Postgres::brew(Recipe {
            local: true,
            folder: folder.map(Path::to_owned),
            replica: None,
        })
        .await
    }

    /// Starts a streaming replica of a local cluster. SQL's `pg_promote` makes it a primary.
    pub async fn replicate(&self, port: u16, folder: Option<&Path>) -> io::Result<Postgres> {
        let replica = Some((self.endpoint.clone(), port));
        Postgres::brew(Recipe {
            local: true,
            folder: folder.map(Path::to_owned),
            replica,
        })
        .await
    }

    pub fn port(&self) -> u16 {
        self.endpoint.port
    }

    async fn brew(recipe: Recipe) -> io::Result<Postgres> {
        let (owner, endpoint) = Owner::spawn(recipe).await?;
        Ok(Postgres {
            owner,
            endpoint,
            databases: AtomicU64::new(0),
        })
    }

    /// One cluster for the whole process, usable from any runtime. Do not crash it.
    ///
    /// # Panics
    /// If it cannot start: no test skips for want of a database.
    pub async fn shared() -> &'static Postgres {
        static SHARED: OnceCell<io::Result<Postgres>> = OnceCell::const_new();
        match SHARED.get_or_init(Postgres::start).await {
            Ok(postgres) => postgres,
            Err(error) => panic!("{error}"),
        }
    }

    /// Makes a database owned by `app`, which is no superuser, and returns its URL.
    ///
    /// `app` runs `setup_sql` there as one transaction. No role but `postgres` needs a password.
    pub async fn create_database(&self, setup_sql: &str) -> io::Result<String> {
        self.create_database_in("C", setup_sql).await
    }

    /// The same, with another default locale.
    pub async fn create_database_in(&self, locale: &str, setup_sql: &str) -> io::Result<String> {
        let name = format!("db{}", self.databases.fetch_add(1, Ordering::Relaxed));
        let create =
            format!("CREATE DATABASE {name} OWNER app TEMPLATE template0 LOCALE '{locale}'");
        run_sql(&self.endpoint.admin_url("postgres"), &create).await?;
        let url = format!("postgres://app@127.0.0.1:{}/{name}", self.endpoint.port);
        run_sql(&url, setup_sql).await?;
        Ok(url)
    }

    /// The superuser's URL for the database of `database_url`.
    pub fn admin_url(&self, database_url: &str) -> String {
        let path = database_url.splitn(4, '/').nth(3);
        self.endpoint.admin_url(path.unwrap_or("postgres"))
    }

    /// Stops at once, without a checkpoint, so that the next start has to recover.
    pub async fn crash(&self) -> io::Result<()> {
        self.owner.order(Order::Crash).await
    }

    /// Starts again with the same port and data, after a crash if it was still running.
    pub async fn restart(&self) -> io::Result<()> {
        self.owner.order(Order::Restart).await
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Postgres(127.0.0.1:{})", self.endpoint.port)
    }
}

/// A loopback port that is free now, for a server that must be told its port.
pub fn free_port() -> io::Result<u16> {
    // Seeded by the system: processes that start together must not draw the same ports.
    let mut random = fastrand::Rng::with_seed(uuid::Uuid::new_v4().as_u64_pair().1);
    (0..MAX_PORT_PROBES)
        .map(|_| random.u16(PORTS))
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .ok_or_else(|| io::Error::other("could not find a free port on 127.0.0.1"))
}

/// How the superuser reaches a cluster.
#[derive(Clone)]
struct Endpoint {
    port: u16,
    password: String,
}

impl Endpoint {
    fn admin_url(&self, database: &str) -> String {
        let Endpoint { port, password } = self;
        format!("postgres://postgres:{password}@127.0.0.1:{port}/{database}")
    }
}

async fn run_sql(url: &str, sql: &str) -> io::Result<()> {
    let run = async {
        let mut connection = Connection::connect(&Config::parse(url)?).await?;
        connection.batch(sql).await
    };
    run.await.map(drop).map_err(io::Error::other)
}
