//! The server's side of SCRAM-SHA-256 (RFC 5802 and 7677), without channel binding.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub const MECHANISM: &str = "SCRAM-SHA-256";

/// What checks a password without being it.
pub struct Verifier {
    iterations: String,
    salt: String,
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

/// An exchange after its first round.
pub struct Challenge {
    pub server_first: String,
    header: String,
    client_first: String,
    nonce: String,
}

fn hmac(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

impl Verifier {
    pub fn new(password: &str) -> Verifier {
        // In PostgreSQL's own form, which has been through SASLprep.
        let stored = postgres_protocol::password::scram_sha_256(password.as_bytes());
        let [_, iterations, salt, stored_key, server_key] =
            stored.split(['$', ':']).collect::<Vec<_>>()[..]
        else {
            unreachable!("a verifier has five parts");
        };
        let key = |text| BASE64.decode(text).expect("a verifier's keys are base64");
        Verifier {
            iterations: iterations.into(),
            salt: salt.into(),
            stored_key: key(stored_key),
            server_key: key(server_key),
        }
    }

    pub fn challenge(&self, message: &str) -> Option<Challenge> {
        let header = ["n,,", "y,,"]
            .into_iter()
            .find(|header| message.starts_with(header))?;
        let client_first = &message[header.len()..];
        let theirs = client_first
            .strip_prefix("n=")?
            .split(',')
            .nth(1)?
            .strip_prefix("r=")?;
        let nonce = format!("{theirs}{}", uuid::Uuid::new_v4().simple());
        let server_first = format!("r={nonce},s={},i={}", self.salt, self.iterations);
        Some(Challenge {
            server_first,
            header: header.into(),
            client_first: client_first.into(),
            nonce,
        })
    }

    /// The server's last message, if the client's proves that it has the password.
    pub fn verify(&self, challenge: &Challenge, message: &str) -> Option<String> {
        let (signed, proof) = message.rsplit_once(",p=")?;
        let expected = [
            format!("c={}", BASE64.encode(&challenge.header)),
            format!("r={}", challenge.nonce),
        ];
        signed.split(',').take(2).eq(&expected).then_some(())?;
        let transcript = format!(
            "{},{},{signed}",
            challenge.client_first, challenge.server_first
        );
        let sign = |key| hmac(key).chain_update(&transcript).finalize().into_bytes();
        let proof = BASE64
            .decode(proof)
            .ok()
            .filter(|proof| proof.len() == Sha256::output_size())?;
        let client_key: Vec<u8> = proof
            .iter()
            .zip(sign(&self.stored_key))
            .map(|(a, b)| a ^ b)
            .collect();
        // Through a MAC, which compares in constant time.
        hmac(&Sha256::digest(client_key))
            .verify(&hmac(&self.stored_key).finalize().into_bytes())
            .ok()?;
        Some(format!("v={}", BASE64.encode(sign(&self.server_key))))
    }
}
