//! A server inside the test's process, on a runtime of its own so that it can be killed.

use std::{sync::Arc, thread};

use hmhybrid_client::{Client, Options};
use hmhybrid_server::{Result, Settings, serve};
use tokio::sync::oneshot;

use crate::{eventually, in_time};

/// Dropping it kills it: every connection is cut, and nothing is drained or released.
pub struct Server {
    pub address: String,
    /// Those of an administrator who trusts the server's own certificate file.
    options: Options,
    stop: Option<oneshot::Sender<()>>,
    alive: Option<oneshot::Sender<()>>,
    outcome: oneshot::Receiver<Result<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Server {
    /// Returns at once, before the server listens.
    pub fn spawn(settings: Settings) -> Server {
        let log = tracing_subscriber::fmt().with_ansi(false);
        let _ = log.with_test_writer().try_init();

        let address = settings.grpc_listen.to_string();
        let mut options = Options::default();
        if let Some(token) = settings.access.admin_tokens.first() {
            options = options.token(token);
        }
        if let Some(pem) = settings
            .access
            .tls_cert
            .as_ref()
            .and_then(|file| std::fs::read(file).ok())
        {
            options = options.trust(pem);
        }
        let (stop, stopped) = oneshot::channel();
        let (alive, killed) = oneshot::channel();
        let (report, outcome) = oneshot::channel();
        let thread = thread::spawn(move || {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            let runtime = builder.worker_threads(2).enable_all().build();
            let ended = runtime.expect("a runtime").block_on(async {
                let stopped = async { drop(stopped.await) };
                tokio::select! {
                    ended = serve(settings, Arc::new(|_| {}), stopped) => Some(ended),
                    _ = killed => None,
                }
            });
            if let Some(ended) = ended {
                let _ = report.send(ended);
            }
        });
        Server {
            address,
            options,
            stop: Some(stop),
            alive: Some(alive),
            outcome,
            thread: Some(thread),
        }
    }

    /// A client, as soon as the server listens.
    pub async fn connect(&mut self) -> Client {
        let mut client = None;
        eventually("the server to listen", async || {
            self.assert_running();
            client = Client::connect_with(&self.address, self.options.clone())
                .await
                .ok();
            client.is_some()
        })
        .await;
        client.expect("just connected")
    }

    /// A client, as soon as the server is ready.
    pub async fn ready(&mut self) -> Client {
        let client = self.connect().await;
        eventually("the server to be ready", async || {
            self.assert_running();
            client.status().await.is_ok_and(|status| status.ready)
        })
        .await;
        client
    }

    /// A client, as soon as the server has seen another renew the lease.
    pub async fn standing_by(&mut self) -> Client {
        let client = self.connect().await;
        eventually("the server to stand by", async || {
            self.assert_running();
            client
                .status()
                .await
                .is_ok_and(|status| status.state == "standby")
        })
        .await;
        client
    }

    /// Does what SIGTERM does.
    pub async fn stop(mut self) -> Result<()> {
        self.stop = None;
        self.ended().await
    }

    /// Waits for the server to end by itself.
    pub async fn ended(mut self) -> Result<()> {
        let outcome = in_time("the server to end", &mut self.outcome).await;
        outcome.expect("the server panicked")
    }

    fn assert_running(&mut self) {
        match self.outcome.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => {}
            outcome => panic!("the server has ended: {outcome:?}"),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.alive = None;
        let _ = self.thread.take().map(thread::JoinHandle::join);
    }
}
