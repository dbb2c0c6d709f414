//! Between PostgreSQL's text and Parquet's types.

use hmhybrid_value::{Type, Value};
use parquet::basic::{LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::data_type::{ByteArray, FixedLenByteArray};
use parquet::schema::types::Type as Node;
use serde::{Deserialize, Serialize};

use super::Cells;

/// From Parquet's epoch, 1970, to PostgreSQL's, 2000.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;
/// Of a UUID, and of a decimal.
const FIXED_BYTES: i32 = 16;
const MAX_DECIMAL_DIGITS: i32 = 38;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Encoding {
    Text,
    Boolean,
    Int16,
    Int32,
    Int64,
    Float32,
    Float64,
    Bytes,
    Uuid,
    Date,
    Timestamp,
    TimestampUtc,
    Decimal { precision: u8, scale: u8 },
}

/// The values of one column that are not NULL.
pub enum Values {
    Bool(Vec<bool>),
    Int32(Vec<i32>),
    Int64(Vec<i64>),
    Float(Vec<f32>),
    Double(Vec<f64>),
    Bytes(Vec<ByteArray>),
    Fixed(Vec<FixedLenByteArray>),
}

impl Encoding {
    /// The one to try for a type.
    pub fn natural(type_oid: u32, typmod: i32) -> Encoding {
        match Type::from_oid(type_oid) {
            Type::Bool => Encoding::Boolean,
            Type::Int2 => Encoding::Int16,
            Type::Int4 => Encoding::Int32,
            Type::Int8 => Encoding::Int64,
            Type::Float4 => Encoding::Float32,
            Type::Float8 => Encoding::Float64,
            Type::Bytea => Encoding::Bytes,
            Type::Uuid => Encoding::Uuid,
            Type::Date => Encoding::Date,
            Type::Timestamp => Encoding::Timestamp,
            Type::TimestampTz => Encoding::TimestampUtc,
            Type::Numeric if typmod >= 4 => match ((typmod - 4) >> 16, (typmod - 4) & 0xffff) {
                (precision @ 1..=MAX_DECIMAL_DIGITS, scale) if scale <= precision => {
                    let (precision, scale) = (precision as u8, scale as u8);
                    Encoding::Decimal { precision, scale }
                }
                _ => Encoding::Text,
            },
            _ => Encoding::Text,
        }
    }

    pub(super) fn node(self, name: &str) -> parquet::errors::Result<Node> {
        let moment = |utc| Some(LogicalType::timestamp(utc, TimeUnit::MICROS));
        let (physical, logical) = match self {
            Encoding::Text => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
            Encoding::Boolean => (Physical::BOOLEAN, None),
            Encoding::Int16 => (Physical::INT32, Some(LogicalType::integer(16, true))),
            Encoding::Int32 => (Physical::INT32, None),
            Encoding::Int64 => (Physical::INT64, None),
            Encoding::Float32 => (Physical::FLOAT, None),
            Encoding::Float64 => (Physical::DOUBLE, None),
            Encoding::Bytes => (Physical::BYTE_ARRAY, None),
            Encoding::Uuid => (Physical::FIXED_LEN_BYTE_ARRAY, Some(LogicalType::Uuid)),
            Encoding::Date => (Physical::INT32, Some(LogicalType::Date)),
            Encoding::Timestamp => (Physical::INT64, moment(false)),
            Encoding::TimestampUtc => (Physical::INT64, moment(true)),
            Encoding::Decimal { precision, scale } => (
                Physical::FIXED_LEN_BYTE_ARRAY,
                Some(LogicalType::decimal(scale.into(), precision.into())),
            ),
        };
        let mut node = Node::primitive_type_builder(name, physical)
            .with_repetition(Repetition::OPTIONAL)
            .with_logical_type(logical);
        if physical == Physical::FIXED_LEN_BYTE_ARRAY {
            node = node.with_length(FIXED_BYTES);
        }
        if let Encoding::Decimal { precision, scale } = self {
            node = node.with_precision(precision.into());
            node = node.with_scale(scale.into());
        }
        node.build()
    }

    /// Falls back to text if some value would not come back as it is.
    pub(super) fn pack(self, cells: &Cells) -> (Encoding, Values) {
        let is_exact = |values: &Values| {
            let mut texts = cells.iter().flatten().enumerate();
            texts.all(|(at, text)| self.unpack(values, at).as_deref() == Some(text))
        };
        match self.convert(cells).filter(is_exact) {
            Some(values) => (self, values),
            None => {
                let texts = cells.iter().flatten().map(ByteArray::from);
                (Encoding::Text, Values::Bytes(texts.collect()))
            }
        }
    }

    fn convert(self, cells: &Cells) -> Option<Values> {
        fn each<T>(cells: &Cells, read: impl Fn(&str) -> Option<T>) -> Option<Vec<T>> {
            cells.iter().flatten().map(read).collect()
        }
        let moment = |text: &str, ty| match Value::parse(text, ty)? {
            Value::Timestamp(micros) if micros != i64::MIN => micros.checked_add(EPOCH_MICROS),
            _ => None,
        };
        let fixed = |bytes: [u8; 16]| FixedLenByteArray::from(bytes.to_vec());
        Some(match self {
            Encoding::Text => return None,
            Encoding::Boolean => Values::Bool(each(cells, |text| Some(text == "t"))?),
            Encoding::Int16 | Encoding::Int32 => Values::Int32(each(cells, |t| t.parse().ok())?),
            Encoding::Int64 => Values::Int64(each(cells, |text| text.parse().ok())?),
            Encoding::Float32 => Values::Float(each(cells, |text| text.parse().ok())?),
            Encoding::Float64 => Values::Double(each(cells, |text| text.parse().ok())?),
            Encoding::Bytes => {
                Values::Bytes(each(cells, |t| match Value::parse(t, Type::Bytea)? {
                    Value::Bytes(bytes) => Some(bytes.into_owned().into()),
                    _ => None,
                })?)
            }
            Encoding::Uuid => Values::Fixed(each(cells, |t| match Value::parse(t, Type::Uuid)? {
                Value::Uuid(bytes) => Some(fixed(bytes)),
                _ => None,
            })?),
            // Parquet has no infinite dates or times. The positive ones overflow here.
            Encoding::Date => Values::Int32(each(cells, |t| match Value::parse(t, Type::Date)? {
                Value::Date(days) if days != i32::MIN => days.checked_add(EPOCH_DAYS),
                _ => None,
            })?),
            Encoding::Timestamp => Values::Int64(each(cells, |t| moment(t, Type::Timestamp))?),
            Encoding::TimestampUtc => Values::Int64(each(cells, |t| moment(t, Type::TimestampTz))?),
            Encoding::Decimal { .. } => Values::Fixed(each(cells, |text| {
                let digits: i128 = text.replace('.', "").parse().ok()?;
                Some(fixed(digits.to_be_bytes()))
            })?),
        })
    }

    /// The text of one value, or `None` if it is not of this encoding.
    pub(super) fn unpack(self, values: &Values, at: usize) -> Option<String> {
        let moment = |micros: i64| micros.checked_sub(EPOCH_MICROS).map(Value::Timestamp);
        match (self, values) {
            (Encoding::Text, Values::Bytes(all)) => all.get(at)?.as_utf8().ok().map(str::to_owned),
            (Encoding::Boolean, Values::Bool(all)) => {
                Value::Bool(*all.get(at)?).to_text(Type::Bool)
            }
            (Encoding::Int16 | Encoding::Int32, Values::Int32(all)) => {
                Some(all.get(at)?.to_string())
            }
            (Encoding::Int64, Values::Int64(all)) => Some(all.get(at)?.to_string()),
            (Encoding::Float32, Values::Float(all)) => {
                Value::Float((*all.get(at)?).into()).to_text(Type::Float4)
            }
            (Encoding::Float64, Values::Double(all)) => {
                Value::Float(*all.get(at)?).to_text(Type::Float8)
            }
            (Encoding::Bytes, Values::Bytes(all)) => {
                Value::Bytes(all.get(at)?.data().into()).to_text(Type::Bytea)
            }
            (Encoding::Uuid, Values::Fixed(all)) => {
                Value::Uuid(all.get(at)?.data().try_into().ok()?).to_text(Type::Uuid)
            }
            (Encoding::Date, Values::Int32(all)) => {
                Value::Date(all.get(at)?.checked_sub(EPOCH_DAYS)?).to_text(Type::Date)
            }
            (Encoding::Timestamp, Values::Int64(all)) => {
                moment(*all.get(at)?)?.to_text(Type::Timestamp)
            }
            (Encoding::TimestampUtc, Values::Int64(all)) => {
                moment(*all.get(at)?)?.to_text(Type::TimestampTz)
            }
            (Encoding::Decimal { scale, .. }, Values::Fixed(all)) => {
                let digits = i128::from_be_bytes(all.get(at)?.data().try_into().ok()?);
                Some(decimal_text(digits, scale.into()))
            }
            _ => None,
        }
    }
}

fn decimal_text(digits: i128, scale: usize) -> String {
    let mut text = format!("{:0>1$}", digits.unsigned_abs(), scale + 1);
    if scale > 0 {
        text.insert(text.len() - scale, '.');
    }
    if digits < 0 {
        text.insert(0, '-');
    }
    text
}
