//! Whole messages passed through unread. The caller keeps count of what is outstanding, and reads
//! up to the last `ReadyForQuery` before it uses the connection's other methods.

use bytes::BytesMut;
use hmhybrid_value::Result;

use crate::{Connection, TxStatus};

impl Connection {
    /// The buffer of messages to send.
    pub fn outgoing(&mut self) -> &mut BytesMut {
        &mut self.link.outgoing
    }

    /// Sends what is queued, without waiting for an answer.
    pub async fn send(&mut self) -> Result<()> {
        self.link.send().await
    }

    /// The next message from its tag on, sending what is queued meanwhile. Cancel-safe.
    pub async fn frame(&mut self) -> Result<BytesMut> {
        let frame = self.link.receive_frame().await?;
        if let [b'Z', .., status] = frame[..] {
            self.status = TxStatus::from_byte(status);
        }
        Ok(frame)
    }

    /// The notices, notifications and changes of settings that the other methods have passed over.
    pub fn take_asides(&mut self) -> BytesMut {
        self.link
            .asides
            .as_mut()
            .map(BytesMut::split)
            .unwrap_or_default()
    }
}
