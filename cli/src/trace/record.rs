//! `trace record`. However it ends, short of being killed, the file is whole.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use hmhybrid_client::proto::{TableStatus, TraceBatch};
use hmhybrid_trace::limits::MAX_REFERENCES;
use hmhybrid_trace::{Access, Recorder};
use hmhybrid_value::{Code, Error};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::unwritable;
use crate::args::Server;
use crate::failure::Outcome;
use crate::output::{Output, count, printable};

#[derive(Args)]
pub struct Record {
    /// The file to write; compressed if its name ends in .gz
    #[arg(long, short, value_name = "FILE", default_value = "hmhybrid.trace")]
    output: PathBuf,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = seconds)]
    seconds: Option<Duration>,
    /// Stop after this many references, which take 22 bytes each
    #[arg(
        long,
        value_name = "N",
        default_value_t = 20_000_000,
        value_parser = value_parser!(u64).range(1..=MAX_REFERENCES)
    )]
    references: u64,
    #[command(flatten)]
    server: Server,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|n| Duration::try_from_secs_f64(n).ok());
    seconds
        .filter(|time| !time.is_zero())
        .ok_or("expected a number of seconds above zero")
}

struct Recording {
    recorder: Recorder,
    references: u64,
    max_references: u64,
    dropped: u64,
}

pub async fn run(args: Record, out: &mut Output) -> Outcome {
    let client = args.server.connect().await?;
    let mut stream = client.trace().await?;
    let stop = stop(args.seconds)
        .map_err(|cause| Error::new(Code::IO_ERROR, format!("could not catch signals: {cause}")))?;
    let unwritable = |cause| unwritable(&args.output, cause);
    let mut recording = Recording {
        recorder: Recorder::create(&args.output).map_err(unwritable)?,
        references: 0,
        max_references: args.references,
        dropped: 0,
    };
    let file = args.output.display().to_string();
    eprintln!("Recording to {}; Ctrl-C stops.", printable(&file));

    let record = async {
        while let Some(batch) = stream.next().await? {
            // Sizes let the study speak of rows that were never referenced. It can do without.
            let tables = match batch.objects.iter().any(|object| object.index.is_empty()) {
                true => client.status().await.unwrap_or_default().tables,
                false => Vec::new(),
            };
            recording.add(&batch, &tables).map_err(unwritable)?;
            if recording.references == recording.max_references {
                return Outcome::Ok("the limit on references was reached");
            }
        }
        Ok("the server stopped")
    };
    let ended = tokio::select! {
        ended = record => ended,
        reason = stop => Ok(reason),
    };
    recording.recorder.finish().map_err(unwritable)?;

    let (references, dropped) = (recording.references, recording.dropped);
    let recorded = format!("Recorded {} in {file}", count(references, "reference"));
    let recorded = format!("{recorded}; the server dropped {dropped}");
    let reason = ended.inspect_err(|_| eprintln!("{}.", printable(&recorded)))?;
    if out.is_json() {
        let summary =
            json!({ "file": file, "references": references, "dropped": dropped, "ended": reason });
        return Ok(out.object(&summary)?);
    }
    Ok(out.line(&format!("{recorded}. It ended because {reason}."))?)
}

impl Recording {
    fn add(&mut self, batch: &TraceBatch, tables: &[TableStatus]) -> io::Result<()> {
        for object in &batch.objects {
            let table = tables.iter().find(|table| table.name == object.table);
            let rows = table.map_or(0, |table| table.rows);
            self.recorder
                .object(object.id, &object.table, &object.index, rows)?;
        }
        if batch.dropped > 0 {
            self.dropped = self.dropped.saturating_add(batch.dropped);
            self.recorder.dropped(batch.dropped)?;
        }
        let room = self.max_references - self.references;
        for reference in batch.references.iter().take(room as usize) {
            self.recorder.reference(Access {
                client: reference.client,
                object: reference.object,
                key: reference.key,
                exclusive: reference.exclusive,
                modified: reference.modified,
                inserted: reference.inserted,
                bytes: reference.bytes,
            })?;
            self.references += 1;
        }
        Ok(())
    }
}

/// Resolves, with the reason, on SIGINT or SIGTERM or when the time is up.
fn stop(after: Option<Duration>) -> io::Result<impl Future<Output = &'static str>> {
    let mut interrupts = signal(SignalKind::interrupt())?;
    let mut terms = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupts.recv() => "it was interrupted",
            _ = terms.recv() => "it was interrupted",
            () = tokio::time::sleep(after.unwrap_or(Duration::MAX)) => "the time was up",
        }
    })
}
