//! A client's socket, with a buffer each way.

use bytes::{Buf, Bytes, BytesMut};
use hmhybrid_value::{Code, Error, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::message::frame_length;
use crate::{
    door::listener::Guest,
    engine::ClientId,
    limits::{BATCH_BYTES, REPLY_BYTES},
};

const READ_BYTES: usize = 16 << 10;

pub struct Client {
    pub socket: Guest,
    pub id: ClientId,
    pub input: BytesMut,
    pub out: BytesMut,
}

fn gone() -> Error {
    Error::new(Code::CONNECTION_FAILURE, "the client went away")
}

impl Client {
    pub fn new(socket: Guest) -> Client {
        Client {
            id: ClientId::of(Some(socket.peer)),
            socket,
            input: BytesMut::new(),
            out: BytesMut::new(),
        }
    }

    /// Cancel-safe. The buffer grows with what arrives, never with what a header claims.
    pub async fn read(&mut self) -> Result<()> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        match self.socket.read_buf(&mut self.input).await {
            Ok(1..) => Ok(()),
            _ => Err(gone()),
        }
    }

    /// Cancel-safe.
    pub async fn frame(&mut self) -> Result<Bytes> {
        loop {
            match frame_length(&self.input)? {
                Some(length) if length <= self.input.len() => {
                    return Ok(self.input.split_to(length).freeze());
                }
                _ => self.read().await?,
            }
        }
    }

    /// Moves whole messages to `batch`, and returns whether it is complete: whether it ends in one
    /// that the client expects an answer to, or is large.
    pub fn fill(&mut self, batch: &mut Batch) -> Result<bool> {
        while let Some(length) =
            frame_length(&self.input)?.filter(|&length| length <= self.input.len())
        {
            // COPY data that was sent ahead stays here, for the COPY in the batch to read.
            if b"dcf".contains(&self.input[0]) && !batch.frames.is_empty() {
                return Ok(true);
            }
            let frame = self.input.split_to(length).freeze();
            let is_last = !b"PBDEC".contains(&frame[0]);
            batch.bytes += length;
            batch.frames.push(frame);
            if is_last || batch.bytes > BATCH_BYTES {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn send(&mut self) -> Result<()> {
        let large = self.out.len() > 4 * REPLY_BYTES;
        while self.out.has_remaining() {
            if !matches!(self.socket.write_buf(&mut self.out).await, Ok(1..)) {
                self.out.clear();
                return Err(gone());
            }
        }
        self.socket.flush().await.map_err(|_| gone())?;
        if large {
            self.out = BytesMut::new();
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Batch {
    pub frames: Vec<Bytes>,
    bytes: usize,
}

impl Batch {
    pub fn clear(&mut self) {
        self.frames.clear();
        self.bytes = 0;
    }
}
