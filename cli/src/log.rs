//! Standard error of a long-running command: log lines, and the progress of loading.

use std::collections::HashMap;
use std::env;
use std::io::{self, IsTerminal, Write};
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use hmhybrid_server::{Loading, OnProgress};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tracing::info;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::output::printable;

/// Between log lines about one table, where there is no terminal to draw on.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    /// One object a line.
    Json,
}

impl FromStr for Format {
    type Err = ();

    fn from_str(text: &str) -> Result<Format, ()> {
        match text {
            "text" => Ok(Format::Text),
            "json" => Ok(Format::Json),
            _ => Err(()),
        }
    }
}

/// Starts logging, and returns what shows loading beside the log.
pub fn start(level: LevelFilter, format: Format) -> OnProgress {
    let bars = MultiProgress::new();
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|v| v.is_empty());
    let above_bars = bars.clone();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(move || AboveBars(above_bars.clone()))
        .with_ansi(colour)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).with_ansi(false).boxed(),
    };
    // Other crates log errors only: sqlx's warnings can quote parts of the URL.
    let targets = Targets::new()
        .with_default(level.min(LevelFilter::ERROR))
        .with_target("hmhybrid", level);
    tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .init();

    let progress = Mutex::new(Progress {
        bars: (!bars.is_hidden() && format == Format::Text && level >= LevelFilter::INFO)
            .then_some(bars),
        tables: HashMap::new(),
    });
    Arc::new(move |loading| {
        let mut progress = progress.lock().unwrap_or_else(PoisonError::into_inner);
        progress.show(loading);
    })
}

struct AboveBars(MultiProgress);

impl Write for AboveBars {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.suspend(|| io::stderr().write_all(line))?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Progress {
    bars: Option<MultiProgress>,
    tables: HashMap<String, Meter>,
}

enum Meter {
    Bar(ProgressBar),
    LoggedAt(Instant),
}

impl Progress {
    fn show(&mut self, loading: &Loading) {
        let (table, rows) = (printable(&loading.table), loading.rows);
        if loading.done {
            if let Some(Meter::Bar(bar)) = self.tables.remove(&loading.table) {
                bar.finish_and_clear();
            }
            return;
        }
        let meter = self.tables.entry(loading.table.clone());
        let meter = meter.or_insert_with(|| match &self.bars {
            Some(bars) => Meter::Bar(bars.add(new_bar(loading))),
            None => Meter::LoggedAt(Instant::now()),
        });
        match meter {
            Meter::Bar(bar) => {
                bar.set_length(loading.estimated_rows.max(rows));
                bar.set_position(rows);
            }
            Meter::LoggedAt(time) if time.elapsed() >= PROGRESS_INTERVAL => {
                *time = Instant::now();
                match loading.estimated_rows {
                    total if total > rows => info!("loading {table}: {rows} of about {total} rows"),
                    _ => info!("loading {table}: {rows} rows"),
                }
            }
            Meter::LoggedAt(_) => {}
        }
    }
}

fn new_bar(loading: &Loading) -> ProgressBar {
    let template = match loading.estimated_rows {
        0 => "loading {prefix} {spinner} {human_pos} rows",
        _ => "loading {prefix} {wide_bar} {human_pos} of about {human_len} rows, {eta} left",
    };
    ProgressBar::hidden()
        .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
        .with_prefix(printable(&loading.table).into_owned())
}
