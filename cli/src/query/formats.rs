//! The three ways to print rows.

use std::io::{self, Write};
use std::mem;

use hmhybrid_client::proto::{ArchiveProgress, Column, Value};
use hmhybrid_value::Error;
use serde_json::json;

use super::cell;
use crate::args::Format;
use crate::failure::error_json;
use crate::output::{Output, count};
use crate::table::Table;

#[derive(Default)]
pub struct Summary {
    pub rows: u64,
    pub affected: u64,
    pub forwarded: bool,
    pub repeated: bool,
    /// Of an archive query.
    pub archive: Option<ArchiveProgress>,
}

pub trait Printer {
    fn row(&mut self, values: &[Value], out: &mut Output) -> io::Result<()>;

    fn finish(&mut self, _: &Summary, _: &mut Output) -> io::Result<()> {
        Ok(())
    }

    /// Ends the output of a call that failed after its first rows.
    fn fail(&mut self, _: &Error, _: &mut Output) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(format: Format, columns: &[Column], out: &mut Output) -> io::Result<Box<dyn Printer>> {
    Ok(match format {
        _ if out.is_json() => Box::new(Json::start(columns, out)?),
        Format::Json => Box::new(Json::start(columns, out)?),
        Format::Csv => Box::new(Csv::start(columns, out)?),
        Format::Table => Box::new(Text::start(columns)),
    })
}

pub struct Text {
    columns: Vec<Column>,
    /// `None` for a statement that returns no columns.
    table: Option<Table>,
}

impl Text {
    pub fn start(columns: &[Column]) -> Text {
        let heading = columns.iter().map(|c| (c.name.as_str(), cell::align(c)));
        Text {
            columns: columns.to_vec(),
            table: (!columns.is_empty()).then(|| Table::new(heading)),
        }
    }
}

impl Printer for Text {
    fn row(&mut self, values: &[Value], out: &mut Output) -> io::Result<()> {
        let cells = values.iter().zip(&self.columns);
        let texts = cells.map(|(value, column)| cell::text(value, column).unwrap_or("NULL".into()));
        self.table.as_mut().map_or(Ok(()), |t| t.row(texts, out))
    }

    fn finish(&mut self, summary: &Summary, out: &mut Output) -> io::Result<()> {
        if let Some(table) = &mut self.table {
            table.finish(out)?;
        }
        let rows = if summary.affected > 0 || self.table.is_none() && summary.rows == 0 {
            count(summary.affected, "row") + " affected"
        } else {
            count(summary.rows, "row")
        };
        let route = match (summary.archive, summary.forwarded) {
            (Some(done), _) => {
                let needed = count(done.fragments, "fragment");
                format!("{needed} needed, {} pruned", done.pruned)
            }
            _ if summary.repeated => "by an earlier call with this key".into(),
            (None, true) => "forwarded".into(),
            (None, false) => "in memory".into(),
        };
        writeln!(out, "({rows}, {route})")
    }

    fn fail(&mut self, _: &Error, out: &mut Output) -> io::Result<()> {
        self.table.as_mut().map_or(Ok(()), |t| t.finish(out))
    }
}

/// CSV as PostgreSQL's COPY reads it: NULL is an empty field, and empty text is `""`.
pub struct Csv {
    columns: Vec<Column>,
}

impl Csv {
    pub fn start(columns: &[Column], out: &mut Output) -> io::Result<Csv> {
        if !columns.is_empty() {
            record(columns.iter().map(|column| Some(&column.name)), out)?;
        }
        let columns = columns.to_vec();
        Ok(Csv { columns })
    }
}

impl Printer for Csv {
    fn row(&mut self, values: &[Value], out: &mut Output) -> io::Result<()> {
        let cells = values.iter().zip(&self.columns);
        record(cells.map(|(value, column)| cell::text(value, column)), out)
    }
}

fn record(
    fields: impl Iterator<Item = Option<impl AsRef<str>>>,
    out: &mut Output,
) -> io::Result<()> {
    for (index, field) in fields.enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        let Some(text) = field.as_ref().map(AsRef::as_ref) else {
            continue;
        };
        // A bare `\.` would end a COPY.
        if matches!(text, "" | r"\.") || text.contains([',', '"', '\n', '\r']) {
            write!(out, "\"{}\"", text.replace('"', "\"\""))?;
        } else {
            out.write_all(text.as_bytes())?;
        }
    }
    writeln!(out)
}

/// One object. Rows are arrays, because two columns may share a name.
pub struct Json {
    columns: Vec<Column>,
    separator: &'static str,
}

impl Json {
    pub fn start(columns: &[Column], out: &mut Output) -> io::Result<Json> {
        let describe = |c: &Column| json!({ "name": c.name, "type_oid": c.type_oid });
        let described: serde_json::Value = columns.iter().map(describe).collect();
        write!(out, r#"{{"columns":{described},"rows":["#)?;
        Ok(Json {
            columns: columns.to_vec(),
            separator: "",
        })
    }
}

impl Printer for Json {
    fn row(&mut self, values: &[Value], out: &mut Output) -> io::Result<()> {
        let cells = values.iter().zip(&self.columns);
        let row: serde_json::Value = cells.map(|(v, column)| cell::json(v, column)).collect();
        write!(out, "{}{row}", mem::replace(&mut self.separator, ","))
    }

    fn finish(&mut self, summary: &Summary, out: &mut Output) -> io::Result<()> {
        if let Some(done) = summary.archive {
            let (fragments, pruned, large) = (done.fragments, done.pruned, done.large_values);
            let totals =
                format!(r#""fragments":{fragments},"pruned":{pruned},"large_values":{large}"#);
            return writeln!(out, "],{totals}}}");
        }
        let (affected, forwarded) = (summary.affected, summary.forwarded);
        let repeated = if summary.repeated {
            r#","repeated":true"#
        } else {
            ""
        };
        writeln!(
            out,
            r#"],"rows_affected":{affected},"forwarded":{forwarded}{repeated}}}"#
        )
    }

    fn fail(&mut self, error: &Error, out: &mut Output) -> io::Result<()> {
        writeln!(out, r#"],"error":{}}}"#, error_json(error))
    }
}
