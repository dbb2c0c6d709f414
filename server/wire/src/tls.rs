//! TLS to PostgreSQL. It trusts what sqlx trusts, since both drivers reach the same server.

use std::io;
use std::path::Path;
use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::Pem;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

#[derive(Clone)]
pub(crate) struct Tls {
    connector: TlsConnector,
    host: String,
    /// If not, a server that will not or cannot speak it is reached without.
    pub required: bool,
}

/// For all TLS in the server. ring builds far faster than aws-lc, and needs only a C compiler.
#[expect(deprecated, reason = "ring has no post-quantum key exchange")]
pub fn cryptography() -> CryptoProvider {
    crypto::ring::default_provider()
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    let message = format!("could not set up TLS to PostgreSQL: {cause}");
    Error::new(Code::INVALID_PARAMETER, message)
        .hint("Check sslmode, sslrootcert, sslcert and sslkey in the database URL.")
}

impl Tls {
    /// Reads the files that `parameter` names, and gives them to `options` too.
    pub fn configure(
        mut options: PgConnectOptions,
        parameter: impl Fn(&str) -> Option<String>,
    ) -> Result<(PgConnectOptions, Option<Tls>)> {
        let mut mode = options.get_ssl_mode();
        if matches!(mode, PgSslMode::Disable | PgSslMode::Allow) {
            return Ok((options, None));
        }
        let read = |name: &str| {
            let pem = parameter(name).map(|value| match value.strip_prefix("file: ") {
                Some(path) => Pem::read(Path::new(path)).map_err(|error| error.context(name)),
                None => Ok(Pem::new(name.to_owned(), &value)),
            });
            pem.transpose()
        };
        let mut roots = RootCertStore::empty();
        if !matches!(mode, PgSslMode::Prefer)
            && let Some(pem) = read("sslrootcert")?
        {
            for certificate in pem.certificates()? {
                roots.add(certificate).map_err(unusable)?;
            }
            // As in libpq.
            if matches!(mode, PgSslMode::Require) {
                mode = PgSslMode::VerifyCa;
            }
            options = options.ssl_mode(mode).ssl_root_cert_from_pem(pem.bytes());
        }

        let provider = Arc::new(cryptography());
        let mut verifier = Verifier {
            chain: None,
            checks_name: matches!(mode, PgSslMode::VerifyFull),
            algorithms: provider.signature_verification_algorithms,
        };
        if matches!(mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull) {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            let chain = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
            verifier.chain = Some(chain.build().map_err(unusable)?);
        }
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match (read("sslcert")?, read("sslkey")?) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => {
                options = options
                    .ssl_client_cert_from_pem(certificate.bytes())
                    .ssl_client_key_from_pem(key.bytes());
                let config = builder.with_client_auth_cert(certificate.certificates()?, key.key()?);
                config.map_err(unusable)?
            }
            _ => return Err(unusable("sslcert and sslkey go together")),
        };
        let tls = Tls {
            connector: Arc::new(config).into(),
            host: options.get_host().trim_matches(['[', ']']).to_owned(),
            required: !matches!(mode, PgSslMode::Prefer),
        };
        Ok((options, Some(tls)))
    }

    /// Asks whether the server speaks TLS. It reads one byte, so nothing sent in the clear is
    /// later taken for encrypted.
    pub async fn is_offered(&self, socket: &mut TcpStream) -> io::Result<bool> {
        socket.write_all(&SSL_REQUEST).await?;
        match socket.read_u8().await? {
            b'S' => Ok(true),
            b'N' => Ok(false),
            _ => Err(io::Error::other("it does not answer as PostgreSQL does")),
        }
    }

    pub async fn shake_hands(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        self.connector.connect(name, socket).await
    }
}

/// Checks as much as the sslmode asks for.
#[derive(Debug)]
struct Verifier {
    chain: Option<Arc<WebPkiServerVerifier>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(chain) = &self.chain else {
            return Ok(ServerCertVerified::assertion());
        };
        match chain.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            // The name is checked last, so the chain is sound.
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if !self.checks_name => Ok(ServerCertVerified::assertion()),
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
