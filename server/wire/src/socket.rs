//! The three kinds of socket that lead to PostgreSQL.

use std::io::{self, Read, Write};
use std::time::Duration;

use hmhybrid_value::{Code, Error, Result};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::client::TlsStream;

use crate::config::Address;
use crate::startup::unreachable;
use crate::tls::Tls;

/// Probes find a peer that vanished, and keep a firewall from forgetting an idle link.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(5));

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {
    fn raw(&self) -> SockRef<'_>;

    /// Asks the kernel: tokio's idea of readiness can be a turn of the reactor behind.
    fn read_now(&mut self, chunk: &mut [u8]) -> io::Result<usize> {
        (&*self.raw()).read(chunk)
    }

    /// Sends what the kernel takes at once.
    fn write_now(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.raw().send(bytes)
    }
}

impl Socket for TcpStream {
    fn raw(&self) -> SockRef<'_> {
        self.into()
    }
}

impl Socket for UnixStream {
    fn raw(&self) -> SockRef<'_> {
        self.into()
    }
}

impl Socket for TlsStream<TcpStream> {
    fn raw(&self) -> SockRef<'_> {
        self.get_ref().0.raw()
    }

    fn read_now(&mut self, chunk: &mut [u8]) -> io::Result<usize> {
        let (socket, session) = self.get_mut();
        loop {
            match session.reader().read(chunk) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                read => return read,
            }
            session.read_tls(&mut &*socket.raw())?;
            session.process_new_packets().map_err(io::Error::other)?;
        }
    }

    fn write_now(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (socket, session) = self.get_mut();
        session.writer().write_all(bytes)?;
        session.write_tls(&mut &*socket.raw())
    }
}

/// How a socket reached its server.
#[derive(Clone)]
pub(crate) struct Peer {
    /// With the host name resolved, so that a cancel request reaches the same server.
    pub address: Address,
    pub tls: Option<Tls>,
}

pub(crate) async fn open(address: &Address, tls: Option<&Tls>) -> Result<(Box<dyn Socket>, Peer)> {
    let (host, port) = match address {
        Address::Tcp(host, port) => (host.as_str(), *port),
        Address::Unix(path) => {
            let socket = UnixStream::connect(path).await.map_err(unreachable)?;
            let (address, tls) = (address.clone(), None);
            return Ok((Box::new(socket), Peer { address, tls }));
        }
    };
    let (mut socket, address) = dial(host, port).await.map_err(unreachable)?;
    let mut peer = Peer { address, tls: None };
    let Some(tls) = tls else {
        return Ok((Box::new(socket), peer));
    };
    if !tls.is_offered(&mut socket).await.map_err(unreachable)? {
        return match tls.required {
            true => Err(Error::new(Code::CANNOT_CONNECT, "it does not offer TLS")
                .hint("Set ssl = on in PostgreSQL, or lower sslmode in the database URL.")),
            false => Ok((Box::new(socket), peer)),
        };
    }
    match tls.shake_hands(socket).await {
        Ok(socket) => {
            peer.tls = Some(tls.clone());
            Ok((Box::new(socket), peer))
        }
        Err(cause) if tls.required => {
            let message = format!("the TLS handshake failed: {cause}");
            Err(Error::new(Code::CANNOT_CONNECT, message).hint(
                "Check that sslrootcert holds the issuer of PostgreSQL's certificate, and that \
                 the certificate names the host.",
            ))
        }
        Err(_) => Box::pin(open(&peer.address, None)).await,
    }
}

async fn dial(host: &str, port: u16) -> io::Result<(TcpStream, Address)> {
    let socket = TcpStream::connect((host, port)).await?;
    socket.set_nodelay(true)?;
    socket.raw().set_tcp_keepalive(&KEEPALIVE)?;
    let address = Address::Tcp(socket.peer_addr()?.ip().to_string(), port);
    Ok((socket, address))
}
