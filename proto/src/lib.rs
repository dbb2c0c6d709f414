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

/// The largest message that the server sends.
pub const MAX_REPLY_BYTES: usize = 128 << 20;

/// The services once more, for a server that encodes each [`Reply`] itself.
#[doc(hidden)]
pub mod served {
    include!(concat!(env!("OUT_DIR"), "/served/hmhybrid.v1.rs"));

    /// The same on the wire as a `ReplyBatch`.
    #[derive(Clone, PartialEq, prost::Message)]
    pub struct EncodedBatch {
        #[prost(bytes = "vec", repeated, tag = "1")]
        pub replies: Vec<Vec<u8>>,
    }
}
