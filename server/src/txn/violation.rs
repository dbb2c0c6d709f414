//! The errors of broken constraints, worded as PostgreSQL words them.

use hmhybrid_value::{Code, Error};

use crate::schema::{ColumnId, TableDef};

/// PostgreSQL cuts each value of a failing row at this length.
const SHOWN_BYTES: usize = 64;

fn values(
    table: &TableDef,
    row: &[u8],
    columns: impl Iterator<Item = ColumnId>,
    cut: usize,
) -> String {
    let shown = columns.map(|column| {
        let field = table.field(column);
        match field.get(row).to_text(field.ty) {
            Some(text) if text.len() > cut => {
                format!("{}...", &text[..text.floor_char_boundary(cut)])
            }
            text => text.unwrap_or_else(|| "null".into()),
        }
    });
    shown.collect::<Vec<_>>().join(", ")
}

fn failing_row(error: Error, table: &TableDef, row: &[u8]) -> Error {
    let values = values(table, row, 0..table.columns.len(), SHOWN_BYTES);
    error
        .detail(format!("Failing row contains ({values})."))
        .table(&table.name)
}

pub fn not_null(table: &TableDef, column: ColumnId, row: &[u8]) -> Error {
    let (column, name) = (&table.columns[column].name, &table.name);
    let message = format!(
        "null value in column \"{column}\" of relation \"{name}\" violates not-null constraint"
    );
    failing_row(Error::new(Code::NOT_NULL_VIOLATION, message), table, row).column(column)
}

pub fn check(table: &TableDef, check: &str, row: &[u8]) -> Error {
    let name = &table.name;
    let message = format!("new row for relation \"{name}\" violates check constraint \"{check}\"");
    failing_row(Error::new(Code::CHECK_VIOLATION, message), table, row).constraint(check)
}

pub fn unique(table: &TableDef, key: usize, row: &[u8]) -> Error {
    let key = &table.unique_keys[key];
    let message = format!(
        "duplicate key value violates unique constraint \"{}\"",
        key.name
    );
    let names = table.column_names(&key.columns).join(", ");
    let values = values(table, row, key.columns.iter().copied(), usize::MAX);
    Error::new(Code::UNIQUE_VIOLATION, message)
        .detail(format!("Key ({names})=({values}) already exists."))
        .table(&table.name)
        .constraint(&key.name)
}
