//! The gRPC listener, with standard health and reflection beside our own services.

mod archive;
mod convert;
mod encode;
mod lanes;
mod pipeline;
mod report;
mod service;
mod trace;

use std::{convert::Infallible, net::SocketAddr, sync::Arc};

use futures_util::{Stream, StreamExt, stream};
use hmhybrid_proto::{
    AUTHORIZATION_KEY, DESCRIPTORS, MAX_REPLY_BYTES, MAX_REQUEST_BYTES,
    archive_server::ArchiveServer, served::cache_server::CacheServer,
};
use hmhybrid_value::Result;
use tokio::{sync::oneshot, task::JoinSet};
use tokio_rustls::TlsAcceptor;
use tonic::{
    Request, Status,
    service::interceptor::InterceptedService,
    transport::{
        Server,
        server::{Connected, TcpConnectInfo},
    },
};
use tonic_health::{ServingStatus, server::HealthReporter};

use super::{
    Station,
    access::{Access, Scope},
    listener::{Guest, Listener},
};
use crate::{
    limits::{GOODBYE_WAIT, MAX_RPCS, PING_INTERVAL, RETRY_PAUSE},
    settings::Settings,
};
use archive::ArchiveService;
use service::Service;

/// Lets a batch of calls arrive without waiting for the window to open.
const WINDOW_BYTES: u32 = 4 << 20;

pub struct Door {
    pub address: SocketAddr,
    closing: oneshot::Sender<()>,
    listener: JoinSet<()>,
    _health: JoinSet<()>,
}

impl Door {
    pub async fn open(
        settings: &Settings,
        access: &Arc<Access>,
        station: &Arc<Station>,
    ) -> Result<Door> {
        let socket =
            Listener::bind(settings.grpc_listen, "grpc_listen", settings.max_clients).await?;
        let address = socket.address;
        tracing::info!("listening on {address}");

        let cache = CacheServer::new(Service(station.clone()))
            .max_decoding_message_size(MAX_REQUEST_BYTES)
            .max_encoding_message_size(MAX_REPLY_BYTES);
        let archive = ArchiveServer::new(ArchiveService(station.clone()))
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
            .max_concurrent_streams(MAX_RPCS)
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_INTERVAL))
            .add_service(InterceptedService::new(
                cache,
                check_token(access.clone(), |_| Ok(())),
            ))
            .add_service(InterceptedService::new(
                archive,
                check_token(access.clone(), Scope::administers),
            ))
            .add_service(health)
            .add_service(reflection().build_v1().expect("our descriptors are valid"))
            .add_service(
                reflection()
                    .build_v1alpha()
                    .expect("our descriptors are valid"),
            );

        let (mut listener, mut health) = (JoinSet::new(), JoinSet::new());
        let (closing, closed) = oneshot::channel();
        let guests = guests(socket, access.tls("h2"), settings.max_clients);
        listener.spawn(async move {
            let closed = async { drop(closed.await) };
            if let Err(error) = router.serve_with_incoming_shutdown(guests, closed).await {
                tracing::error!("the gRPC listener failed: {error}");
            }
        });
        health.spawn(report_forever(reporter, station.clone()));
        Ok(Door {
            address,
            closing,
            listener,
            _health: health,
        })
    }

    /// Gives the last replies a moment to leave.
    pub async fn close(mut self) {
        drop(self.closing);
        let _ = tokio::time::timeout(GOODBYE_WAIT, self.listener.join_next()).await;
    }
}

/// Runs before any of the request is read, and leaves its [`Scope`] for the handler.
fn check_token(
    access: Arc<Access>,
    allowed: fn(Scope) -> Result<()>,
) -> impl Fn(Request<()>) -> Result<Request<()>, Status> + Clone {
    move |mut request| {
        let given = request.metadata().get(AUTHORIZATION_KEY);
        let scope = access.scope(given.map(|value| value.as_bytes()));
        let scope = scope.and_then(|scope| allowed(scope).map(|()| scope));
        request
            .extensions_mut()
            .insert(scope.map_err(convert::status)?);
        Ok(request)
    }
}

/// A connection beyond the limit is closed at once. A slow handshake holds up no other.
fn guests(
    listener: Listener,
    tls: Option<TlsAcceptor>,
    seats: usize,
) -> impl Stream<Item = Result<Guest, Infallible>> {
    stream::unfold(listener, async |listener| {
        Some((listener.accept().await, listener))
    })
    .filter(|guest| std::future::ready(guest.is_seated()))
    .map(move |guest| guest.admit(tls.clone()))
    .buffer_unordered(seats + 1)
    .filter_map(|guest| std::future::ready(guest.map(Ok)))
}

impl Connected for Guest {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        TcpConnectInfo {
            local_addr: None,
            remote_addr: Some(self.peer),
        }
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

async fn report_forever(reporter: HealthReporter, station: Arc<Station>) {
    let mut reported = false;
    loop {
        let ready = station.phase().is_ready();
        if ready != std::mem::replace(&mut reported, ready) {
            report(&reporter, ready).await;
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
