//! A loopback relay between client and server that records requests, and can lose replies.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

const HTTP2_PREFACE_BYTES: usize = 24;

#[derive(Default)]
pub struct Relay {
    pub address: String,
    sent: Mutex<Vec<u8>>,
    losing_replies: AtomicBool,
    cut: Notify,
}

impl Relay {
    /// Carries one connection at a time.
    pub async fn to(server: &str) -> Arc<Relay> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Arc::new(Relay {
            address: listener.local_addr().unwrap().to_string(),
            ..Relay::default()
        });
        let (this, server) = (relay.clone(), server.to_owned());
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                this.carry(near, TcpStream::connect(&server).await.unwrap())
                    .await;
            }
        });
        relay
    }

    async fn carry(&self, mut near: TcpStream, mut far: TcpStream) {
        self.sent.lock().unwrap().clear();
        self.losing_replies.store(false, Ordering::SeqCst);
        let ((from_client, to_client), (from_server, to_server)) = (near.split(), far.split());
        let record = |bytes: &[u8]| {
            self.sent.lock().unwrap().extend(bytes);
            true
        };
        let deliver = |_: &[u8]| !self.losing_replies.load(Ordering::SeqCst);
        tokio::select! {
            _ = pump(from_client, to_server, record) => {}
            _ = pump(from_server, to_client, deliver) => {}
            () = self.cut.notified() => {}
        }
    }

    /// Until the connection is cut.
    pub fn lose_replies(&self) {
        self.losing_replies.store(true, Ordering::SeqCst);
    }

    pub fn cut(&self) {
        self.cut.notify_one();
    }

    /// How many gRPC messages the client has sent on this connection.
    pub fn messages_sent(&self) -> usize {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |n, &byte| n << 8 | usize::from(byte));
        let sent = self.sent.lock().unwrap();
        let mut streams: HashMap<usize, Vec<u8>> = HashMap::new();
        let mut frames = &sent[HTTP2_PREFACE_BYTES..];
        while let Some((header, rest)) = frames.split_at_checked(9)
            && let Some((payload, rest)) = rest.split_at_checked(number(&header[..3]))
        {
            let is_data = header[3] == 0;
            if is_data {
                streams
                    .entry(number(&header[5..]))
                    .or_default()
                    .extend(payload);
            }
            frames = rest;
        }
        let mut messages = 0;
        for data in streams.values() {
            let mut at = 0;
            while let Some(length) = data.get(at + 1..at + 5) {
                at += 5 + number(length);
                messages += 1;
            }
        }
        messages
    }
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    passes: impl Fn(&[u8]) -> bool,
) -> io::Result<()> {
    let mut bytes = Vec::with_capacity(64 << 10);
    while from.read_buf(&mut bytes).await? > 0 {
        if passes(&bytes) {
            to.write_all(&bytes).await?;
        }
        bytes.clear();
    }
    Ok(())
}
