//! `refused`: the acknowledged transactions that PostgreSQL would not take.

use std::io::{self, Write};

use clap::{ArgGroup, Args, Subcommand};
use hmhybrid_server::{RefusedAction, RefusedReport, RefusedTransaction, RowChange, refused};
use hmhybrid_value::{Code, Error};
use serde_json::{Value, json};

use crate::failure::Outcome;
use crate::offline::prepare;
use crate::output::{Output, count, printable};
use crate::settings::OfflineFlags;
use crate::table::Align::{Left, Right};
use crate::table::Table;

#[derive(Subcommand)]
pub enum Refused {
    /// Show each one's number, tables and cause
    List(OfflineFlags),
    /// Print their changes as a SQL script
    Export(OfflineFlags),
    /// Apply those that PostgreSQL takes by now, and fail if any is left
    Retry(OfflineFlags),
    /// Give up transactions for good. Export them first
    Discard(Discard),
}

#[derive(Args)]
#[command(group(ArgGroup::new("which").required(true).args(["numbers", "all"])))]
pub struct Discard {
    /// As `refused list` shows them
    #[arg(value_name = "NUMBER")]
    numbers: Vec<u64>,
    /// Give up all of them
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    flags: OfflineFlags,
}

pub async fn run(command: Refused, out: &mut Output) -> Outcome {
    let (flags, action) = match &command {
        Refused::List(flags) | Refused::Export(flags) => (flags, RefusedAction::Read),
        Refused::Retry(flags) => (flags, RefusedAction::Retry),
        Refused::Discard(args) if args.all => (&args.flags, RefusedAction::DiscardAll),
        Refused::Discard(args) => (&args.flags, RefusedAction::Discard(args.numbers.clone())),
    };
    let RefusedReport { removed, left } = refused(&prepare(&flags.0)?, action).await?;
    let (removed_text, left_count) = (count(removed, "transaction"), left.len());
    match (command, left.first()) {
        (Refused::List(_), _) => list(&left, out)?,
        (Refused::Export(_), _) => export(&left, out)?,
        (Refused::Retry(_), Some(first)) => {
            let message = format!(
                "PostgreSQL still refuses transaction {}: {}",
                first.seq, first.cause
            );
            return Err(Error::new(Code::WRONG_STATE, message)
                .detail(format!("Applied {removed_text}; {left_count} left."))
                .hint("Undo the change to its table, or export the transaction and discard it.")
                .into());
        }
        (Refused::Retry(_), None) if out.is_json() => out.object(&json!({ "applied": removed }))?,
        (Refused::Retry(_), None) => out.line(&format!("Applied {removed_text}. None is left."))?,
        (Refused::Discard(_), _) if out.is_json() => {
            out.object(&json!({ "discarded": removed, "left": left_count }))?
        }
        (Refused::Discard(_), _) => {
            out.line(&format!("Discarded {removed_text}; {left_count} left."))?
        }
    }
    Ok(())
}

fn list(all: &[RefusedTransaction], out: &mut Output) -> io::Result<()> {
    if out.is_json() {
        let one = |t: &RefusedTransaction| json!({ "number": t.seq, "tables": t.tables(), "rows": t.changes.len(), "cause": t.cause });
        return out.object(&json!({ "transactions": Value::from_iter(all.iter().map(one)) }));
    } else if all.is_empty() {
        return out.line("No transaction is refused.");
    }
    let mut listing = Table::new([
        ("number", Right),
        ("tables", Left),
        ("rows", Right),
        ("cause", Left),
    ]);
    for one in all {
        let tables = Vec::from_iter(one.tables()).join(", ");
        let row: [&str; 4] = [
            &one.seq.to_string(),
            &tables,
            &one.changes.len().to_string(),
            &one.cause,
        ];
        listing.row(row, out)?;
    }
    listing.finish(out)
}

fn export(all: &[RefusedTransaction], out: &mut Output) -> io::Result<()> {
    if out.is_json() {
        let change = |change: &RowChange| {
            let [key, values] =
                [&change.key, &change.values].map(|cells| Value::from_iter(cells.iter().cloned()));
            json!({ "table": change.table, "action": change.action, "key": key, "values": values })
        };
        let one = |t: &RefusedTransaction| json!({ "number": t.seq, "cause": t.cause, "changes": Value::from_iter(t.changes.iter().map(change)) });
        return out.object(&json!({ "transactions": Value::from_iter(all.iter().map(one)) }));
    }
    // Written as it is: escaping a control character for the terminal would change a value.
    writeln!(
        out,
        "SET standard_conforming_strings = on;\nSET client_encoding = 'UTF8';"
    )?;
    for one in all {
        writeln!(
            out,
            "\n-- Transaction {}: {}\nBEGIN;",
            one.seq,
            printable(&one.cause)
        )?;
        for change in &one.changes {
            writeln!(out, "{}", change.sql())?;
        }
        writeln!(out, "COMMIT;")?;
    }
    Ok(())
}
