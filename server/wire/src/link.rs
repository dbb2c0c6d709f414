//! A socket with a buffer each way, and message framing.
//!
//! Invariant: all progress lives in the buffers, so a dropped future loses no byte.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::{Buf, BytesMut};
use hmhybrid_value::{Code, Error, Result};
use postgres_protocol::message::backend::{Header, Message};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWrite};

use crate::config::Address;
use crate::event::{malformed, violation};
use crate::limits::{MAX_KEPT_BUFFER_BYTES, MAX_STARTUP_MESSAGE_BYTES};
use crate::socket::{self, Peer, Socket};
use crate::tls::Tls;

const READ_BYTES: usize = 64 << 10;
const MIN_READ_BYTES: usize = 4 << 10;

pub(crate) struct Link {
    socket: Box<dyn Socket>,
    pub peer: Peer,
    pub outgoing: BytesMut,
    outgoing_grew: bool,
    /// TLS may hold bytes that have left `outgoing`.
    unflushed: bool,
    incoming: BytesMut,
    pub max_message_bytes: usize,
    /// If set, notices, notifications and changes of settings are kept here whole, not parsed.
    pub asides: Option<BytesMut>,
}

impl Link {
    pub async fn open(address: &Address, tls: Option<&Tls>) -> Result<Link> {
        let (socket, peer) = socket::open(address, tls).await?;
        Ok(Link {
            socket,
            peer,
            outgoing: BytesMut::new(),
            outgoing_grew: false,
            unflushed: false,
            incoming: BytesMut::new(),
            max_message_bytes: MAX_STARTUP_MESSAGE_BYTES,
            asides: None,
        })
    }

    /// The next message. Writes while it waits: a server whose answers go unread stops reading.
    pub async fn receive(&mut self) -> Result<Message> {
        self.receive_by(Link::buffered).await
    }

    /// The next message as it was sent, from its tag on.
    pub async fn receive_frame(&mut self) -> Result<BytesMut> {
        self.receive_by(Link::buffered_frame).await
    }

    async fn receive_by<T>(&mut self, take: fn(&mut Link) -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(message) = take(self)? {
                return Ok(message);
            }
            match poll_fn(|cx| self.poll_exchange(cx)).await {
                Ok(0) => return Err(closed()),
                Ok(_) => {}
                Err(cause) => return Err(lost(cause)),
            }
        }
    }

    /// The next message, if it has arrived.
    pub fn try_receive(&mut self) -> Result<Option<Message>> {
        loop {
            if let Some(message) = self.buffered()? {
                return Ok(Some(message));
            }
            let mut chunk = [0; MIN_READ_BYTES];
            match self.socket.read_now(&mut chunk) {
                Ok(0) => return Err(closed()),
                Ok(count) => self.incoming.extend_from_slice(&chunk[..count]),
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                Err(cause) => return Err(lost(cause)),
            }
        }
    }

    /// Says goodbye if that takes no waiting, which spares the server's log a complaint.
    pub fn terminate(&mut self) {
        if self.outgoing.is_empty() {
            frontend::terminate(&mut self.outgoing);
            let _ = self.socket.write_now(&self.outgoing);
        }
    }

    /// Sends what is queued. Answers are read into the buffer meanwhile, and left there.
    pub async fn send(&mut self) -> Result<()> {
        poll_fn(|cx| {
            loop {
                match self.poll_exchange(cx) {
                    Poll::Ready(Ok(0)) => return Poll::Ready(Err(closed())),
                    Poll::Ready(Err(cause)) => return Poll::Ready(Err(lost(cause))),
                    _ if self.outgoing.is_empty() && !self.unflushed => return Poll::Ready(Ok(())),
                    Poll::Pending => return Poll::Pending,
                    Poll::Ready(Ok(_)) => {}
                }
            }
        })
        .await
    }

    fn buffered(&mut self) -> Result<Option<Message>> {
        while let Some(mut frame) = self.buffered_frame()? {
            match &mut self.asides {
                Some(asides) if b"NAS".contains(&frame[0]) => asides.extend_from_slice(&frame),
                _ => return Message::parse(&mut frame).map_err(malformed),
            }
        }
        Ok(None)
    }

    fn buffered_frame(&mut self) -> Result<Option<BytesMut>> {
        let Some(header) = Header::parse(&self.incoming).map_err(malformed)? else {
            return Ok(None);
        };
        let len_bytes = header.len() as usize;
        if len_bytes > self.max_message_bytes && header.tag() == b'D' {
            return Err(
                Error::new(Code::LIMIT_EXCEEDED, "a row of the result is too large")
                    .detail(format!(
                        "It has {len_bytes} bytes; the limit is {}.",
                        self.max_message_bytes
                    ))
                    .hint("Read the large values in parts, or through the PostgreSQL door."),
            );
        } else if len_bytes > self.max_message_bytes {
            return Err(violation(format_args!("a message of {len_bytes} bytes")));
        }
        let message =
            (self.incoming.len() > len_bytes).then(|| self.incoming.split_to(len_bytes + 1));
        if message.is_some() && len_bytes > MAX_KEPT_BUFFER_BYTES {
            self.incoming = BytesMut::from(&self.incoming[..]);
        }
        Ok(message)
    }

    /// Writes as much as the socket takes, then reads once.
    fn poll_exchange(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.outgoing_grew |= self.outgoing.len() > MAX_KEPT_BUFFER_BYTES;
        while !self.outgoing.is_empty() {
            self.unflushed = true;
            match Pin::new(&mut self.socket).poll_write(cx, &self.outgoing) {
                Poll::Pending => break,
                Poll::Ready(Ok(count @ 1..)) => self.outgoing.advance(count),
                // Reading reports the loss, after any last words of the server, which say why.
                Poll::Ready(_) => {
                    self.outgoing.clear();
                    let _ = self.socket.raw().shutdown(std::net::Shutdown::Both);
                }
            }
        }
        self.unflushed = self.unflushed && Pin::new(&mut self.socket).poll_flush(cx).is_pending();
        if self.outgoing_grew && self.outgoing.is_empty() {
            (self.outgoing, self.outgoing_grew) = (BytesMut::new(), false);
        }
        if self.incoming.capacity() - self.incoming.len() < MIN_READ_BYTES {
            self.incoming.reserve(READ_BYTES);
        }
        match pin!(self.socket.read_buf(&mut self.incoming)).poll(cx) {
            // Messages carry their lengths, so a close without TLS's goodbye hides nothing.
            Poll::Ready(Err(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                Poll::Ready(Ok(0))
            }
            read => read,
        }
    }
}

fn closed() -> Error {
    lost("the server closed it")
}

fn lost(cause: impl std::fmt::Display) -> Error {
    let message = format!("lost the connection to PostgreSQL: {cause}");
    Error::new(Code::CONNECTION_FAILURE, message)
        .hint("Check that PostgreSQL is running, and look in its log.")
}
