//! Statements and the server's state, as protobuf messages.

use hmhybrid_proto as pb;

use super::convert::column;
use crate::{
    door::{Station, station::resident_bytes},
    engine::{IndexReport, StatementReport, TableMode},
};

fn index(report: IndexReport) -> pb::Index {
    let IndexReport {
        table,
        key,
        condition,
        unique,
        order,
        groups,
        aggregates,
    } = report;
    pb::Index {
        table,
        key,
        condition,
        unique,
        order,
        groups,
        aggregates,
    }
}

pub fn statement(report: &StatementReport) -> pb::Statement {
    let compiled = &report.compiled;
    let (parameter_types, output_types) = compiled
        .type_names
        .split_at(compiled.signature.params.len());
    let outputs = compiled.signature.outputs.iter().zip(output_types);
    let route = if report.forwarded_because.is_some() {
        pb::Route::Forwarded
    } else {
        pb::Route::Memory
    };
    pb::Statement {
        name: compiled.name.clone(),
        sql: compiled.sql.to_string(),
        parameter_types: parameter_types.to_vec(),
        columns: outputs
            .map(|(output, name)| column(output, name.clone()))
            .collect(),
        route: route.into(),
        reason: report.forwarded_because.clone().unwrap_or_default(),
        indexes: report.indexes().into_iter().map(index).collect(),
        from_file: compiled.from_file,
    }
}

pub fn server_status(station: &Station, brief: bool) -> pb::StatusResponse {
    let phase = station.phase();
    let head = pb::StatusResponse {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        ready: phase.is_ready(),
        state: phase.state(),
        epoch: phase
            .engine()
            .map_or(0, |engine| engine.epoch.number as u64),
        group: station.home.group().to_owned(),
        leader: phase.leader().unwrap_or_default().to_owned(),
        ..Default::default()
    };
    let Some(engine) = phase.engine().filter(|_| !brief) else {
        return head;
    };
    let status = engine.status();
    let tables = status.tables.into_iter().map(|table| pb::TableStatus {
        name: table.name,
        mode: match table.mode {
            TableMode::Owned => pb::TableMode::Owned,
            TableMode::Followed => pb::TableMode::Followed,
            TableMode::Loading => pb::TableMode::Loading,
            TableMode::Uncached => pb::TableMode::Uncached,
        }
        .into(),
        reason: table.reason,
        rows: table.rows as u64,
        indexes: table.indexes.into_iter().map(index).collect(),
        rows_in_memory: table.memory.rows as u64,
        row_bytes: table.memory.row_bytes as u64,
        index_bytes: table.memory.fixed_bytes as u64,
        share_bytes: table.memory.share_bytes,
        references: table.memory.references,
        misses: table.memory.misses,
    });
    let refusal = status.refusal;
    pb::StatusResponse {
        durability: engine.settings.durability.to_string(),
        committed: status.backlog.committed.0,
        durable: status.durable.0,
        flushed: status.flushed.0,
        backlog_bytes: status.backlog.bytes as u64,
        flush_lag_ms: status.backlog.lag.as_millis() as u64,
        flush_error: status
            .flush_error
            .map(|error| error.message.clone())
            .unwrap_or_default(),
        refused: (refusal.transactions > 0).then_some(pb::Refusal {
            transactions: refusal.transactions,
            tables: refusal.table_names,
            cause: refusal.cause,
        }),
        tables: tables.collect(),
        statements: status.statements as u64,
        memory_transactions: status.memory_transactions,
        forwarded_transactions: status.forwarded_transactions,
        resident_bytes: resident_bytes().unwrap_or(0),
        waiting_transactions: status.waiting_transactions as u64,
        memory_limit_bytes: engine.settings.buffer.memory_bytes.unwrap_or(0),
        memory_used_bytes: status.used_bytes as u64,
        idempotency_keys: status.idempotency_keys as u64,
        ..head
    }
}
