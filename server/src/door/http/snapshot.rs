//! What the status page shows. Its shape is the page's own, and no API.

use hmhybrid_archive::Archive;
use serde_json::{Value, json};

use crate::{
    door::{Phase, Station, station::resident_bytes},
    engine::{Ending, Engine, IndexReport, StatementReport, TableReport},
    limits::{MAX_SHOWN_SQL_BYTES, MAX_SHOWN_STATEMENTS},
};

pub fn take(station: &Station) -> Value {
    let phase = station.phase();
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "group": station.home.group(),
        "ready": phase.is_ready(),
        "state": phase.state(),
        "leader": phase.leader(),
        "resident_bytes": resident_bytes(),
        "engine": phase.engine().map(|found| engine(found)),
        "archive": match &phase {
            Phase::Serving(_, archive) => archive_queue(archive),
            _ => Value::Null,
        },
    })
}

fn engine(engine: &Engine) -> Value {
    let (status, mut statements) = (engine.status(), engine.list());
    // The forwarded ones are those that need a look.
    statements.sort_by_key(|statement| statement.forwarded_because.is_none());
    statements.truncate(MAX_SHOWN_STATEMENTS);
    let latencies =
        Ending::ALL.map(|ending| (ending.name(), engine.meter.latencies(ending).buckets));
    let refusal = &status.refusal;
    json!({
        "epoch": engine.epoch.number,
        "durability": engine.settings.durability.to_string(),
        "latencies": Value::from_iter(latencies.map(|(route, buckets)| (route, json!(buckets)))),
        "lag_ms": status.backlog.lag.as_millis() as u64,
        "backlog_bytes": status.backlog.bytes,
        "flush_error": status.flush_error.as_ref().map(|error| &error.message),
        "refused": { "transactions": refusal.transactions, "tables": refusal.table_names, "cause": refusal.cause },
        "used_bytes": status.used_bytes,
        "limit_bytes": engine.settings.buffer.memory_bytes,
        "statement_count": status.statements,
        "statements": Value::from_iter(statements.iter().map(statement)),
        "tables": Value::from_iter(status.tables.iter().map(table)),
    })
}

fn statement(report: &StatementReport) -> Value {
    let sql = &*report.compiled.sql;
    let shown = &sql[..sql.floor_char_boundary(MAX_SHOWN_SQL_BYTES)];
    json!({
        "name": report.compiled.name,
        "sql": if shown.len() < sql.len() { format!("{shown}...") } else { sql.into() },
        "reason": report.forwarded_because,
    })
}

fn table(table: &TableReport) -> Value {
    let index = |index: &IndexReport| json!({ "name": index.name(), "unique": index.unique });
    let memory = &table.memory;
    json!({
        "name": table.name,
        "mode": table.mode.name(),
        "reason": table.reason,
        "rows": table.rows,
        "rows_in_memory": memory.rows,
        "row_bytes": memory.row_bytes,
        "index_bytes": memory.fixed_bytes,
        "share_bytes": memory.share_bytes,
        "references": memory.references,
        "misses": memory.misses,
        "curve": memory.curve,
        "indexes": Value::from_iter(table.indexes.iter().map(index)),
    })
}

fn archive_queue(archive: &Archive) -> Value {
    let queue = archive.queue();
    let queries = queue.queries.iter().map(|query| {
        json!({
            "id": query.query.0,
            "paused": query.paused,
            "waiting": query.waiting,
            "ready": query.ready,
            "running": query.running,
        })
    });
    json!({
        "cache_bytes": queue.cache_bytes,
        "used_bytes": queue.used_bytes,
        "fragments": queue.cached_fragments,
        "fetching": queue.drives.iter().filter(|drive| drive.fetching.is_some()).count(),
        "fetches": queue.counters.fetches,
        "switches": queue.counters.switches,
        "queries": Value::from_iter(queries),
    })
}
