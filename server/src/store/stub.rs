//! What an evicted row leaves behind: the columns that its table's indexes use.
//!
//! The primary key is among them, to fetch the row by. The others let the indexes drop the row's
//! entries when someone else changes it, by which time PostgreSQL no longer has the old values.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use crate::{
    row::Row,
    schema::{ColumnId, TableDef},
};

pub type Stub = SmallVec<[u8; 32]>;

/// Each column is its length plus one, or 0 for NULL, and then its bytes.
pub fn pack(def: &TableDef, columns: &BTreeSet<ColumnId>, row: &[u8]) -> Stub {
    let mut stub = Stub::new();
    for field in columns.iter().map(|&column| def.field(column)) {
        let mut raw = field.raw(row);
        while let (true, Some([rest @ .., 0])) = (field.is_fixed(), raw) {
            raw = Some(rest);
        }
        let mut header = raw.map_or(0, |raw| raw.len() + 1);
        while header >= 0x80 {
            stub.push(header as u8 | 0x80);
            header >>= 7;
        }
        stub.push(header as u8);
        stub.extend_from_slice(raw.unwrap_or_default());
    }
    stub
}

/// A row with the stub's columns, and NULL in the others. `stub` may be followed by padding.
pub fn unpack(def: &TableDef, columns: &BTreeSet<ColumnId>, mut stub: &[u8]) -> Row {
    def.layout.assemble(columns.iter().filter_map(|&column| {
        let last = stub.iter().position(|byte| byte & 0x80 == 0)?;
        let digits = stub.split_off(..=last)?.iter().rev();
        let header = digits.fold(0, |header, digit| header << 7 | usize::from(digit & 0x7f));
        Some((column, stub.split_off(..header.checked_sub(1)?)?))
    }))
}

/// What the row's stub would allocate. A short one lies in the row's slot.
pub fn stub_bytes(def: &TableDef, columns: &BTreeSet<ColumnId>, row: &[u8]) -> usize {
    match pack(def, columns, row).len() {
        ..=8 => 0,
        bytes => super::allocated(bytes),
    }
}
