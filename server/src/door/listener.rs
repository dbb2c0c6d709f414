//! A listening socket with a limit on its connections.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use hmhybrid_value::{Code, Error, Result};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpListener,
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_rustls::TlsAcceptor;

use crate::limits::{LOGIN_WAIT, RETRY_PAUSE};

trait Stream: AsyncRead + AsyncWrite + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Send + Sync> Stream for T {}

/// A client's connection.
pub struct Guest {
    stream: Pin<Box<dyn Stream>>,
    pub peer: SocketAddr,
    seat: Option<OwnedSemaphorePermit>,
}

pub struct Listener {
    socket: TcpListener,
    /// With the port that the system chose, if it was left to.
    pub address: SocketAddr,
    seats: Arc<Semaphore>,
}

impl Listener {
    pub async fn bind(address: SocketAddr, setting: &str, seats: usize) -> Result<Listener> {
        let taken = |error: io::Error| {
            Error::new(
                Code::IO_ERROR,
                format!("could not listen on {address}: {error}"),
            )
            .hint(format!(
                "Stop whatever uses the port, or choose another with {setting}."
            ))
        };
        let socket = TcpListener::bind(address).await.map_err(taken)?;
        Ok(Listener {
            address: socket.local_addr().map_err(taken)?,
            socket,
            seats: Semaphore::new(seats).into(),
        })
    }

    /// Cancel-safe. One that finds no seat is to be turned away.
    pub async fn accept(&self) -> Guest {
        loop {
            let Ok((stream, peer)) = self.socket.accept().await else {
                // Most likely out of file descriptors.
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            };
            // Only speed depends on it.
            let _ = stream.set_nodelay(true);
            let seat = self.seats.clone().try_acquire_owned().ok();
            return Guest {
                stream: Box::pin(stream),
                peer,
                seat,
            };
        }
    }
}

impl Guest {
    pub fn is_seated(&self) -> bool {
        self.seat.is_some()
    }

    /// Goes on in TLS. After a failure it is as if closed.
    pub async fn secure(&mut self, tls: &TlsAcceptor) -> io::Result<()> {
        let plain = std::mem::replace(&mut self.stream, Box::pin(tokio::io::empty()));
        self.stream = Box::pin(tokio::time::timeout(LOGIN_WAIT, tls.accept(plain)).await??);
        Ok(())
    }

    /// For a door whose clients start with the handshake, if there is to be one.
    pub async fn admit(mut self, tls: Option<TlsAcceptor>) -> Option<Guest> {
        if let Some(tls) = tls
            && let Err(cause) = self.secure(&tls).await
        {
            tracing::debug!(peer = %self.peer, %cause, "a TLS handshake failed");
            return None;
        }
        Some(self)
    }
}

impl AsyncRead for Guest {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_read(cx, buffer)
    }
}

impl AsyncWrite for Guest {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}
