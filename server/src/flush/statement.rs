//! Spells a batch as set-based SQL, whose parameters are arrays of the journal's own bytes.

use hmhybrid_value::{Code, Error, Result};

use super::{
    net::Batch,
    target::{Target, TargetColumn},
};
use crate::{
    journal::record::{Cell, Op, corrupt, key_fields},
    limits::{FLUSH_STATEMENT_ROWS, MIN_COPY_ROWS},
    plan::LockMode,
};

/// A one-dimensional array in binary form.
pub struct Array {
    pub type_oid: u32,
    pub bytes: Vec<u8>,
}

impl Array {
    fn new(column: &TargetColumn, length: usize) -> Array {
        let (dimensions, has_nulls, lower_bound) = (1, 1, 1);
        let header = [
            dimensions,
            has_nulls,
            column.stored_oid,
            length as u32,
            lower_bound,
        ];
        let bytes = header.iter().flat_map(|word| word.to_be_bytes()).collect();
        Array {
            type_oid: column.array_oid,
            bytes,
        }
    }
}

/// As arrays and binary COPY both have it.
fn push_cell(out: &mut Vec<u8>, cell: Cell<'_>) {
    let length = cell.map_or(-1, |bytes| bytes.len() as i32);
    out.extend_from_slice(&length.to_be_bytes());
    out.extend_from_slice(cell.unwrap_or_default());
}

pub struct Statement {
    pub sql: String,
    pub arrays: Vec<Array>,
    /// How many it must write.
    pub rows: usize,
}

pub fn refusal(target: &Target, what: &str) -> Error {
    Error::new(Code::WRONG_STATE, format!("table {} {what}", target.label))
}

/// The SQL for `columns`, of which the key's come first. `None` if there is nothing to do.
fn sql(
    op: Op,
    lock: Option<LockMode>,
    target: &Target,
    columns: &[&TargetColumn],
) -> Result<Option<String>> {
    let table = target
        .sql_name
        .as_ref()
        .ok_or_else(|| refusal(target, "no longer exists"))?;
    // The cast to the array's type also keeps apart statements that differ in nothing else.
    let arrays = columns
        .iter()
        .zip(1..)
        .map(|(c, n)| format!("unnest(${n}::{}) c{n}", c.array_type));
    let source = format!("(SELECT {}) u", arrays.collect::<Vec<_>>().join(", "));
    // A write to a column that has since been dropped is as if it had come before the drop.
    let mut pairs = Vec::new();
    for (at, column) in columns.iter().enumerate() {
        match &column.sql_name {
            Some(name) => pairs.push((name.as_str(), format!("u.c{}{}", at + 1, column.cast))),
            None if at < target.key.len() => return Err(refusal(target, "lost a key column")),
            None => {}
        }
    }
    let (key, cells) = pairs.split_at(target.key.len());
    let same_key = key
        .iter()
        .zip(columns)
        .map(|((name, value), column)| format!("t.{name}{} = {value}", column.cast));
    let same_key = same_key.collect::<Vec<_>>().join(" AND ");
    Ok(match (op, lock) {
        (_, Some(mode)) => {
            let mode = ["KEY SHARE", "SHARE", "NO KEY UPDATE", "UPDATE"][mode as usize];
            Some(format!(
                "SELECT FROM ONLY {table} t, {source} WHERE {same_key} FOR {mode} OF t"
            ))
        }
        (Op::Delete, _) => Some(format!(
            "DELETE FROM ONLY {table} t USING {source} WHERE {same_key}"
        )),
        (Op::Update, _) if cells.is_empty() => None,
        (Op::Update, _) => {
            let set: Vec<String> = cells
                .iter()
                .map(|(name, value)| format!("{name} = {value}"))
                .collect();
            Some(format!(
                "UPDATE ONLY {table} t SET {} FROM {source} WHERE {same_key}",
                set.join(", ")
            ))
        }
        (Op::Insert, _) => {
            let (names, values): (Vec<_>, Vec<_>) = pairs.iter().cloned().unzip();
            let (names, values) = (names.join(", "), values.join(", "));
            Some(format!(
                "INSERT INTO {table} ({names}) OVERRIDING SYSTEM VALUE SELECT {values} FROM {source}"
            ))
        }
    })
}

/// The statements that write the batch, or with `lock`, that only lock its rows.
pub fn spell(batch: &Batch<'_>, target: &Target, lock: Option<LockMode>) -> Result<Vec<Statement>> {
    let columns = target
        .key
        .iter()
        .chain(&batch.columns)
        .map(|&c| target.columns.get(c));
    let columns: Vec<&TargetColumn> = columns.collect::<Option<_>>().ok_or_else(corrupt)?;
    let Some(sql) = sql(batch.op, lock, target, &columns)? else {
        return Ok(Vec::new());
    };
    // Rows that refer to each other are valid only together.
    let chunk = if target.refers_to_itself {
        usize::MAX
    } else {
        FLUSH_STATEMENT_ROWS
    };
    let statements = batch.rows.chunks(chunk).map(|rows| {
        let mut arrays: Vec<Array> = columns.iter().map(|c| Array::new(c, rows.len())).collect();
        for (key, cells) in rows {
            let cells = key_fields(key).chain(cells.iter().map(|(_, cell)| *cell));
            arrays
                .iter_mut()
                .zip(cells)
                .for_each(|(array, cell)| push_cell(&mut array.bytes, cell));
        }
        Statement {
            sql: sql.clone(),
            arrays,
            rows: rows.len(),
        }
    });
    Ok(statements.collect())
}

/// The COPY and its data for a large batch of inserts, if no value needs a conversion.
pub fn spell_copy(batch: &Batch<'_>, target: &Target) -> Option<(String, Vec<u8>)> {
    if batch.op != Op::Insert || batch.rows.len() < MIN_COPY_ROWS {
        return None;
    }
    let name = |&column: &usize| {
        target
            .columns
            .get(column)
            .filter(|column| column.as_stored)?
            .sql_name
            .as_deref()
    };
    let names: Vec<&str> = target
        .key
        .iter()
        .chain(&batch.columns)
        .map(name)
        .collect::<Option<_>>()?;
    let sql = format!(
        "COPY {} ({}) FROM STDIN (FORMAT binary)",
        target.sql_name.as_ref()?,
        names.join(", ")
    );
    // The signature, no flags and no extension.
    let mut data = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0".to_vec();
    for (key, cells) in &batch.rows {
        data.extend_from_slice(&(names.len() as i16).to_be_bytes());
        let cells = key_fields(key).chain(cells.iter().map(|(_, cell)| *cell));
        cells.for_each(|cell| push_cell(&mut data, cell));
    }
    data.extend_from_slice(&(-1_i16).to_be_bytes());
    Some((sql, data))
}
