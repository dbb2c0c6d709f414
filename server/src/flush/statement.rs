//! Writes one batch of net rows to its table with set-based statements.

use hmhybrid_value::{Code, Error, Result};
use sqlx::{
    AssertSqlSafe, Encode, PgConnection, Postgres,
    encode::IsNull,
    error::BoxDynError,
    postgres::{PgArgumentBuffer, PgTypeInfo, types::Oid},
};

use super::{
    net::{Batch, NetRow},
    target::{Target, TargetColumn},
};
use crate::{
    journal::record::{Cell, Op, corrupt, key_fields},
    limits::FLUSH_STATEMENT_ROWS,
    postgres::pg_error,
};

/// A one-dimensional array in binary form. Journal cells go into it as they are.
struct Array {
    array_oid: u32,
    bytes: Vec<u8>,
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
            array_oid: column.array_oid,
            bytes,
        }
    }

    fn push(&mut self, cell: Cell<'_>) {
        let length = cell.map_or(-1, |bytes| bytes.len() as i32);
        self.bytes.extend_from_slice(&length.to_be_bytes());
        self.bytes.extend_from_slice(cell.unwrap_or_default());
    }
}

impl sqlx::Type<Postgres> for Array {
    fn type_info() -> PgTypeInfo {
        <Vec<Vec<u8>> as sqlx::Type<Postgres>>::type_info()
    }
}

impl Encode<'_, Postgres> for Array {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        buffer.extend_from_slice(&self.bytes);
        Ok(IsNull::No)
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(PgTypeInfo::with_oid(Oid(self.array_oid)))
    }
}

fn refusal(target: &Target, what: &str) -> Error {
    Error::new(Code::WRONG_STATE, format!("table {} {what}", target.label))
}

/// The statement for `columns`, of which the key's come first. `None` if there is nothing to do.
fn sql(op: Op, target: &Target, columns: &[&TargetColumn]) -> Result<Option<String>> {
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
    let join = |pairs: &[(&str, String)], prefix: &str, separator: &str| {
        let equations = pairs
            .iter()
            .map(|(name, value)| format!("{prefix}{name} = {value}"));
        equations.collect::<Vec<_>>().join(separator)
    };
    let same_key = join(key, "t.", " AND ");
    Ok(match op {
        Op::Delete => Some(format!(
            "DELETE FROM ONLY {table} t USING {source} WHERE {same_key}"
        )),
        Op::Update if cells.is_empty() => None,
        Op::Update => {
            let set = join(cells, "", ", ");
            Some(format!(
                "UPDATE ONLY {table} t SET {set} FROM {source} WHERE {same_key}"
            ))
        }
        Op::Insert => {
            let (names, values): (Vec<_>, Vec<_>) = pairs.iter().cloned().unzip();
            let (names, values) = (names.join(", "), values.join(", "));
            Some(format!(
                "INSERT INTO {table} ({names}) OVERRIDING SYSTEM VALUE SELECT {values} FROM {source}"
            ))
        }
    })
}

pub async fn write(
    conn: &mut PgConnection,
    target: &Target,
    batch: &Batch,
    rows: &[&NetRow<'_>],
) -> Result<()> {
    let columns = target
        .key
        .iter()
        .chain(&batch.columns)
        .map(|&c| target.columns.get(c));
    let columns: Vec<&TargetColumn> = columns.collect::<Option<_>>().ok_or_else(corrupt)?;
    let Some(sql) = sql(batch.op.0, target, &columns)? else {
        return Ok(());
    };
    for rows in rows.chunks(FLUSH_STATEMENT_ROWS) {
        let mut arrays: Vec<Array> = columns.iter().map(|c| Array::new(c, rows.len())).collect();
        for row in rows {
            let cells = key_fields(row.key).chain(row.cells.iter().map(|(_, cell)| *cell));
            arrays
                .iter_mut()
                .zip(cells)
                .for_each(|(array, cell)| array.push(cell));
        }
        let query = sqlx::query(AssertSqlSafe(sql.as_str()));
        let query = arrays
            .into_iter()
            .fold(query, |query, array| query.bind(array));
        let done = query.execute(&mut *conn).await.map_err(pg_error)?;
        if done.rows_affected() != rows.len() as u64 {
            return Err(refusal(target, "does not hold the rows that memory held"));
        }
    }
    Ok(())
}
