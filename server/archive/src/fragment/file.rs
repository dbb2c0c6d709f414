//! Writes and reads the Parquet file.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use hmhybrid_value::{Code, Error, Result};
use parquet::basic::Compression;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{
    BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type,
    Int64Type,
};
use parquet::errors::{ParquetError, Result as Parquet};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::types::Type as Node;
use serde::{Deserialize, Serialize};

use super::encoding::Values;
use super::{Cells, Encoding, Field, Fragment};
use crate::pg::json;

const KEY: &str = "hmhybrid";
const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u64,
    table: String,
    columns: Vec<Heading>,
}

#[derive(Serialize, Deserialize)]
struct Heading {
    id: i32,
    name: String,
    #[serde(rename = "type")]
    type_name: String,
    encoding: Encoding,
    /// The next Parquet column holds the keys of the values that are stored apart.
    apart: bool,
}

/// `wanted` holds the encoding to try for each field.
pub fn encode(fragment: &Fragment, wanted: &[Encoding]) -> Result<Bytes> {
    write(fragment, wanted)
        .map(Bytes::from)
        .map_err(|error| Error::new(Code::INTERNAL, format!("could not write Parquet: {error}")))
}

fn write(fragment: &Fragment, wanted: &[Encoding]) -> Parquet<Vec<u8>> {
    let (mut headings, mut nodes, mut columns) = (Vec::new(), Vec::new(), Vec::new());
    for (field, wanted) in fragment.fields.iter().zip(wanted) {
        let (encoding, values) = wanted.pack(&field.cells);
        nodes.push(Arc::new(encoding.node(&field.name)?));
        columns.push((&field.cells, values));
        if let Some(keys) = &field.apart {
            let name = format!("{} (stored apart)", field.name);
            nodes.push(Arc::new(Encoding::Text.node(&name)?));
            columns.push((keys, Encoding::Text.pack(keys).1));
        }
        headings.push(Heading {
            id: field.id,
            name: field.name.clone(),
            type_name: field.type_name.clone(),
            encoding,
            apart: field.apart.is_some(),
        });
    }
    let header = Header {
        version: VERSION,
        table: fragment.table.clone(),
        columns: headings,
    };
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_key_value_metadata(Some(vec![KeyValue::new(KEY.into(), json(&header))]));
    let schema = Node::group_type_builder("row").with_fields(nodes).build()?;
    let mut file = SerializedFileWriter::new(Vec::new(), schema.into(), properties.build().into())?;
    let mut group = file.next_row_group()?;
    for (cells, values) in columns {
        let column = group.next_column()?.expect("the schema has each column");
        write_column(column, cells, &values)?;
    }
    group.close()?;
    file.into_inner()
}

fn write_column(mut to: SerializedColumnWriter, cells: &Cells, values: &Values) -> Parquet<()> {
    let present: Vec<i16> = cells.iter().map(|cell| cell.is_some().into()).collect();
    let present = Some(&present[..]);
    match values {
        Values::Bool(all) => to.typed::<BoolType>().write_batch(all, present, None),
        Values::Int32(all) => to.typed::<Int32Type>().write_batch(all, present, None),
        Values::Int64(all) => to.typed::<Int64Type>().write_batch(all, present, None),
        Values::Float(all) => to.typed::<FloatType>().write_batch(all, present, None),
        Values::Double(all) => to.typed::<DoubleType>().write_batch(all, present, None),
        Values::Bytes(all) => to.typed::<ByteArrayType>().write_batch(all, present, None),
        Values::Fixed(all) => (to.typed::<FixedLenByteArrayType>()).write_batch(all, present, None),
    }?;
    to.close()
}

/// For bytes whose checksum has been verified.
pub fn decode(bytes: Bytes) -> Result<Fragment> {
    // The Parquet reader panics on some malformed pages.
    let decoded = catch_unwind(AssertUnwindSafe(|| open(bytes)));
    decoded.unwrap_or_else(|_| Err(unreadable("a page is malformed")))
}

fn open(bytes: Bytes) -> Result<Fragment> {
    let file = SerializedFileReader::new(bytes).map_err(unreadable)?;
    let pairs = file.metadata().file_metadata().key_value_metadata();
    let header = pairs.into_iter().flatten().find(|pair| pair.key == KEY);
    let header = header.and_then(|pair| pair.value.as_deref());
    let header: serde_json::Value =
        serde_json::from_str(header.unwrap_or_default()).map_err(unreadable)?;
    if header["version"] != VERSION {
        let message = format!("it has the later format version {}", header["version"]);
        return Err(Error::new(Code::NOT_SUPPORTED, message)
            .hint("Run the release that wrote it, or a later one."));
    }
    read(&file, serde_json::from_value(header).map_err(unreadable)?).map_err(unreadable)
}

fn unreadable(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::CORRUPT, format!("it is not a fragment: {cause}"))
}

fn read(file: &SerializedFileReader<Bytes>, header: Header) -> Parquet<Fragment> {
    let headings = header.columns.iter();
    let columns: usize = headings.map(|heading| 1 + usize::from(heading.apart)).sum();
    if file.num_row_groups() != 1 || file.metadata().row_group(0).num_columns() != columns {
        return Err(ParquetError::General("it differs from its header".into()));
    }
    let group = file.get_row_group(0)?;
    let rows = usize::try_from(group.metadata().num_rows())?;
    let mut place = 0;
    let mut next = |encoding| {
        place += 1;
        read_column(group.get_column_reader(place - 1)?, encoding, rows)
    };
    let mut fields = Vec::new();
    for heading in header.columns {
        fields.push(Field {
            cells: next(heading.encoding)?,
            apart: heading.apart.then(|| next(Encoding::Text)).transpose()?,
            id: heading.id,
            name: heading.name,
            type_name: heading.type_name,
        });
    }
    Ok(Fragment {
        table: header.table,
        rows,
        fields,
    })
}

fn read_column(from: ColumnReader, encoding: Encoding, rows: usize) -> Parquet<Cells> {
    fn all<T: DataType>(
        mut from: ColumnReaderImpl<T>,
        rows: usize,
        present: &mut Vec<i16>,
    ) -> Parquet<Vec<T::T>> {
        let mut values = Vec::new();
        from.read_records(rows, Some(present), None, &mut values)?;
        Ok(values)
    }
    let wrong = || ParquetError::General("a column differs from its heading".into());
    let mut present = Vec::new();
    let levels = &mut present;
    let values = match from {
        ColumnReader::BoolColumnReader(from) => Values::Bool(all(from, rows, levels)?),
        ColumnReader::Int32ColumnReader(from) => Values::Int32(all(from, rows, levels)?),
        ColumnReader::Int64ColumnReader(from) => Values::Int64(all(from, rows, levels)?),
        ColumnReader::FloatColumnReader(from) => Values::Float(all(from, rows, levels)?),
        ColumnReader::DoubleColumnReader(from) => Values::Double(all(from, rows, levels)?),
        ColumnReader::ByteArrayColumnReader(from) => Values::Bytes(all(from, rows, levels)?),
        ColumnReader::FixedLenByteArrayColumnReader(from) => {
            Values::Fixed(all(from, rows, levels)?)
        }
        ColumnReader::Int96ColumnReader(_) => return Err(wrong()),
    };
    if present.len() != rows {
        return Err(wrong());
    }
    let mut taken = 0;
    let cell = |level: i16| {
        if level == 0 {
            return Ok(None);
        }
        taken += 1;
        let text = encoding.unpack(&values, taken - 1);
        text.map(Some).ok_or_else(wrong)
    };
    present.into_iter().map(cell).collect()
}
