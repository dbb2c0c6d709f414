//! `/metrics`, in Prometheus's text format. Counters start again with each term as the leader.

use std::fmt::Write;

use hmhybrid_archive::Archive;

use crate::{
    door::{Phase, Station, station::resident_bytes},
    engine::{Ending, Engine, Status, TableReport},
};

pub const KIND: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(
            self.0,
            "# HELP hmhybrid_{name} {help}\n# TYPE hmhybrid_{name} {kind}"
        );
    }

    /// A counter if its name says so, and otherwise a gauge.
    fn begin(&mut self, name: &str, help: &str) {
        self.family(
            name,
            if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            },
            help,
        );
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: f64) {
        let label = |(name, text): &(&str, &str)| {
            let text = text
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n");
            format!("{name}=\"{text}\"")
        };
        let labels = match labels {
            [] => String::new(),
            _ => format!("{{{}}}", Vec::from_iter(labels.iter().map(label)).join(",")),
        };
        let _ = writeln!(self.0, "hmhybrid_{name}{labels} {value}");
    }

    fn one(&mut self, name: &str, help: &str, value: f64) {
        self.begin(name, help);
        self.sample(name, &[], value);
    }

    fn by_route(&mut self, name: &str, help: &str, memory: f64, forwarded: f64) {
        self.begin(name, help);
        self.sample(name, &[("route", "memory")], memory);
        self.sample(name, &[("route", "forwarded")], forwarded);
    }
}

pub fn render(station: &Station) -> String {
    let (mut page, phase) = (Page::default(), station.phase());
    page.begin("info", "The server's version and group.");
    let labels = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("group", station.home.group()),
    ];
    page.sample("info", &labels, 1.0);
    page.one(
        "ready",
        "1 if the server answers calls.",
        phase.is_ready().into(),
    );
    page.one(
        "standby",
        "1 if it waits while another server leads.",
        phase.leader().is_some().into(),
    );
    if let Some(bytes) = resident_bytes() {
        page.one(
            "resident_bytes",
            "The process's resident memory.",
            bytes as f64,
        );
    }
    if let Some(engine) = phase.engine() {
        let status = engine.status();
        traffic(&mut page, engine, &status);
        journal(&mut page, engine, &status);
        tables(&mut page, &status.tables);
    }
    if let Phase::Serving(_, archive) = &phase {
        archive_queue(&mut page, archive);
    }
    page.0
}

fn traffic(page: &mut Page, engine: &Engine, status: &Status) {
    let (memory, forwarded) = (status.memory_transactions, status.forwarded_transactions);
    page.by_route(
        "transactions_total",
        "Transactions, by where they ran.",
        memory as f64,
        forwarded as f64,
    );
    let statements = engine.list();
    let forwarded = statements
        .iter()
        .filter(|s| s.forwarded_because.is_some())
        .count();
    page.by_route(
        "statements",
        "Registered statements, by route.",
        (statements.len() - forwarded) as f64,
        forwarded as f64,
    );
    page.one(
        "waiting_transactions",
        "Transactions that wait for a row lock in memory.",
        status.waiting_transactions as f64,
    );
    page.one(
        "idempotency_keys",
        "Keys that are remembered.",
        status.idempotency_keys as f64,
    );
    page.one(
        "memory_used_bytes",
        "What indexes, rows and pending writes take.",
        status.used_bytes as f64,
    );
    if let Some(bytes) = engine.settings.buffer.memory_bytes {
        page.one("memory_limit_bytes", "The setting memory.", bytes as f64);
    }

    page.family(
        "request_seconds",
        "histogram",
        "From a request's arrival to its reply.",
    );
    for ending in Ending::ALL {
        let (latencies, route) = (engine.meter.latencies(ending), ("route", ending.name()));
        let mut all = 0;
        for (seconds, count) in latencies.buckets {
            let bound = if seconds.is_finite() {
                seconds.to_string()
            } else {
                "+Inf".into()
            };
            page.sample(
                "request_seconds_bucket",
                &[route, ("le", &bound)],
                count as f64,
            );
            all = count;
        }
        page.sample("request_seconds_sum", &[route], latencies.total_seconds);
        page.sample("request_seconds_count", &[route], all as f64);
    }
}

fn journal(page: &mut Page, engine: &Engine, status: &Status) {
    let backlog = &status.backlog;
    for (name, help, value) in [
        (
            "epoch",
            "That of the lease. It rises with each new leader.",
            engine.epoch.number as f64,
        ),
        (
            "committed_position",
            "The latest commit.",
            backlog.committed.0 as f64,
        ),
        (
            "durable_position",
            "The latest commit that the journal holds.",
            status.durable.0 as f64,
        ),
        (
            "flushed_position",
            "The latest commit that the tables hold.",
            status.flushed.0 as f64,
        ),
        (
            "flush_lag_seconds",
            "The age of the oldest write that is not in its table.",
            backlog.lag.as_secs_f64(),
        ),
        (
            "backlog_bytes",
            "Journal records that await flushing.",
            backlog.bytes as f64,
        ),
        (
            "backlog_limit_bytes",
            "The backlog at which writers wait.",
            backlog.allowed_bytes as f64,
        ),
        (
            "flushed_bytes_total",
            "Journal records that have been flushed.",
            backlog.flushed_bytes as f64,
        ),
        (
            "flush_failing",
            "1 if the latest flush failed.",
            status.flush_error.is_some().into(),
        ),
        (
            "refused_transactions",
            "Acknowledged transactions that PostgreSQL will not take.",
            status.refusal.transactions as f64,
        ),
    ] {
        page.one(name, help, value);
    }
}

fn tables(page: &mut Page, tables: &[TableReport]) {
    page.begin("table_mode", "1 for the mode that the table is in.");
    for table in tables {
        page.sample(
            "table_mode",
            &[("table", &table.name), ("mode", table.mode.name())],
            1.0,
        );
    }
    let mut each = |name, help, value: fn(&TableReport) -> u64| {
        page.begin(name, help);
        for table in tables {
            page.sample(name, &[("table", &table.name)], value(table) as f64);
        }
    };
    each("table_rows", "Rows, in memory or evicted.", |t| {
        t.rows as u64
    });
    each("table_rows_in_memory", "Rows that are not evicted.", |t| {
        t.memory.rows as u64
    });
    each("table_row_bytes", "What those take.", |t| {
        t.memory.row_bytes as u64
    });
    each(
        "table_index_bytes",
        "What stays in memory for every row.",
        |t| t.memory.fixed_bytes as u64,
    );
    each(
        "table_references_total",
        "References to rows, under a memory limit.",
        |t| t.memory.references,
    );
    each("table_misses_total", "Rows that had to be fetched.", |t| {
        t.memory.misses
    });
}

fn archive_queue(page: &mut Page, archive: &Archive) {
    let queue = archive.queue();
    let waiting: usize = queue.queries.iter().map(|query| query.waiting).sum();
    for (name, help, value) in [
        (
            "archive_queries",
            "Archive queries under way.",
            queue.queries.len() as u64,
        ),
        (
            "archive_waiting_subqueries",
            "Their parts that wait for a fragment.",
            waiting as u64,
        ),
        (
            "archive_staged_bytes",
            "Fragments that are staged or on their way.",
            queue.used_bytes,
        ),
        (
            "archive_fetches_total",
            "Fetches from the archive's store.",
            queue.counters.fetches,
        ),
        (
            "archive_failed_fetches_total",
            "Those that failed.",
            queue.counters.failed_fetches,
        ),
    ] {
        page.one(name, help, value as f64);
    }
}
