//! The ways in. A door decodes a request, calls the engine, and encodes the answer.

pub mod grpc;
