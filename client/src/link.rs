//! The connection to one server: its address, TLS and token.

use std::sync::Arc;

use tokio::sync::watch;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri};

use crate::error::{CANNOT_CONNECT, Effect};
use crate::limits::{
    CONNECT_TIMEOUT, CONNECTION_WINDOW_BYTES, PING_INTERVAL, PING_TIMEOUT, STREAM_WINDOW_BYTES,
};
use crate::proto::{self, cache_client::CacheClient};
use crate::{Error, Options, Result};

pub(crate) type Transport = InterceptedService<Channel, Bearer>;

#[derive(Clone, Debug)]
pub(crate) struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> tonic::Result<tonic::Request<()>> {
        if let Some(value) = &self.0 {
            request
                .metadata_mut()
                .insert(proto::AUTHORIZATION_KEY, value.clone());
        }
        Ok(request)
    }
}

impl Bearer {
    fn of(options: &Options) -> Result<Bearer> {
        let Some(token) = &options.token else {
            return Ok(Bearer(None));
        };
        let mut value: AsciiMetadataValue =
            format!("Bearer {}", token.trim()).parse().map_err(|_| {
                Error::new(CANNOT_CONNECT, "invalid token").with_hint("A token is printable ASCII.")
            })?;
        value.set_sensitive(true);
        Ok(Bearer(Some(value)))
    }
}

pub(crate) const DEPOSED: &str = "another server has taken the lead";

#[derive(Clone)]
pub(crate) struct Link {
    pub transport: Transport,
    pub address: Arc<str>,
    /// Another server leads, so whatever still waits for this one waits in vain.
    pub deposed: watch::Sender<bool>,
}

impl Link {
    /// Unless `at_once`, it connects when first used.
    pub async fn open(address: &str, options: &Options, at_once: bool) -> Result<Link> {
        let (address, uri) = parse_address(address, options.trusted_pem.is_some())?;
        let (bearer, is_secure) = (Bearer::of(options)?, uri.scheme_str() == Some("https"));
        let host = uri
            .host()
            .unwrap_or_default()
            .trim_matches(['[', ']'])
            .to_owned();
        let failed = |error| Error::cannot_connect(&address, &error);
        let mut endpoint = Endpoint::from(uri)
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        if is_secure {
            let tls = ClientTlsConfig::new()
                .domain_name(host)
                .timeout(CONNECT_TIMEOUT);
            let tls = match &options.trusted_pem {
                Some(pem) => tls.ca_certificate(Certificate::from_pem(pem)),
                None => tls.with_native_roots(),
            };
            endpoint = endpoint.tls_config(tls).map_err(failed)?;
        }
        let channel = match at_once {
            true => endpoint.connect().await.map_err(failed)?,
            false => endpoint.connect_lazy(),
        };
        Ok(Link {
            transport: InterceptedService::new(channel, bearer),
            address,
            deposed: watch::Sender::new(false),
        })
    }

    pub fn rpc(&self) -> CacheClient<Transport> {
        CacheClient::new(self.transport.clone()).max_decoding_message_size(proto::MAX_REPLY_BYTES)
    }

    /// `None` if another server takes the lead first.
    pub async fn while_leading<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut deposed = self.deposed.subscribe();
        tokio::select! {
            biased;
            done = work => Some(done),
            () = async { drop(deposed.wait_for(|deposed| *deposed).await) } => None,
        }
    }

    pub fn unpack<T>(
        &self,
        response: tonic::Result<tonic::Response<T>>,
        effect: Effect,
    ) -> Result<T> {
        let failed = |status| Error::from_status(&status, &self.address, effect);
        response.map(tonic::Response::into_inner).map_err(failed)
    }
}

/// Never quotes a bad address: it may be a database URL, with its password, given by mistake.
fn parse_address(address: &str, always_secure: bool) -> Result<(Arc<str>, Uri)> {
    let address = address.trim();
    let (bare, needs_port, secure) = match address.split_once("://") {
        Some((scheme @ ("http" | "https"), rest)) => {
            (rest.trim_end_matches('/'), false, scheme == "https")
        }
        _ => (address, true, false),
    };
    let scheme = if secure || always_secure {
        "https"
    } else {
        "http"
    };
    match format!("{scheme}://{bare}").parse::<Uri>() {
        Ok(uri)
            if !bare.contains(['/', '@', '?', '#'])
                && uri.host().is_some_and(|host| !host.is_empty())
                && (uri.port().is_some() || !needs_port && uri.host() == Some(bare)) =>
        {
            Ok((bare.into(), uri))
        }
        _ => Err(
            Error::new(CANNOT_CONNECT, "invalid server address").with_hint(
                "Give hmhybrid's gRPC address as host:port, http://host:port or https://host:port, \
             such as 127.0.0.1:7432. Separate several with commas.",
            ),
        ),
    }
}
