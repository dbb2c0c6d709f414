//! The format of a fragment: one Parquet row group, described by JSON under the key `hmhybrid`.
//!
//! Invariant: decoding gives back, byte for byte, the text that PostgreSQL printed. A column gets
//! its natural Parquet type only if all its values in the fragment survive that; else it is text.

mod encoding;
mod file;

pub use encoding::Encoding;
pub use file::{decode, encode};

use crate::limits::{CELL_OVERHEAD_BYTES, ROW_OVERHEAD_BYTES};

#[derive(Clone, Debug, PartialEq)]
pub struct Fragment {
    /// At the time of writing, as are the names and types of the fields.
    pub table: String,
    pub rows: usize,
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// The column's id in its table's shape, which outlasts its name.
    pub id: i32,
    pub name: String,
    pub type_name: String,
    pub cells: Cells,
    /// For each row, the key of the object that holds its value, whose cell is then NULL.
    pub apart: Option<Cells>,
}

impl Fragment {
    /// An estimate of its size as a table.
    pub fn staged_bytes(&self) -> u64 {
        let columns = self.fields.iter();
        let columns = columns.flat_map(|field| [Some(&field.cells), field.apart.as_ref()]);
        let text_bytes: usize = columns.flatten().map(|cells| cells.text.len()).sum();
        let per_row = ROW_OVERHEAD_BYTES + CELL_OVERHEAD_BYTES * self.fields.len() as u64;
        text_bytes as u64 + per_row * self.rows as u64
    }
}

/// One column's values as text, packed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cells {
    text: String,
    ends: Vec<usize>,
    nulls: Vec<bool>,
}

impl Cells {
    pub fn push(&mut self, cell: Option<&str>) {
        self.text.push_str(cell.unwrap_or_default());
        self.ends.push(self.text.len());
        self.nulls.push(cell.is_none());
    }

    pub fn get(&self, row: usize) -> Option<&str> {
        let start = row.checked_sub(1).map_or(0, |before| self.ends[before]);
        (!self.nulls[row]).then(|| &self.text[start..self.ends[row]])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&str>> {
        (0..self.ends.len()).map(|row| self.get(row))
    }
}

impl<T: AsRef<str>> FromIterator<Option<T>> for Cells {
    fn from_iter<I: IntoIterator<Item = Option<T>>>(values: I) -> Cells {
        let mut cells = Cells::default();
        for value in values {
            cells.push(value.as_ref().map(T::as_ref));
        }
        cells
    }
}
