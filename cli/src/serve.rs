//! `hmhybrid serve`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process;
use std::sync::Arc;

use hmhybrid_files::{Pattern, read_patterns};
use hmhybrid_server::{Durability, Loading};
use hmhybrid_value::{Code, Error};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tracing::{info, level_filters::LevelFilter};

use crate::allocator;
use crate::failure::{Failure, Outcome};
use crate::log;
use crate::output::Output;
use crate::settings::Flags;

pub async fn run(flags: &Flags, out: &mut Output) -> Outcome {
    let config = flags.resolve()?;
    let mut settings = config.server;
    settings.patterns = read_all(&config.patterns)?;
    if settings.buffer.memory_bytes.is_some() {
        allocator::be_frugal();
    }
    let show = log::start(config.log, config.log_format);
    let progress = Arc::new(move |loading: &Loading| {
        show(loading);
        if loading.done {
            allocator::trim();
        }
    });
    let stop = first_signal(settings.durability)
        .map_err(|error| Error::new(Code::IO_ERROR, format!("could not catch signals: {error}")))?;
    match hmhybrid_server::serve(settings, progress, stop).await {
        Err(error)
            if config.log_format == log::Format::Json && config.log >= LevelFilter::ERROR =>
        {
            return Err(Failure::ForLog(error));
        }
        outcome => outcome?,
    }
    if out.is_json() {
        out.object(&json!({ "stopped": true }))?;
    }
    Ok(())
}

fn read_all(files: &[PathBuf]) -> Result<Vec<Pattern>, Error> {
    let mut patterns = Vec::new();
    for file in files {
        patterns.extend(read_patterns(file)?);
    }
    let mut origins = HashMap::new();
    for Pattern { name, origin, .. } in &patterns {
        if let Some(first) = origins.insert(name, origin) {
            let message = format!("{origin}: the name \"{name}\" is already used at {first}");
            let hint = "Give each statement a name of its own, and each file once.";
            return Err(Error::new(Code::BAD_FILE, message).hint(hint));
        }
    }
    Ok(patterns)
}

/// Resolves on SIGTERM or SIGINT. A second one ends the process.
fn first_signal(durability: Durability) -> io::Result<impl Future<Output = ()> + Send> {
    let (term, int) = (SignalKind::terminate(), SignalKind::interrupt());
    let (mut terms, mut ints) = (signal(term)?, signal(int)?);
    let (stop, stopped) = oneshot::channel();
    tokio::spawn(async move {
        tokio::select! {
            _ = terms.recv() => {}
            _ = ints.recv() => {}
        }
        info!("asked to stop; signal again to exit at once");
        let _ = stop.send(());
        let second = tokio::select! {
            _ = terms.recv() => term,
            _ = ints.recv() => int,
        };
        let kept = match durability {
            Durability::Sync => "every acknowledged write",
            Durability::Async => "the writes, except the very latest under durability = async",
        };
        // Not logged: this must show at any log level.
        let _ = writeln!(
            io::stderr(),
            "Exiting without draining. The journal keeps {kept}.\n\
             Start the server again, or run `hmhybrid release`, to apply it and lift the triggers."
        );
        process::exit(128 + second.as_raw_value());
    });
    Ok(async {
        let _ = stopped.await;
    })
}
