//! The HTTP listener: health checks, metrics and the status page. Nothing here changes anything.

mod metrics;
mod snapshot;

use std::{convert::Infallible, net::IpAddr, sync::Arc};

use hmhybrid_value::{Code, Error, Result};
use hyper::{
    Method, Request, Response, StatusCode, header, http::uri::Authority, server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;

use super::{
    Station,
    access::{Access, Scope},
    listener::{Guest, Listener},
};
use crate::{
    limits::{LOGIN_WAIT, MAX_HTTP_CLIENTS, MAX_HTTP_HEAD_BYTES},
    settings::Settings,
};

const TEXT: &str = "text/plain; charset=utf-8";
/// The page runs its own script alone, and talks to this server alone.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; base-uri 'none'; frame-ancestors 'none'";

pub struct Door {
    _listener: JoinSet<()>,
}

struct Site {
    station: Arc<Station>,
    access: Arc<Access>,
    /// Being on this machine is all that keeps others out.
    local_only: bool,
}

impl Door {
    pub async fn open(
        settings: &Settings,
        access: &Arc<Access>,
        station: &Arc<Station>,
    ) -> Result<Door> {
        let mut listener = JoinSet::new();
        if let Some(address) = settings.http_listen {
            let socket = Listener::bind(address, "http_listen", MAX_HTTP_CLIENTS).await?;
            let scheme = if settings.access.tls_cert.is_some() {
                "https"
            } else {
                "http"
            };
            tracing::info!("the status page is at {scheme}://{}/", socket.address);
            let site = Site {
                station: station.clone(),
                access: access.clone(),
                local_only: !access.has_tokens() && !settings.access.allow_unauthenticated,
            };
            listener.spawn(accept(socket, site.into()));
        }
        Ok(Door {
            _listener: listener,
        })
    }
}

async fn accept(socket: Listener, site: Arc<Site>) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            guest = socket.accept() => if guest.is_seated() {
                clients.spawn(tokio::time::timeout(LOGIN_WAIT, serve(guest, site.clone())));
            },
            Some(_) = clients.join_next() => {}
        }
    }
}

/// One request for each connection, so that an open page holds no seat.
async fn serve(guest: Guest, site: Arc<Site>) {
    let Some(guest) = guest.admit(site.access.tls("http/1.1")).await else {
        return;
    };
    let answer =
        service_fn(|request| std::future::ready(Ok::<_, Infallible>(site.answer(&request))));
    let mut http = http1::Builder::new();
    let http = http
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_HTTP_HEAD_BYTES);
    let _ = http.serve_connection(TokioIo::new(guest), answer).await;
}

fn respond(status: StatusCode, kind: &str, body: impl Into<String>) -> Response<String> {
    let mut response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, kind)
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CONTENT_SECURITY_POLICY, POLICY);
    match status {
        StatusCode::UNAUTHORIZED => {
            response = response.header(header::WWW_AUTHENTICATE, "Basic realm=\"hmhybrid\"")
        }
        StatusCode::METHOD_NOT_ALLOWED => response = response.header(header::ALLOW, "GET, HEAD"),
        _ => {}
    }
    response.body(body.into()).expect("the headers are valid")
}

impl Site {
    fn answer<B>(&self, request: &Request<B>) -> Response<String> {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            return respond(
                StatusCode::METHOD_NOT_ALLOWED,
                TEXT,
                "This site is read-only.\n",
            );
        }
        let found = |kind, body| respond(StatusCode::OK, kind, body);
        let (scope, phase) = (self.scope(request), self.station.phase());
        let administers = scope.clone().and_then(Scope::administers);
        let outcome = match request.uri().path() {
            "/healthz" => Ok(found(TEXT, "ok\n".to_owned())),
            "/readyz" if phase.is_ready() => Ok(found(TEXT, "ready\n".to_owned())),
            "/readyz" => {
                let state = if phase.leader().is_some() {
                    "standby\n"
                } else {
                    "not ready\n"
                };
                Ok(respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, state))
            }
            "/metrics" => scope.map(|_| found(metrics::KIND, metrics::render(&self.station))),
            "/" => administers
                .map(|()| found("text/html; charset=utf-8", include_str!("page.html").into())),
            "/page.css" => Ok(found(
                "text/css; charset=utf-8",
                include_str!("page.css").into(),
            )),
            "/page.js" => Ok(found(
                "text/javascript; charset=utf-8",
                include_str!("page.js").into(),
            )),
            "/status.json" => administers.map(|()| {
                found(
                    "application/json",
                    snapshot::take(&self.station).to_string(),
                )
            }),
            _ => Ok(respond(
                StatusCode::NOT_FOUND,
                TEXT,
                "The paths are /, /healthz, /readyz and /metrics.\n",
            )),
        };
        outcome.unwrap_or_else(|error| {
            let status = if error.code.class() == "28" {
                StatusCode::UNAUTHORIZED
            } else {
                StatusCode::FORBIDDEN
            };
            respond(status, TEXT, format!("{error}\n"))
        })
    }

    fn scope<B>(&self, request: &Request<B>) -> Result<Scope> {
        let header = |name| request.headers().get(name).map(|value| value.as_bytes());
        // A web page can have its own name resolve to loopback, and so read what is served there.
        if self.local_only && header(header::HOST).is_some_and(|host| !is_local_name(host)) {
            return Err(Error::new(Code::NO_PRIVILEGE, "the host name is not that of this machine")
                .hint("Use localhost or an IP address. Behind a proxy, set admin_token or allow_unauthenticated."));
        }
        self.access.scope(header(header::AUTHORIZATION))
    }
}

fn is_local_name(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}
