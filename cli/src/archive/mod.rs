//! `hmhybrid archive`. Doc comments here are the help text.

mod jobs;
mod list;

use clap::{ArgGroup, Args, Subcommand};
use hmhybrid_client::proto::{ArchiveRule, Value, value::Kind};
use serde_json::json;

use crate::args::{Format, Server};
use crate::failure::Outcome;
use crate::output::Output;

#[derive(Subcommand)]
pub enum Archive {
    /// Write rows to fragments, and then delete them from their table
    Move(Move),
    /// Run a SELECT over hot and archived rows
    Query(Query),
    /// Show the archived tables, or one table's fragments
    List(Tables),
    /// Read every fragment, and check it against the catalog
    Verify(Tables),
    /// Put archived rows back into their table
    Restore(Restore),
    /// Have rows moved as they grow old
    Rule(Rule),
    /// Say that the archived values of an altered column are to be read as they are
    Accept(Accept),
    /// Run the scheduler against a modelled device, and report what it saves
    Simulate(crate::simulate::Simulate),
}

#[derive(Args)]
pub struct Move {
    /// The table, named as SQL would
    table: String,
    /// Which rows, as SQL; `true` for all
    #[arg(long = "where", value_name = "CONDITION", allow_hyphen_values = true)]
    condition: String,
    /// Cut fragments along this column, so that conditions on it prune [default: the primary key]
    #[arg(long, value_name = "COLUMN")]
    order_by: Option<String>,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
pub struct Query {
    /// One SELECT, from one table or a join of two
    #[arg(allow_hyphen_values = true)]
    sql: String,
    /// $1, $2, ... as PostgreSQL reads literals
    #[arg(value_name = "PARAMETER", allow_negative_numbers = true)]
    params: Vec<String>,
    /// The parameter that stands for NULL
    #[arg(long, value_name = "TEXT", default_value = r"\N")]
    null: String,
    /// How to print the rows
    #[arg(long, value_enum, default_value_t = Format::Table, ignore_case = true)]
    pub format: Format,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
pub struct Tables {
    /// This table alone
    table: Option<String>,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
pub struct Restore {
    /// The table, named as SQL would
    table: String,
    /// Only this fragment; may be repeated
    #[arg(long = "fragment", value_name = "ID")]
    fragments: Vec<u64>,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
#[command(group(ArgGroup::new("action").required(true).args(["older_than", "remove"])))]
pub struct Rule {
    /// The table, named as SQL would
    table: String,
    /// The date or timestamp that gives a row's age
    #[arg(long, requires = "older_than", conflicts_with = "remove")]
    column: Option<String>,
    /// An interval, such as '90 days'
    #[arg(long, value_name = "INTERVAL", requires = "column")]
    older_than: Option<String>,
    /// Remove the table's rule
    #[arg(long)]
    remove: bool,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
pub struct Accept {
    /// The table, named as SQL would
    table: String,
    /// The column, named as SQL would
    column: String,
    /// Its value in rows that were archived before it was added; \N for NULL
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    fill: Option<String>,
    #[command(flatten)]
    server: Server,
}

pub async fn run(command: Archive, out: &mut Output) -> Outcome {
    match command {
        Archive::Move(args) => jobs::move_rows(args, out).await,
        Archive::Query(args) => jobs::query(args, out).await,
        Archive::List(args) => list::run(args, out).await,
        Archive::Verify(args) => jobs::verify(args, out).await,
        Archive::Restore(args) => jobs::restore(args, out).await,
        Archive::Rule(args) => rule(args, out).await,
        Archive::Accept(args) => accept(args, out).await,
        Archive::Simulate(args) => crate::simulate::run(args, out),
    }
}

async fn rule(args: Rule, out: &mut Output) -> Outcome {
    let rule = args.column.zip(args.older_than);
    let rule = rule.map(|(column, older_than)| ArchiveRule { column, older_than });
    let client = args.server.connect().await?;
    client.archive().set_rule(&args.table, rule.clone()).await?;
    if out.is_json() {
        return Ok(out.object(&json!({ "rule": rule.as_ref().map(list::rule_json) }))?);
    }
    let table = &args.table;
    Ok(out.line(&match rule {
        Some(rule) => format!("Rows of {table} will move once {}.", list::rule_text(&rule)),
        None => format!("{table} has no rule."),
    })?)
}

async fn accept(args: Accept, out: &mut Output) -> Outcome {
    let fill = args.fill.map(|text| Value {
        kind: (text != r"\N").then_some(Kind::Text(text)),
    });
    let (client, table, column) = (args.server.connect().await?, &args.table, &args.column);
    client.archive().accept(table, column, fill).await?;
    if out.is_json() {
        return Ok(out.object(&json!({ "accepted": true }))?);
    }
    Ok(out.line(&format!(
        "Column {column} of {table} is read from all fragments."
    ))?)
}
