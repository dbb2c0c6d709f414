//! A running server's references to rows and indexes.

use std::sync::Arc;

use tonic::Streaming;

use crate::error::Effect;
use crate::{Error, Result, proto};

#[derive(Debug)]
pub struct TraceStream {
    batches: Streaming<proto::TraceBatch>,
    address: Arc<str>,
}

impl TraceStream {
    pub(crate) fn new(batches: Streaming<proto::TraceBatch>, address: Arc<str>) -> TraceStream {
        TraceStream { batches, address }
    }

    /// `None` once the server has stopped.
    pub async fn next(&mut self) -> Result<Option<proto::TraceBatch>> {
        let batch = self.batches.message().await;
        batch.map_err(|status| Error::from_status(&status, &self.address, Effect::Nothing))
    }
}
