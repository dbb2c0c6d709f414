//! `register`, `unregister`, `list` and `explain`.

use std::io;
use std::path::Path;

use hmhybrid_client::Client;
use hmhybrid_client::proto::{Index, Pattern, Route, Statement};
use hmhybrid_value::{Code, Error};
use serde_json::{Value, json};

use crate::args::{Explain, Register, Server, Unregister};
use crate::failure::Outcome;
use crate::output::{Output, count};
use crate::table::{Align::Left, Table};

/// A dry run needs a name, and `--sql` gives none.
const UNNAMED: &str = "unnamed_sql";

pub async fn register(args: Register, out: &mut Output) -> Outcome {
    let patterns = read(&args.file)?;
    let client = args.server.connect().await?;
    let statements = client.register(patterns, args.replace).await?;
    Ok(print_list(&statements, " registered", out)?)
}

pub async fn unregister(args: Unregister, out: &mut Output) -> Outcome {
    let client = args.server.connect().await?;
    client.unregister(args.names.clone()).await?;
    if out.is_json() {
        return Ok(out.object(&json!({ "unregistered": args.names }))?);
    }
    Ok(out.line(&format!("Unregistered {}.", args.names.join(", ")))?)
}

pub async fn list(server: Server, out: &mut Output) -> Outcome {
    let statements = server.connect().await?.list().await?;
    Ok(print_list(&statements, "", out)?)
}

pub async fn explain(args: Explain, out: &mut Output) -> Outcome {
    let client = args.server.connect().await?;
    let statements = match args.sql {
        Some(sql) => {
            let pattern = Pattern {
                name: UNNAMED.into(),
                sql,
                origin: "--sql".into(),
            };
            client.explain(vec![pattern]).await?
        }
        None => look_up(&client, &args.targets).await?,
    };
    if out.is_json() {
        return Ok(print_json(&statements, out)?);
    }
    for (index, statement) in statements.iter().enumerate() {
        if index > 0 {
            out.line("")?;
        }
        print_plan(statement, out)?;
    }
    Ok(())
}

/// Takes each target as a registered name, or failing that as a patterns file.
async fn look_up(client: &Client, targets: &[String]) -> Outcome<Vec<Statement>> {
    let registered = client.list().await?;
    let mut statements = Vec::new();
    for target in targets {
        let path = Path::new(target);
        if let Some(statement) = registered.iter().find(|s| s.name == *target) {
            statements.push(statement.clone());
        } else if path.exists() {
            statements.extend(client.explain(read(path)?).await?);
        } else {
            let message = format!("\"{target}\" is neither a registered statement nor a file");
            let hint = "`hmhybrid list` shows the names. To explain other SQL, use --sql.";
            return Err(Error::new(Code::UNKNOWN_STATEMENT, message)
                .hint(hint)
                .into());
        }
    }
    Ok(statements)
}

fn read(path: &Path) -> Result<Vec<Pattern>, Error> {
    let patterns = hmhybrid_files::read_patterns(path)?;
    if patterns.is_empty() {
        let message = format!("{}: the file holds no statements", path.display());
        return Err(Error::new(Code::BAD_FILE, message)
            .hint("Write \"-- name: get_user\", then one statement ending in \";\"."));
    }
    let to_proto = |hmhybrid_files::Pattern { name, sql, origin }| Pattern { name, sql, origin };
    Ok(patterns.into_iter().map(to_proto).collect())
}

fn print_list(statements: &[Statement], verb: &str, out: &mut Output) -> io::Result<()> {
    if out.is_json() {
        return print_json(statements, out);
    }
    let heading = ["name", "parameters", "source", "route", "reason"];
    let mut table = Table::new(heading.map(|name| (name, Left)));
    for statement in statements {
        let row: [&str; 5] = [
            &statement.name,
            &statement.parameter_types.join(", "),
            source(statement),
            route(statement),
            &statement.reason,
        ];
        table.row(row, out)?;
    }
    table.finish(out)?;
    let total = count(statements.len() as u64, "statement");
    out.line(&format!("({total}{verb})"))
}

fn print_plan(statement: &Statement, out: &mut Output) -> io::Result<()> {
    if statement.name != UNNAMED {
        out.line(&statement.name)?;
    }
    for (index, line) in statement.sql.lines().enumerate() {
        let label = if index == 0 { "  sql" } else { "" };
        out.field(label, &line.replace('\t', "    "))?;
    }
    let types = (1..).zip(&statement.parameter_types);
    let parameters: Vec<_> = types.map(|(n, name)| format!("${n} {name}")).collect();
    let columns = statement.columns.iter();
    let columns = columns.map(|c| format!("{} {}", c.name, c.type_name));
    for (label, items) in [
        ("  parameters", parameters),
        ("  columns", columns.collect()),
    ] {
        if !items.is_empty() {
            out.field(label, &items.join(", "))?;
        }
    }
    for index in &statement.indexes {
        out.field("  index", &index_text(index))?;
    }
    out.field("  route", route(statement))?;
    if !statement.reason.is_empty() {
        out.field("  reason", &statement.reason)?;
    }
    Ok(())
}

fn print_json(statements: &[Statement], out: &mut Output) -> io::Result<()> {
    let statements: Value = statements.iter().map(statement_json).collect();
    out.object(&json!({ "statements": statements }))
}

fn statement_json(statement: &Statement) -> Value {
    let columns = statement.columns.iter();
    let columns: Value = columns
        .map(|c| json!({ "name": c.name, "type_oid": c.type_oid, "type_name": c.type_name }))
        .collect();
    json!({
        "name": statement.name,
        "sql": statement.sql,
        "parameter_types": statement.parameter_types,
        "columns": columns,
        "route": route(statement),
        "reason": statement.reason,
        "indexes": indexes_json(&statement.indexes),
        "from_file": statement.from_file,
    })
}

pub fn indexes_json(indexes: &[Index]) -> Value {
    let describe = |index: &Index| {
        json!({
            "table": index.table,
            "key": index.key,
            "condition": index.condition,
            "unique": index.unique,
        })
    };
    indexes.iter().map(describe).collect()
}

fn index_text(index: &Index) -> String {
    let mut text = format!("{} ({})", index.table, index.key.join(", "));
    if index.unique {
        text += " unique";
    }
    if !index.condition.is_empty() {
        text += &format!(" where {}", index.condition);
    }
    text
}

fn route(statement: &Statement) -> &'static str {
    match statement.route() {
        Route::Memory => "memory",
        Route::Forwarded => "forwarded",
        Route::Unspecified => "unknown",
    }
}

fn source(statement: &Statement) -> &'static str {
    match statement.from_file {
        true => "file",
        false => "register",
    }
}
