//! The thread that owns a cluster. It has its own runtime, since a shared cluster outlives the
//! runtime of the test that started it.

use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::{env, io};

use tokio::sync::{mpsc, oneshot};

use crate::supervisor::Supervisor;
use crate::{Endpoint, docker, free_port, local, run_sql};

/// Another process can take a port between our finding it free and PostgreSQL's binding it.
const MAX_START_ATTEMPTS: usize = 3;
const MAX_QUEUED_ORDERS: usize = 1;

pub(crate) enum Order {
    Crash,
    Restart,
}

#[derive(Default)]
pub(crate) struct Recipe {
    /// Docker will not do.
    pub local: bool,
    pub folder: Option<PathBuf>,
    /// The primary to copy, and the port to listen on.
    pub replica: Option<(Endpoint, u16)>,
}

type Request = (Order, oneshot::Sender<io::Result<()>>);

pub(crate) struct Owner {
    // Fields drop in order: closing the channel is what ends the thread.
    requests: mpsc::Sender<Request>,
    _thread: JoinOnDrop,
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

impl Owner {
    pub async fn spawn(recipe: Recipe) -> io::Result<(Owner, Endpoint)> {
        let (requests, inbox) = mpsc::channel(MAX_QUEUED_ORDERS);
        let (report, started) = oneshot::channel();
        let thread = thread::Builder::new().name("scratch-postgres".into());
        let thread = thread.spawn(move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            match builder.enable_all().build() {
                Ok(runtime) => runtime.block_on(own(recipe, report, inbox)),
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        let endpoint = started.await.map_err(|_| gone())??;
        let _thread = JoinOnDrop(Some(thread));
        Ok((Owner { requests, _thread }, endpoint))
    }

    pub async fn order(&self, order: Order) -> io::Result<()> {
        let (reply, outcome) = oneshot::channel();
        let sent = self.requests.send((order, reply)).await;
        sent.map_err(|_| gone())?;
        outcome.await.map_err(|_| gone())?
    }
}

fn gone() -> io::Error {
    io::Error::other("the thread that owns the throwaway PostgreSQL has ended")
}

async fn own(
    recipe: Recipe,
    report: oneshot::Sender<io::Result<Endpoint>>,
    mut inbox: mpsc::Receiver<Request>,
) {
    let (mut cluster, endpoint) = match start_any_way(&recipe).await {
        Ok(started) => started,
        Err(error) => return drop(report.send(Err(error))),
    };
    let _ = report.send(Ok(endpoint));
    while let Some((order, reply)) = inbox.recv().await {
        let _ = reply.send(cluster.obey(order).await);
    }
    cluster.supervisor.finish().await;
}

#[derive(Clone, Copy)]
enum Way {
    Docker,
    Local,
}

fn allowed_ways() -> io::Result<&'static [Way]> {
    match env::var("HMHYBRID_POSTGRES").unwrap_or_default().as_str() {
        "docker" => Ok(&[Way::Docker]),
        "local" => Ok(&[Way::Local]),
        "" if local::chosen_folder().is_some() => Ok(&[Way::Local]),
        "" => Ok(&[Way::Docker, Way::Local]),
        other => Err(io::Error::other(format!(
            "HMHYBRID_POSTGRES is \"{other}\"\nHINT: Set it to local or docker, or unset it."
        ))),
    }
}

async fn start_any_way(recipe: &Recipe) -> io::Result<(Cluster, Endpoint)> {
    let mut causes = String::new();
    let ways = if recipe.local {
        &[Way::Local]
    } else {
        allowed_ways()?
    };
    for &way in ways {
        match (Cluster::start(way, recipe).await, way) {
            (Ok(started), _) => return Ok(started),
            (Err(error), Way::Docker) => causes += &format!("\nDETAIL: With Docker: {error}"),
            (Err(error), Way::Local) => causes += &format!("\nDETAIL: Locally: {error}"),
        }
    }
    Err(io::Error::other(format!(
        "could not start a throwaway PostgreSQL{causes}\n\
         HINT: Install PostgreSQL 14 or later, set HMHYBRID_PG_BIN to the folder that holds its \
         initdb, or start Docker. `make test` and `make demo` install it if need be."
    )))
}

struct Cluster {
    supervisor: Supervisor,
    /// The port as PostgreSQL sees it, which in a container is not the published one.
    inner_port: u16,
    running: bool,
}

impl Cluster {
    async fn start(way: Way, recipe: &Recipe) -> io::Result<(Cluster, Endpoint)> {
        let (supervisor, published_port) = match way {
            Way::Docker => docker::launch().await.map(|(s, port)| (s, Some(port)))?,
            Way::Local => (local::launch(recipe.folder.as_deref())?, None),
        };
        let mut cluster = Cluster {
            supervisor,
            inner_port: docker::INNER_PORT,
            running: false,
        };
        let started = match &recipe.replica {
            Some((primary, port)) => cluster.copy(primary, *port).await,
            None => cluster.initialise(published_port).await,
        };
        match started {
            Ok(endpoint) => Ok((cluster, endpoint)),
            Err(error) => {
                cluster.supervisor.finish().await;
                Err(error)
            }
        }
    }

    async fn copy(&mut self, primary: &Endpoint, port: u16) -> io::Result<Endpoint> {
        let copy = format!("copy {}", primary.admin_url("postgres"));
        self.supervisor.command(&copy).await?;
        self.inner_port = port;
        self.obey(Order::Restart).await?;
        Ok(Endpoint {
            port,
            ..primary.clone()
        })
    }

    async fn initialise(&mut self, published_port: Option<u16>) -> io::Result<Endpoint> {
        let password = uuid::Uuid::new_v4().simple().to_string();
        let listen = published_port.map_or("127.0.0.1", |_| "0.0.0.0");
        let init = format!("init {listen} {password}");
        self.supervisor.command(&init).await?;
        for attempt in 1.. {
            if published_port.is_none() {
                self.inner_port = free_port()?;
            }
            match self.obey(Order::Restart).await {
                Ok(()) => break,
                Err(error) if attempt == MAX_START_ATTEMPTS => return Err(error),
                Err(_) => {}
            }
        }
        let port = published_port.unwrap_or(self.inner_port);
        let endpoint = Endpoint { port, password };
        run_sql(&endpoint.admin_url("postgres"), "CREATE ROLE app LOGIN").await?;
        Ok(endpoint)
    }

    async fn obey(&mut self, order: Order) -> io::Result<()> {
        if self.running {
            self.running = false;
            // This fails if it has gone down by itself. If it is still up, the next start says so.
            let _ = self.supervisor.command("stop").await;
        }
        if let Order::Restart = order {
            let start = format!("start {}", self.inner_port);
            self.supervisor.command(&start).await?;
            self.running = true;
        }
        Ok(())
    }
}
