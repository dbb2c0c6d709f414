//! The journal's stored format, version 2. Later releases must go on reading it.
//!
//! ```text
//! group        = transaction*
//! transaction  = u32 (little-endian byte length)  receipt?  change*
//! receipt      = u8 4  field (idempotency key)  field (digest)  field (answers)
//! change       = u8 op  varint layout  varint n  field{n}  varint m  (varint column  field){m}
//! field        = varint 0 (NULL) | varint (length + 1)  bytes
//! ```
//!
//! The first fields are the row's primary key, of which a keyless table has none. The cells after
//! it are all other stored columns for an insert (op 1), the assigned columns for an update (op 2),
//! and none for a delete (op 3). The op's byte also carries [`Flags`]. Columns are numbered as in the
//! row of `hmhybrid.layout`, and come in that order. Values are in PostgreSQL's binary form, or its
//! text form for types that memory only carries.
//!
//! Version 1 is the same without receipts.

use hmhybrid_value::{Code, Error, Result};
use prost::encoding::{decode_varint, encode_varint};

use crate::{
    postgres::receipts::Receipt,
    row::Field,
    schema::ColumnId,
    store::{LayoutId, Table},
};

pub const VERSION: i16 = 2;
const RECEIPT: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Op {
    Insert = 1,
    Update = 2,
    Delete = 3,
}

/// What the flusher needs to know of a change besides its effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// The first change of a statement.
    pub const FIRST: Flags = Flags(0x10);
    /// Made by a foreign key's action. PostgreSQL repeats it when the statement's other changes are
    /// replayed by themselves.
    pub const DERIVED: Flags = Flags(0x20);
    /// An update that may change the row's key, or one that others refer to. Its statement must be
    /// replayed by itself.
    pub const ALONE: Flags = Flags(0x40);
    const OP_BITS: u8 = 0x0f;

    pub fn has(self, flag: Flags) -> bool {
        self.0 & flag.0 != 0
    }

    /// Those for the next change, after which none is the first.
    pub fn next(&mut self) -> Flags {
        std::mem::replace(self, Flags(self.0 & !Flags::FIRST.0))
    }

    pub fn alone(self) -> Flags {
        Flags(self.0 | Flags::ALONE.0)
    }
}

/// Appends one change to a transaction's record: the key of `keyed`, and `columns` of `row`.
pub fn write_change(
    out: &mut Vec<u8>,
    op: Op,
    flags: Flags,
    table: &Table,
    keyed: &[u8],
    row: &[u8],
    columns: &[ColumnId],
) {
    let key = &table.def.primary_key;
    out.push(op as u8 | flags.0);
    encode_varint(table.layout_id.0 as u64, out);
    encode_varint(key.len() as u64, out);
    for &column in key {
        write_field(out, table.def.field(column), keyed);
    }
    let cells = columns
        .iter()
        .filter(|column| flags.has(Flags::ALONE) || !key.contains(column));
    encode_varint(cells.clone().count() as u64, out);
    for &column in cells {
        encode_varint(column as u64, out);
        write_field(out, table.def.field(column), row);
    }
}

fn write_field(out: &mut Vec<u8>, field: Field, row: &[u8]) {
    let at = out.len();
    out.push(0);
    if field.is_null(row) {
        return;
    }
    field.get(row).write_binary(field.ty, out);
    match out.len() - at {
        length @ ..0x80 => out[at] = length as u8,
        length => {
            let mut prefix = Vec::new();
            encode_varint(length as u64, &mut prefix);
            out.splice(at..=at, prefix);
        }
    }
}

/// What a keyed transaction's record starts with.
pub fn receipt_bytes(receipt: Receipt<'_>) -> Vec<u8> {
    let mut out = vec![RECEIPT];
    for field in [
        receipt.key.as_bytes(),
        receipt.digest,
        receipt.answers.as_bytes(),
    ] {
        encode_varint(field.len() as u64 + 1, &mut out);
        out.extend_from_slice(field);
    }
    out
}

/// Takes the receipt off a transaction's record, which leaves its changes.
pub fn split_receipt(record: &[u8]) -> Result<(Option<Receipt<'_>>, &[u8])> {
    let Some(mut rest) = record.strip_prefix(&[RECEIPT]) else {
        return Ok((None, record));
    };
    let mut field = || read_field(&mut rest).flatten().ok_or_else(corrupt);
    let text = |bytes| str::from_utf8(bytes).map_err(|_| corrupt());
    let receipt = Receipt {
        key: text(field()?)?,
        digest: field()?,
        answers: text(field()?)?,
    };
    Ok((Some(receipt), rest))
}

/// Appends a transaction's record to a group.
pub fn frame(group: &mut Vec<u8>, record: &[u8]) {
    group.extend_from_slice(&(record.len() as u32).to_le_bytes());
    group.extend_from_slice(record);
}

pub fn corrupt() -> Error {
    Error::new(
        Code::CORRUPT,
        "the journal holds a record that cannot be read",
    )
    .hint("Nothing was dropped. Restore the hmhybrid schema from a backup.")
}

pub fn check_version(version: i16) -> Result<()> {
    if (1..=VERSION).contains(&version) {
        return Ok(());
    }
    let message = format!("the journal holds records of format version {version}");
    Err(Error::new(Code::NOT_SUPPORTED, message)
        .hint("Run the release that wrote them, or a later one."))
}

/// The records of a group's transactions.
pub fn transactions(mut group: &[u8]) -> Result<Vec<&[u8]>> {
    let mut records = Vec::new();
    while !group.is_empty() {
        let (length, rest) = group.split_first_chunk().ok_or_else(corrupt)?;
        let length = u32::from_le_bytes(*length) as usize;
        let (record, rest) = rest.split_at_checked(length).ok_or_else(corrupt)?;
        records.push(record);
        group = rest;
    }
    Ok(records)
}

/// A stored value; `None` is NULL.
pub type Cell<'a> = Option<&'a [u8]>;

#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub op: Op,
    pub flags: Flags,
    pub layout: LayoutId,
    /// Equal for changes to one row.
    pub key: &'a [u8],
    cells: &'a [u8],
}

impl<'a> Change<'a> {
    pub fn cells(&self) -> impl Iterator<Item = (ColumnId, Cell<'a>)> + use<'a> {
        let mut rest = self.cells;
        std::iter::from_fn(move || (!rest.is_empty()).then(|| read_cell(&mut rest))?)
    }
}

pub fn key_fields(mut key: &[u8]) -> impl Iterator<Item = Cell<'_>> {
    std::iter::from_fn(move || (!key.is_empty()).then(|| read_field(&mut key))?)
}

/// Reads a transaction's changes onto the end of `changes`.
pub fn read_changes<'a>(mut record: &'a [u8], changes: &mut Vec<Change<'a>>) -> Result<()> {
    while !record.is_empty() {
        changes.push(read_change(&mut record).ok_or_else(corrupt)?);
    }
    Ok(())
}

fn read_change<'a>(rest: &mut &'a [u8]) -> Option<Change<'a>> {
    let head = *rest.split_off_first()?;
    let op = match head & Flags::OP_BITS {
        1 => Op::Insert,
        2 => Op::Update,
        3 => Op::Delete,
        _ => return None,
    };
    let layout = LayoutId(decode_varint(rest).ok()? as i64);
    let key = read_list(rest, read_field)?;
    let cells = read_list(rest, read_cell)?;
    Some(Change {
        op,
        flags: Flags(head & !Flags::OP_BITS),
        layout,
        key,
        cells,
    })
}

fn read_list<'a, T>(
    rest: &mut &'a [u8],
    read_item: impl Fn(&mut &'a [u8]) -> Option<T>,
) -> Option<&'a [u8]> {
    let count = decode_varint(rest).ok()?;
    let start = *rest;
    for _ in 0..count {
        read_item(rest)?;
    }
    Some(&start[..start.len() - rest.len()])
}

fn read_cell<'a>(rest: &mut &'a [u8]) -> Option<(ColumnId, Cell<'a>)> {
    Some((decode_varint(rest).ok()? as usize, read_field(rest)?))
}

fn read_field<'a>(rest: &mut &'a [u8]) -> Option<Cell<'a>> {
    match decode_varint(rest).ok()? as usize {
        0 => Some(None),
        length => rest.split_off(..length - 1).map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_records_are_errors() {
        let update = [2, 7, 1, 5, 0, 0, 0, 9, 2, 1, 0, 3, 3, b'h', b'i'];
        let mut changes = Vec::new();
        read_changes(&update, &mut changes).unwrap();
        assert_eq!(
            (changes[0].op, changes[0].layout),
            (Op::Update, LayoutId(7))
        );
        assert!(key_fields(changes[0].key).eq([Some(&[0, 0, 0, 9][..])]));
        assert!(changes[0].cells().eq([(1, None), (3, Some(&b"hi"[..]))]));

        let mut group = Vec::new();
        frame(&mut group, &update);
        for cut in 1..update.len() {
            assert_eq!(read_changes(&update[..cut], &mut changes), Err(corrupt()));
            assert_eq!(transactions(&group[..cut]), Err(corrupt()));
        }
    }
}
