//! Feeds bytes to the door's decoders as a client would.

use bytes::Bytes;
use hmhybrid_value::Type;

use super::{
    codec,
    message::{Message, frame_length},
    scram::Verifier,
};

pub fn fuzz(mut input: &[u8]) {
    thread_local!(static VERIFIER: Verifier = Verifier::new("password"));
    let text = String::from_utf8_lossy(input);
    VERIFIER.with(|verifier| {
        let (first, last) = text.split_once('\n').unwrap_or((&text, ""));
        let proof = verifier
            .challenge(first)
            .and_then(|challenge| verifier.verify(&challenge, last));
        assert!(proof.is_none());
    });
    for element in [Type::Int4, Type::Text, Type::Numeric] {
        codec::array(input, element);
    }
    while let Ok(Some(length)) = frame_length(input)
        && let Some(frame) = input.split_off(..length)
    {
        let _ = Message::decode(&Bytes::copy_from_slice(frame));
    }
}
