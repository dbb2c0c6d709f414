//! The Trace stream.

use futures_util::{Stream, stream};
use hmhybrid_proto as pb;
use tokio::sync::watch;

use crate::{
    engine::{IndexReport, Recording, Traced},
    limits::TRACE_INTERVAL,
};

/// Ends with a last batch when the server stops leading.
pub fn batches(
    recording: Recording,
    closing: watch::Receiver<bool>,
) -> impl Stream<Item = pb::TraceBatch> {
    stream::unfold(Some((recording, closing)), async |open| {
        let (recording, closing) = open?;
        loop {
            tokio::time::sleep(TRACE_INTERVAL).await;
            let (closed, batch) = (*closing.borrow(), batch(recording.take()));
            if closed || batch != pb::TraceBatch::default() {
                return Some((batch, (!closed).then_some((recording, closing))));
            }
        }
    })
}

fn batch(traced: Traced) -> pb::TraceBatch {
    let objects = traced.objects.into_iter().map(|object| pb::TraceObject {
        id: object.id,
        table: object.table,
        index: object
            .index
            .as_ref()
            .map(IndexReport::name)
            .unwrap_or_default(),
    });
    let references = traced.references.into_iter();
    let references = references.map(|(client, object, reference)| pb::TraceReference {
        client: client.0,
        object,
        key: reference.key,
        exclusive: reference.exclusive,
        modified: reference.modified,
        bytes: reference.bytes,
        inserted: reference.inserted,
    });
    pb::TraceBatch {
        objects: objects.collect(),
        references: references.collect(),
        dropped: traced.dropped,
    }
}
