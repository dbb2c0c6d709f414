//! `hmhybrid archive list`.

use std::io::Write;

use hmhybrid_client::proto::{ArchiveFragment, ArchiveListResponse, ArchiveRule, ArchiveTable};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::Tables;
use crate::failure::Outcome;
use crate::output::Output;
use crate::table::{Align, Table};

pub async fn run(args: Tables, out: &mut Output) -> Outcome {
    let client = args.server.connect().await?;
    let listed = client.archive().list(args.table.as_deref()).await?;
    if out.is_json() {
        return Ok(out.object(&as_json(&listed))?);
    }
    let (staged, cache) = (listed.staged_bytes, listed.cache_bytes);
    out.field("store", &listed.store)?;
    out.field("device", &listed.device)?;
    out.field(
        "cache",
        &format!("{} of {}", HumanBytes(staged), HumanBytes(cache)),
    )?;
    writeln!(out)?;
    if listed.tables.is_empty() {
        return Ok(out.line("Nothing is archived.")?);
    }
    print_tables(&listed.tables, out)?;
    if !listed.fragments.is_empty() {
        writeln!(out)?;
        print_fragments(&listed.fragments, out)?;
    }
    Ok(())
}

fn print_tables(tables: &[ArchiveTable], out: &mut Output) -> Outcome {
    let numbers = ["rows", "fragments", "large values", "size"].map(|name| (name, Align::Right));
    let heading = [("table", Align::Left)].into_iter().chain(numbers);
    let mut printed = Table::new(heading.chain([("rule", Align::Left)]));
    for table in tables {
        let name = match table.dropped {
            true => format!("{} (dropped, id {})", table.name, table.id),
            false => table.name.clone(),
        };
        let mut rule = table.rule.as_ref().map(rule_text).unwrap_or_default();
        if !table.rule_error.is_empty() {
            rule += &format!("; it failed: {}", table.rule_error);
        }
        let counts = [table.rows, table.fragments, table.large_values].map(|n| n.to_string());
        let cells = [name].into_iter().chain(counts);
        printed.row(
            cells.chain([HumanBytes(table.bytes).to_string(), rule]),
            out,
        )?;
    }
    Ok(printed.finish(out)?)
}

fn print_fragments(fragments: &[ArchiveFragment], out: &mut Output) -> Outcome {
    let numbers = ["fragment", "rows", "size"].map(|name| (name, Align::Right));
    let mut printed = Table::new(numbers.into_iter().chain([("key", Align::Left)]));
    for fragment in fragments {
        let (id, rows) = (fragment.id.to_string(), fragment.rows.to_string());
        let size = HumanBytes(fragment.bytes).to_string();
        printed.row([&id, &rows, &size, &fragment.key], out)?;
    }
    Ok(printed.finish(out)?)
}

pub fn rule_text(rule: &ArchiveRule) -> String {
    format!("{} is older than {}", rule.column, rule.older_than)
}

pub fn rule_json(rule: &ArchiveRule) -> Value {
    json!({ "column": rule.column, "older_than": rule.older_than })
}

fn as_json(listed: &ArchiveListResponse) -> Value {
    let table = |table: &ArchiveTable| {
        json!({
            "id": table.id,
            "name": table.name,
            "dropped": table.dropped,
            "rows": table.rows,
            "fragments": table.fragments,
            "large_values": table.large_values,
            "bytes": table.bytes,
            "rule": table.rule.as_ref().map(rule_json),
            "rule_error": Some(&table.rule_error).filter(|text| !text.is_empty()),
        })
    };
    let fragment = |fragment: &ArchiveFragment| {
        json!({
            "id": fragment.id,
            "key": fragment.key,
            "platter": fragment.platter,
            "rows": fragment.rows,
            "bytes": fragment.bytes,
            "sha256": fragment.sha256,
        })
    };
    json!({
        "store": listed.store,
        "device": listed.device,
        "cache_bytes": listed.cache_bytes,
        "staged_bytes": listed.staged_bytes,
        "fetches": listed.fetches,
        "platter_switches": listed.platter_switches,
        "tables": listed.tables.iter().map(table).collect::<Value>(),
        "fragments": listed.fragments.iter().map(fragment).collect::<Value>(),
    })
}
