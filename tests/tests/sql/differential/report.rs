//! The words for a difference.

use std::fmt::Write;

use super::{answer::Session, database::create_database};
use crate::generate::{Invocation, Schema};

pub fn calls(calls: &[Invocation]) -> String {
    let param = |param: &Option<String>| param.as_ref().map_or("NULL".into(), |p| format!("{p:?}"));
    let mut text = String::new();
    for Invocation { statement, params } in calls {
        let name = statement.name.as_deref().unwrap_or("unregistered");
        let params = Vec::from_iter(params.iter().map(param)).join(", ");
        let _ = writeln!(text, "{name}: {}\n  with {params}", statement.sql);
    }
    text
}

/// Every table, on a third database: the other two have run on past the difference.
pub async fn rows_after(schema: &Schema, history: &[Vec<Invocation<'_>>]) -> String {
    let mut replay = Session::connect(&create_database(schema).await).await;
    replay.run(history).await;
    let mut text = String::new();
    for dump in schema.dumps() {
        let _ = write!(text, "  {dump}");
        for row in replay.0.query(&dump, &[]).await.expect("a dump").rows {
            let cells = row.iter().map(|cell| cell.as_deref().unwrap_or("NULL"));
            let _ = write!(text, "\n    {}", Vec::from_iter(cells).join("|"));
        }
        text.push('\n');
    }
    text.trim_end().into()
}

/// The generator's tables and columns have a digit in their names, and reasons differ by no more.
pub fn without_names(reason: &str) -> String {
    let is_name = |word: &str| word.contains(|c: char| c.is_ascii_digit());
    let words = reason
        .split(' ')
        .map(|word| if is_name(word) { "_" } else { word });
    Vec::from_iter(words).join(" ")
}
