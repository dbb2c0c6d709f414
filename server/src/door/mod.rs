//! The ways in. A door decodes a request, calls the engine, and encodes the answer.

pub mod grpc;
pub mod pg;

use std::net::SocketAddr;

use hmhybrid_value::{Code, Error, Result};
use tokio::net::TcpListener;

/// Also returns the address, whose port the system may have chosen.
async fn listen(address: SocketAddr, setting: &str) -> Result<(TcpListener, SocketAddr)> {
    let taken = |error: std::io::Error| {
        Error::new(
            Code::IO_ERROR,
            format!("could not listen on {address}: {error}"),
        )
        .hint(format!(
            "Stop whatever uses the port, or choose another with {setting}."
        ))
    };
    let socket = TcpListener::bind(address).await.map_err(taken)?;
    let address = socket.local_addr().map_err(taken)?;
    Ok((socket, address))
}
