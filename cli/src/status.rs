//! `status` and `flush`.

use std::io;

use hmhybrid_client::proto::{Refusal, StatusResponse, TableMode, TableStatus};
use hmhybrid_value::{Code, Error};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::args::{Server, Status};
use crate::failure::Outcome;
use crate::output::{Output, count};
use crate::statements::indexes_json;
use crate::table::Align::{Left, Right};
use crate::table::Table;

pub async fn flush(server: Server, out: &mut Output) -> Outcome {
    server.connect().await?.flush().await?;
    if out.is_json() {
        return Ok(out.object(&json!({ "flushed": true }))?);
    }
    Ok(out.line("Every acknowledged write is in its table.")?)
}

pub async fn show(args: Status, out: &mut Output) -> Outcome {
    let status = args.server.connect().await?.status().await?;
    let stands_by = !status.leader.is_empty();
    if !status.ready && (args.ready || args.healthy && !stands_by) {
        let error = Error::new(Code::NOT_READY, "the server is not ready")
            .detail(format!("Its state is: {}.", status.state))
            .hint("Retry shortly. If this persists, read the server's log.");
        return Err(error.into());
    }
    if out.is_json() {
        return Ok(out.object(&status_json(&status))?);
    }
    print_summary(&status, out)?;
    if !status.tables.is_empty() {
        out.line("")?;
        print_tables(&status.tables, out)?;
        if status.memory_limit_bytes > 0 {
            out.line("")?;
            print_buffer(&status.tables, out)?;
        }
    }
    Ok(())
}

fn print_summary(status: &StatusResponse, out: &mut Output) -> io::Result<()> {
    let transactions = format!(
        "{} in memory, {} forwarded, {} waiting for a lock",
        status.memory_transactions, status.forwarded_transactions, status.waiting_transactions
    );
    let commits = format!(
        "{} committed, {} durable, {} flushed",
        status.committed, status.durable, status.flushed
    );
    let backlog = count(status.backlog_bytes, "byte");
    let backlog = format!("{backlog}, {} ms behind", status.flush_lag_ms);
    out.field("state", &status.state)?;
    out.field("version", &status.version)?;
    out.field("group", &status.group)?;
    if !status.leader.is_empty() {
        out.field("leader", &status.leader)?;
    }
    // It has no engine just now, or the token is an application's.
    if status.durability.is_empty() {
        return Ok(());
    }
    out.field("durability", &status.durability)?;
    out.field("epoch", &status.epoch.to_string())?;
    out.field("statements", &status.statements.to_string())?;
    out.field("transactions", &transactions)?;
    out.field("commit order", &commits)?;
    out.field("backlog", &backlog)?;
    let memory = match status.memory_limit_bytes {
        0 => format!("{}, with no limit", size(status.memory_used_bytes)),
        limit => format!("{} of {}", size(status.memory_used_bytes), size(limit)),
    };
    out.field("memory", &memory)?;
    if !status.flush_error.is_empty() {
        out.field("flush error", &status.flush_error)?;
    }
    if let Some(refused) = refusal(status) {
        let transactions = count(refused.transactions, "transaction");
        let (tables, cause) = (refused.tables.join(", "), &refused.cause);
        out.field("refused", &format!("{transactions} on {tables}: {cause}"))?;
    }
    Ok(())
}

fn print_tables(tables: &[TableStatus], out: &mut Output) -> io::Result<()> {
    let mut listing = Table::new([
        ("table", Left),
        ("mode", Left),
        ("rows", Right),
        ("indexes", Right),
        ("reason", Left),
    ]);
    for table in tables {
        let (rows, indexes) = (table.rows.to_string(), table.indexes.len().to_string());
        let row: [&str; 5] = [&table.name, mode(table), &rows, &indexes, &table.reason];
        listing.row(row, out)?;
    }
    listing.finish(out)
}

fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string()
}

fn print_buffer(tables: &[TableStatus], out: &mut Output) -> io::Result<()> {
    let mut listing = Table::new([
        ("table", Left),
        ("rows in memory", Right),
        ("they take", Right),
        ("share", Right),
        ("indexes take", Right),
        ("references", Right),
        ("misses", Right),
    ]);
    for table in tables {
        let row = [
            table.name.clone(),
            table.rows_in_memory.to_string(),
            size(table.row_bytes),
            size(table.share_bytes),
            size(table.index_bytes),
            table.references.to_string(),
            table.misses.to_string(),
        ];
        listing.row(row.each_ref().map(String::as_str), out)?;
    }
    listing.finish(out)
}

fn status_json(status: &StatusResponse) -> Value {
    let table_json = |table: &TableStatus| {
        json!({
            "name": table.name,
            "mode": mode(table),
            "reason": table.reason,
            "rows": table.rows,
            "rows_in_memory": table.rows_in_memory,
            "row_bytes": table.row_bytes,
            "index_bytes": table.index_bytes,
            "share_bytes": table.share_bytes,
            "references": table.references,
            "misses": table.misses,
            "indexes": indexes_json(&table.indexes),
        })
    };
    let refused = refusal(status)
        .map(|r| json!({ "transactions": r.transactions, "tables": r.tables, "cause": r.cause }));
    json!({
        "version": status.version,
        "ready": status.ready,
        "state": status.state,
        "group": status.group,
        "leader": status.leader,
        "idempotency_keys": status.idempotency_keys,
        "durability": status.durability,
        "epoch": status.epoch,
        "committed": status.committed,
        "durable": status.durable,
        "flushed": status.flushed,
        "backlog_bytes": status.backlog_bytes,
        "flush_lag_ms": status.flush_lag_ms,
        "flush_error": status.flush_error,
        "refused": refused,
        "tables": status.tables.iter().map(table_json).collect::<Value>(),
        "statements": status.statements,
        "memory_transactions": status.memory_transactions,
        "forwarded_transactions": status.forwarded_transactions,
        "waiting_transactions": status.waiting_transactions,
        "memory_limit_bytes": status.memory_limit_bytes,
        "memory_used_bytes": status.memory_used_bytes,
        "resident_bytes": status.resident_bytes,
    })
}

fn refusal(status: &StatusResponse) -> Option<&Refusal> {
    status.refused.as_ref().filter(|r| r.transactions > 0)
}

fn mode(table: &TableStatus) -> &'static str {
    match table.mode() {
        TableMode::Owned => "owned",
        TableMode::Followed => "followed",
        TableMode::Loading => "loading",
        TableMode::Uncached => "uncached",
        TableMode::Unspecified => "unknown",
    }
}
