//! Certificates and keys, however their files were saved. No error quotes a file's contents.

use std::path::Path;

use hmhybrid_value::{Code, Error, Result};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

pub struct Pem {
    origin: String,
    text: String,
}

impl Pem {
    pub fn read(path: &Path) -> Result<Pem> {
        let text = hmhybrid_files::read_text(path)?;
        Ok(Pem::new(path.display().to_string(), &text))
    }

    pub(crate) fn new(origin: String, text: &str) -> Pem {
        let lines = text.split(['\n', '\r']).map(str::trim);
        let lines = lines.filter(|line| !line.is_empty());
        Pem {
            origin,
            text: lines.flat_map(|line| [line, "\n"]).collect(),
        }
    }

    /// In the plainest form, which any PEM reader takes.
    pub fn bytes(&self) -> Vec<u8> {
        self.text.clone().into_bytes()
    }

    /// At least one.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(self.text.as_bytes()).collect();
        all.ok().filter(|all| !all.is_empty()).ok_or_else(|| {
            self.lacks("certificate")
                .hint("Give a PEM file, which has -----BEGIN CERTIFICATE-----.")
        })
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>> {
        PrivateKeyDer::from_pem_slice(self.text.as_bytes()).map_err(|_| {
            self.lacks("private key")
                .hint("Give a PEM file with a key that has no passphrase.")
        })
    }

    fn lacks(&self, what: &str) -> Error {
        let message = format!("{} holds no {what} that can be read", self.origin);
        Error::new(Code::BAD_FILE, message)
    }
}
