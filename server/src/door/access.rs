//! Who may come in: tokens and their scopes, TLS, and the rule for listeners beyond loopback.
//!
//! Invariant: no error or log line holds a token.

use std::{path::Path, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Pem, cryptography};
use rustls::ServerConfig;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio_rustls::TlsAcceptor;

use crate::{
    engine::{Call, Target},
    limits::TOKEN_BYTES,
    settings::{AccessSettings, Settings},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Application,
    Administrator,
}

impl Scope {
    pub fn administers(self) -> Result<()> {
        match self {
            Scope::Administrator => Ok(()),
            Scope::Application => Err(Error::new(
                Code::NO_PRIVILEGE,
                "an application's token may only run registered statements",
            )
            .hint("Register the statement, or use an administrator's token.")),
        }
    }

    pub fn may_run(self, calls: &[Call]) -> Result<()> {
        match calls
            .iter()
            .any(|call| matches!(call.target, Target::Sql(_)))
        {
            true => self.administers(),
            false => Ok(()),
        }
    }
}

pub struct Access {
    /// Digests, which are of one length and so compare in constant time.
    tokens: Vec<([u8; 32], Scope)>,
    tls: Option<ServerConfig>,
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Code::INVALID_PARAMETER, message)
}

impl Access {
    pub fn new(settings: &Settings, has_password: bool) -> Result<Access> {
        let given = &settings.access;
        let access = Access {
            tokens: tokens(given)?,
            tls: match (&given.tls_cert, &given.tls_key) {
                (None, None) => None,
                (Some(certificate), Some(key)) => Some(tls(certificate, key)?),
                _ => return Err(invalid("tls_cert and tls_key go together").hint("Set both.")),
            },
        };
        let by_token = (
            access.has_tokens(),
            "Set admin_token, and app_token for applications",
        );
        let by_password = (
            has_password,
            "Put the role's password in database_url, which clients then have to give",
        );
        for (name, address, (guarded, way)) in [
            ("grpc_listen", Some(settings.grpc_listen), by_token),
            ("pg_listen", settings.pg_listen, by_password),
            ("http_listen", settings.http_listen, by_token),
        ] {
            let Some(address) =
                address.filter(|address| !address.ip().to_canonical().is_loopback())
            else {
                continue;
            };
            if !guarded && !given.allow_unauthenticated {
                return Err(invalid(format!(
                    "{name} is {address}, beyond loopback, and asks for no credentials"
                ))
                .hint(format!(
                    "{way}. On a network that you trust, pass --allow-unauthenticated instead."
                )));
            } else if !guarded {
                tracing::warn!("{name} admits anyone who can reach {address}");
            } else if access.tls.is_none() {
                tracing::warn!("{name} is beyond loopback and has no TLS");
            }
        }
        Ok(access)
    }

    pub fn has_tokens(&self) -> bool {
        !self.tokens.is_empty()
    }

    /// For a door that speaks `protocol`, as ALPN names it.
    pub fn tls(&self, protocol: &str) -> Option<TlsAcceptor> {
        let mut config = self.tls.clone()?;
        config.alpn_protocols = vec![protocol.into()];
        Some(Arc::new(config).into())
    }

    /// Takes a bearer token, or one given as the password of HTTP's basic scheme.
    pub fn scope(&self, authorization: Option<&[u8]>) -> Result<Scope> {
        if !self.has_tokens() {
            return Ok(Scope::Administrator);
        }
        let Some(token) = authorization.and_then(presented) else {
            return Err(
                Error::new(Code::NOT_AUTHORIZED, "the server asks for a token").hint(
                    "Send \"authorization: Bearer TOKEN\". The command line reads HMHYBRID_TOKEN.",
                ),
            );
        };
        let digest = Sha256::digest(token);
        let known = self
            .tokens
            .iter()
            .find(|(known, _)| known.ct_eq(&digest).into());
        known.map(|(_, scope)| *scope).ok_or_else(|| {
            Error::new(Code::BAD_PASSWORD, "the token is not one of the server's")
                .hint("Use a value of its app_token or admin_token.")
        })
    }
}

fn presented(authorization: &[u8]) -> Option<Vec<u8>> {
    let (scheme, rest) = str::from_utf8(authorization).ok()?.trim().split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(rest.trim().into()),
        "basic" => {
            let pair = BASE64.decode(rest.trim()).ok()?;
            pair.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from)
        }
        _ => None,
    }
}

fn tokens(given: &AccessSettings) -> Result<Vec<([u8; 32], Scope)>> {
    if given
        .app_tokens
        .iter()
        .any(|token| given.admin_tokens.contains(token))
    {
        return Err(invalid("app_token and admin_token are the same").hint("Give each its own."));
    }
    let mut tokens = Vec::new();
    for (name, all, scope) in [
        ("app_token", &given.app_tokens, Scope::Application),
        ("admin_token", &given.admin_tokens, Scope::Administrator),
    ] {
        for token in all {
            if !TOKEN_BYTES.contains(&token.len()) || !token.bytes().all(|b| b.is_ascii_graphic()) {
                return Err(invalid(format!("{name} cannot be used")).hint(format!(
                    "A token has {} to {} printable ASCII characters, and no spaces. \
                     `openssl rand -hex 16` makes one.",
                    TOKEN_BYTES.start(),
                    TOKEN_BYTES.end()
                )));
            }
            tokens.push((Sha256::digest(token).into(), scope));
        }
    }
    Ok(tokens)
}

fn tls(certificate: &Path, key: &Path) -> Result<ServerConfig> {
    let chain = Pem::read(certificate).and_then(|pem| pem.certificates());
    let chain = chain.map_err(|error| error.context("tls_cert"))?;
    let key = Pem::read(key).and_then(|pem| pem.key());
    let key = key.map_err(|error| error.context("tls_key"))?;
    ServerConfig::builder_with_provider(cryptography().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| {
            invalid(format!("tls_cert and tls_key cannot be used: {cause}"))
                .hint("Put the server's certificate first in tls_cert, and its own key in tls_key.")
        })
}
