//! The gRPC listener, with standard health and reflection beside our own services.

mod archive;
mod convert;
mod encode;
mod lanes;
mod pipeline;
mod service;
mod trace;

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock, atomic::Ordering},
};

use hmhybrid_archive::Archive;
use hmhybrid_proto::{
    DESCRIPTORS, MAX_REPLY_BYTES, MAX_REQUEST_BYTES, archive_server::ArchiveServer,
    served::cache_server::CacheServer,
};
use hmhybrid_value::Result;
use tokio::{sync::watch, task::JoinSet};
use tonic::transport::{Server, server::TcpIncoming};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    engine::Engine,
    limits::{GOODBYE_WAIT, RETRY_PAUSE},
};
use archive::ArchiveService;
use service::Service;

/// Lets a batch of calls arrive without waiting for the window to open.
const WINDOW_BYTES: u32 = 4 << 20;

pub struct Door {
    pub address: SocketAddr,
    service: Arc<Service>,
    archive: Arc<ArchiveService>,
    listener: JoinSet<()>,
    _health: JoinSet<()>,
}

impl Door {
    /// Listens at once, and answers UNAVAILABLE until [`Door::start_serving`].
    pub async fn open(address: SocketAddr) -> Result<Door> {
        let (socket, address) = super::listen(address, "grpc_listen").await?;
        tracing::info!("listening on {address}");
        if !address.ip().is_loopback() {
            tracing::warn!("anyone who can reach {address} can run SQL with the server's role");
        }

        let service = Arc::new(Service {
            engine: OnceLock::new(),
            serving: false.into(),
            closing: watch::Sender::new(false),
        });
        let cache = CacheServer::from_arc(service.clone())
            .max_decoding_message_size(MAX_REQUEST_BYTES)
            .max_encoding_message_size(MAX_REPLY_BYTES);
        let archive = Arc::new(ArchiveService::default());
        let archive_server = ArchiveServer::from_arc(archive.clone())
            .max_decoding_message_size(MAX_REQUEST_BYTES)
            .max_encoding_message_size(MAX_REPLY_BYTES);
        let (reporter, health) = tonic_health::server::health_reporter();
        report(&reporter, false).await;
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let router = Server::builder()
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(4 * WINDOW_BYTES)
            .add_service(cache)
            .add_service(archive_server)
            .add_service(health)
            .add_service(reflection().build_v1().expect("our descriptors are valid"))
            .add_service(
                reflection()
                    .build_v1alpha()
                    .expect("our descriptors are valid"),
            );

        let (mut listener, mut health) = (JoinSet::new(), JoinSet::new());
        let mut closing = service.closing.subscribe();
        let closed = async move { drop(closing.wait_for(|closing| *closing).await) };
        let incoming = TcpIncoming::from(socket).with_nodelay(Some(true));
        listener.spawn(async move {
            if let Err(error) = router.serve_with_incoming_shutdown(incoming, closed).await {
                tracing::error!("the gRPC listener failed: {error}");
            }
        });
        health.spawn(report_forever(reporter, service.clone()));
        Ok(Door {
            address,
            service,
            archive,
            listener,
            _health: health,
        })
    }

    /// From here on, Status shows the engine.
    pub fn attach(&self, engine: Arc<Engine>) {
        let _ = self.service.engine.set(engine);
    }

    pub fn start_serving(&self, archive: Arc<Archive>) {
        let _ = self.archive.0.set(archive);
        self.service.serving.store(true, Ordering::Release);
    }

    /// Gives the last replies a moment to leave.
    pub async fn close(mut self) {
        self.service.closing.send_replace(true);
        let _ = tokio::time::timeout(GOODBYE_WAIT, self.listener.join_next()).await;
    }
}

async fn report(reporter: &HealthReporter, ready: bool) {
    let status = if ready {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    };
    for name in ["", hmhybrid_proto::cache_server::SERVICE_NAME] {
        reporter.set_service_status(name, status).await;
    }
}

async fn report_forever(reporter: HealthReporter, service: Arc<Service>) {
    let mut reported = false;
    loop {
        let ready = service.engine().and_then(|engine| engine.ready()).is_ok();
        if ready != std::mem::replace(&mut reported, ready) {
            report(&reporter, ready).await;
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
