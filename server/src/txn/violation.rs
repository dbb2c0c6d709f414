//! The errors of broken constraints, worded as PostgreSQL words them.

use hmhybrid_value::{Code, Error};

use crate::{
    schema::{ColumnId, ForeignKey, TableDef},
    store::IndexSpec,
};

/// PostgreSQL cuts each value of a failing row at this length.
const SHOWN_BYTES: usize = 64;

fn failing_row(error: Error, table: &TableDef, row: &[u8]) -> Error {
    let values = table
        .layout
        .fields()
        .iter()
        .map(|field| match field.get(row).to_text(field.ty) {
            Some(text) if text.len() > SHOWN_BYTES => {
                format!("{}...", &text[..text.floor_char_boundary(SHOWN_BYTES)])
            }
            text => text.unwrap_or_else(|| "null".into()),
        });
    error
        .detail(format!(
            "Failing row contains ({}).",
            values.collect::<Vec<_>>().join(", ")
        ))
        .schema(&table.schema)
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

fn shown(values: impl Iterator<Item = (String, Option<String>)>) -> String {
    let (names, values): (Vec<_>, Vec<_>) = values
        .map(|(name, value)| (name, value.unwrap_or("null".into())))
        .unzip();
    format!("({})=({})", names.join(", "), values.join(", "))
}

pub fn unique(table: &TableDef, position: usize, spec: &IndexSpec, row: &[u8]) -> Error {
    let name = &table.indexes[position].name;
    let key = spec.key.iter().map(|term| {
        (
            term.expr.show(table),
            term.expr.of(row).ok().and_then(|v| v.to_text(term.ty)),
        )
    });
    Error::new(
        Code::UNIQUE_VIOLATION,
        format!("duplicate key value violates unique constraint \"{name}\""),
    )
    .detail(format!("Key {} already exists.", shown(key)))
    .schema(&table.schema)
    .table(&table.name)
    .constraint(name)
}

fn key_in(table: &TableDef, attnums: &[i16], row: &[u8]) -> String {
    let value = |column: ColumnId| {
        let field = table.field(column);
        (
            table.columns[column].name.clone(),
            field.get(row).to_text(field.ty),
        )
    };
    shown(table.numbered(attnums).into_iter().map(value))
}

/// `parent` is `None` if the key is partly NULL under MATCH FULL.
pub fn no_parent(
    table: &TableDef,
    key: &ForeignKey,
    parent: Option<&TableDef>,
    row: &[u8],
) -> Error {
    let message = format!(
        "insert or update on table \"{}\" violates foreign key constraint \"{}\"",
        table.name, key.name
    );
    let detail = match parent {
        Some(parent) => format!(
            "Key {} is not present in table \"{}\".",
            key_in(table, &key.child_columns, row),
            parent.name
        ),
        None => "MATCH FULL does not allow mixing of null and nonnull key values.".into(),
    };
    Error::new(Code::FOREIGN_KEY_VIOLATION, message)
        .detail(detail)
        .schema(&table.schema)
        .table(&table.name)
        .constraint(&key.name)
}

pub fn still_referenced(
    table: &TableDef,
    key: &ForeignKey,
    child: &TableDef,
    row: &[u8],
    restrict: bool,
) -> Error {
    let (code, setting, still) = match restrict && key.restrict_has_code {
        true => (Code::RESTRICT_VIOLATION, "RESTRICT setting of ", ""),
        false => (Code::FOREIGN_KEY_VIOLATION, "", "still "),
    };
    let (name, schema, child) = (&key.name, &child.schema, &child.name);
    let message = format!(
        "update or delete on table \"{}\" violates {setting}foreign key constraint \"{name}\" on table \"{child}\"",
        table.name
    );
    let detail = format!(
        "Key {} is {still}referenced from table \"{child}\".",
        key_in(table, &key.parent_columns, row)
    );
    Error::new(code, message)
        .detail(detail)
        .schema(schema)
        .table(child)
        .constraint(name)
}
