//! A row as one allocation: a NULL bitmap, fixed-width values, offsets, then variable-width values.
//!
//! This form lives in memory alone, so it can change freely. The journal has its own.

use std::borrow::Cow;

use hmhybrid_value::{Interval, Numeric, Type, Value};

use crate::schema::ColumnId;

pub type Row = Box<[u8]>;

const OFFSET_BYTES: usize = size_of::<u32>();

fn fixed_width(ty: Type) -> Option<usize> {
    match ty {
        Type::Bool => Some(1),
        Type::Int2 => Some(2),
        Type::Int4 | Type::Date | Type::Float4 => Some(4),
        Type::Int8 | Type::Float8 | Type::Timestamp | Type::TimestampTz => Some(8),
        Type::Uuid | Type::Interval => Some(16),
        _ => None,
    }
}

fn array<const N: usize>(row: &[u8], at: usize) -> [u8; N] {
    row[at..at + N].try_into().expect("the slice has N bytes")
}

fn offset(row: &[u8], at: usize) -> usize {
    u32::from_le_bytes(array(row, at)) as usize
}

/// Where one column lies in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    pub ty: Type,
    column: u16,
    /// Of the value itself, or of the two offsets that enclose it.
    at: u32,
}

impl Field {
    pub fn column(self) -> ColumnId {
        self.column.into()
    }

    pub fn is_fixed(self) -> bool {
        fixed_width(self.ty).is_some()
    }

    #[inline]
    pub fn is_null(self, row: &[u8]) -> bool {
        row[self.column() / 8] & (1 << (self.column % 8)) != 0
    }

    /// The stored bytes, which are equal exactly when nothing about the value differs.
    pub fn raw(self, row: &[u8]) -> Option<&[u8]> {
        let at = self.at as usize;
        (!self.is_null(row)).then(|| match fixed_width(self.ty) {
            Some(width) => &row[at..at + width],
            None => self.variable(row),
        })
    }

    fn variable(self, row: &[u8]) -> &[u8] {
        let at = self.at as usize;
        &row[offset(row, at)..offset(row, at + OFFSET_BYTES)]
    }

    #[inline]
    pub fn get(self, row: &[u8]) -> Value<'_> {
        if self.is_null(row) {
            return Value::Null;
        }
        let at = self.at as usize;
        match self.ty {
            Type::Bool => Value::Bool(row[at] != 0),
            Type::Int2 => Value::Int(i16::from_le_bytes(array(row, at)).into()),
            Type::Int4 => Value::Int(i32::from_le_bytes(array(row, at)).into()),
            Type::Int8 => Value::Int(i64::from_le_bytes(array(row, at))),
            Type::Float4 => Value::Float(f32::from_le_bytes(array(row, at)).into()),
            Type::Float8 => Value::Float(f64::from_le_bytes(array(row, at))),
            Type::Date => Value::Date(i32::from_le_bytes(array(row, at))),
            Type::Timestamp | Type::TimestampTz => {
                Value::Timestamp(i64::from_le_bytes(array(row, at)))
            }
            Type::Uuid => Value::Uuid(array(row, at)),
            Type::Interval => Value::Interval(Interval::from_bytes(array(row, at))),
            Type::Numeric => Value::Numeric(Numeric::unpack(self.variable(row))),
            Type::Bytea => Value::Bytes(Cow::Borrowed(self.variable(row))),
            _ => Value::Text(Cow::Borrowed(
                str::from_utf8(self.variable(row)).expect("rows hold UTF-8"),
            )),
        }
    }

    fn put_fixed(self, row: &mut [u8], value: &Value<'_>) {
        let at = self.at as usize;
        let mut put = |bytes: &[u8]| row[at..at + bytes.len()].copy_from_slice(bytes);
        match (value, self.ty) {
            (Value::Null, _) => {}
            (Value::Bool(flag), _) => put(&[u8::from(*flag)]),
            (Value::Int(n), Type::Int2) => put(&(*n as i16).to_le_bytes()),
            (Value::Int(n), Type::Int4) => put(&(*n as i32).to_le_bytes()),
            (Value::Int(n) | Value::Timestamp(n), _) => put(&n.to_le_bytes()),
            (Value::Float(x), Type::Float4) => put(&(*x as f32).to_le_bytes()),
            (Value::Float(x), _) => put(&x.to_le_bytes()),
            (Value::Date(days), _) => put(&days.to_le_bytes()),
            (Value::Uuid(bytes), _) => put(bytes),
            (Value::Interval(interval), _) => put(&interval.to_bytes()),
            _ => unreachable!("a value of the wrong type for {:?}", self.ty),
        }
    }
}

#[derive(Debug)]
pub struct Layout {
    fields: Vec<Field>,
    variable: Vec<Field>,
    /// The row in which every column is NULL.
    blank: Row,
}

impl Layout {
    pub fn new(types: &[Type]) -> Layout {
        let bitmap_bytes = types.len().div_ceil(8);
        let fixed_bytes: usize = types.iter().filter_map(|&ty| fixed_width(ty)).sum();
        let (mut next_fixed, mut next_offset) = (bitmap_bytes, bitmap_bytes + fixed_bytes);
        let mut fields = Vec::new();
        for (column, &ty) in types.iter().enumerate() {
            let (next, width) = match fixed_width(ty) {
                Some(width) => (&mut next_fixed, width),
                None => (&mut next_offset, OFFSET_BYTES),
            };
            let (column, at) = (column as u16, *next as u32);
            fields.push(Field { ty, column, at });
            *next += width;
        }
        let variable: Vec<Field> = fields.iter().copied().filter(|f| !f.is_fixed()).collect();
        let mut blank = vec![0xff; bitmap_bytes];
        blank.resize(next_fixed, 0);
        if !variable.is_empty() {
            let end = (next_offset + OFFSET_BYTES) as u32;
            blank.extend(end.to_le_bytes().repeat(variable.len() + 1));
        }
        let blank = blank.into();
        Layout {
            fields,
            variable,
            blank,
        }
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    pub fn blank(&self) -> &[u8] {
        &self.blank
    }

    /// A new row. `values` are in column order, and columns left out are NULL.
    pub fn build(&self, values: &[(ColumnId, Value<'_>)]) -> Row {
        self.patch(&self.blank, values)
    }

    /// A new row from what [`Field::raw`] gave, in column order. Columns left out are NULL, and
    /// fixed-width values may lack their trailing zeros.
    pub fn assemble<'a>(&self, cells: impl Iterator<Item = (ColumnId, &'a [u8])>) -> Row {
        let (mut row, mut cells) = (self.blank.to_vec(), cells.peekable());
        for field in &self.fields {
            let (column, at) = (field.column(), field.at as usize);
            if let Some((_, raw)) = cells.next_if(|(next, _)| *next == column) {
                row[column / 8] &= !(1 << (column % 8));
                match field.is_fixed() {
                    true => row[at..at + raw.len()].copy_from_slice(raw),
                    false => row.extend_from_slice(raw),
                }
            }
            if !field.is_fixed() {
                let end = (row.len() as u32).to_le_bytes();
                row[at + OFFSET_BYTES..][..OFFSET_BYTES].copy_from_slice(&end);
            }
        }
        row.into()
    }

    /// A copy of `old` with `values`, which are in column order.
    pub fn patch(&self, old: &[u8], values: &[(ColumnId, Value<'_>)]) -> Row {
        let mut replacements = values
            .iter()
            .filter(|(column, _)| !self.fields[*column].is_fixed())
            .peekable();
        let mut row: Row = if replacements.peek().is_none() {
            old.into()
        } else {
            let mut row = Vec::with_capacity(old.len() + 128);
            row.extend_from_slice(&old[..self.blank.len()]);
            for field in &self.variable {
                match replacements.next_if(|(column, _)| *column == field.column()) {
                    None => row.extend_from_slice(field.variable(old)),
                    Some((_, Value::Null)) => {}
                    Some((_, Value::Text(text))) => row.extend_from_slice(text.as_bytes()),
                    Some((_, Value::Bytes(bytes))) => row.extend_from_slice(bytes),
                    Some((_, Value::Numeric(number))) => number.pack(&mut row),
                    Some(_) => unreachable!("a value of the wrong type for {:?}", field.ty),
                }
                let (at, end) = (field.at as usize + OFFSET_BYTES, row.len() as u32);
                row[at..at + OFFSET_BYTES].copy_from_slice(&end.to_le_bytes());
            }
            // Shrinking in place would leave the slack with the row.
            row.as_slice().into()
        };
        for (column, value) in values {
            let (field, bit) = (self.fields[*column], 1 << (column % 8));
            row[column / 8] &= !bit;
            if value.is_null() {
                row[column / 8] |= bit;
            } else if field.is_fixed() {
                field.put_fixed(&mut row, value);
            }
        }
        row
    }
}
