//! The gRPC API of hmhybrid, generated from the files in `hmhybrid/v1`.

tonic::include_proto!("hmhybrid.v1");

/// The encoded descriptors that server reflection hands out.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Trailing metadata: a failure's five-character SQLSTATE.
pub const SQLSTATE_KEY: &str = "sqlstate";

/// Trailing metadata: a failure as an encoded [`Error`].
pub const ERROR_KEY: &str = "hmhybrid-error-bin";

/// The largest message that the server accepts.
pub const MAX_REQUEST_BYTES: usize = 16 << 20;

/// The longest statement that the server accepts.
pub const MAX_SQL_BYTES: usize = 1 << 20;

/// The largest message that the server sends.
pub const MAX_REPLY_BYTES: usize = 128 << 20;

/// The most that one message may take once it is decoded, which is far more than on the wire if its
/// calls or values are tiny.
pub const MAX_DECODED_BYTES: usize = 128 << 20;

/// Request metadata: `Bearer`, a space, and a token.
pub const AUTHORIZATION_KEY: &str = "authorization";

#[doc(hidden)]
pub mod served;
