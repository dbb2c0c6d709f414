//! PostgreSQL's rules for the types of operators, literals and conversions.

use std::borrow::Cow;

use hmhybrid_value::{Arith, Type, Typmod, Value};
use sqlparser::ast::{self, CharacterLength, DataType, ExactNumberInfo, TimezoneInfo};

use crate::{
    expr::{Comparison, Expr, Op},
    sql::{Planned, unsupported},
};

#[derive(Clone)]
pub(super) enum Typed {
    Known(Expr, Type),
    /// A quoted string or NULL, which takes its type from where it stands.
    Literal(Option<String>),
}

/// Each converts to those after it without a written cast.
const NUMBERS: [Type; 6] = [
    Type::Int2,
    Type::Int4,
    Type::Int8,
    Type::Numeric,
    Type::Float4,
    Type::Float8,
];
const TIMES: [Type; 3] = [Type::Date, Type::Timestamp, Type::TimestampTz];

fn wider(ladder: &[Type], a: Type, b: Type) -> Option<Type> {
    let rank = |ty| ladder.iter().position(|&step| step == ty);
    Some(ladder[rank(a)?.max(rank(b)?)])
}

/// Whether values of `from` are already values of `to`.
fn is_relabelling(from: Type, to: Type) -> bool {
    use Type::*;
    from == to
        || matches!(
            (from, to),
            (Int2, Int4 | Int8)
                | (Int4, Int8)
                | (Float4, Float8)
                | (Text | Varchar, Text | Varchar)
                | (Timestamp | TimestampTz, Timestamp | TimestampTz)
        )
}

impl Typed {
    pub fn boolean(op: Op, operands: Vec<Expr>) -> Typed {
        Typed::Known(Expr::Apply(op, operands), Type::Bool)
    }

    pub fn number(text: &str) -> Planned<Typed> {
        let read = |ty| {
            Some(Typed::Known(
                Expr::Const(Value::parse(text, ty)?.into_owned()),
                ty,
            ))
        };
        let typed = [Type::Int4, Type::Int8, Type::Numeric]
            .into_iter()
            .find_map(read);
        typed.map_or_else(|| unsupported(format!("the number {text}")), Ok)
    }

    pub fn ty(&self) -> Option<Type> {
        match self {
            Typed::Known(_, ty) => Some(*ty),
            Typed::Literal(_) => None,
        }
    }

    pub fn varies_by_row(&self) -> bool {
        matches!(self, Typed::Known(expr, _) if expr.varies_by_row())
    }

    /// Converts to `to`. PostgreSQL has accepted the statement, so the conversion is allowed.
    pub fn coerce(self, to: Type) -> Planned<Expr> {
        match self {
            Typed::Literal(None) => Ok(Expr::Const(Value::Null)),
            Typed::Literal(Some(text)) => match Value::parse(&text, to) {
                Some(value) => Ok(Expr::Const(value.into_owned())),
                None => unsupported(format!("the literal '{text}'")),
            },
            Typed::Known(expr, from) if is_relabelling(from, to) => Ok(expr),
            Typed::Known(expr, from) if from.can_cast(to) => {
                Ok(Expr::Apply(Op::Cast { from, to }, vec![expr]))
            }
            Typed::Known(_, from) => {
                unsupported(format!("a cast from {} to {}", from.name(), to.name()))
            }
        }
    }

    /// Converts to `ty` with a length or precision, by a written cast or by assignment.
    pub fn convert(self, ty: Type, typmod: Typmod, explicit: bool) -> Planned<Expr> {
        let expr = self.coerce(ty)?;
        if typmod == Typmod::NONE || expr == Expr::Const(Value::Null) {
            Ok(expr)
        } else if matches!(ty, Type::Opaque(_)) {
            unsupported("a length or precision on this type")
        } else {
            Ok(Expr::Apply(
                Op::Fit {
                    ty,
                    typmod,
                    explicit,
                },
                vec![expr],
            ))
        }
    }

    /// A literal of a type that memory only carries, already in PostgreSQL's own spelling.
    pub fn opaque(text: String, ty: Type) -> Typed {
        Typed::Known(Expr::Const(Value::Text(Cow::Owned(text))), ty)
    }
}

/// The type in which an operator takes both its operands.
fn operand_type(a: &Typed, b: &Typed) -> Planned<Type> {
    let a_ty = a.ty().or(b.ty()).unwrap_or(Type::Text);
    let b_ty = b.ty().unwrap_or(a_ty);
    let either = |ty| a_ty == ty || b_ty == ty;
    match wider(&NUMBERS, a_ty, b_ty) {
        Some(Type::Float4) if a_ty != b_ty => Ok(Type::Float8),
        Some(ty) => Ok(ty),
        None if a_ty.is_text() && b_ty.is_text() => {
            let padded = either(Type::Bpchar) && !either(Type::Text);
            Ok(if padded { Type::Bpchar } else { Type::Text })
        }
        None if is_relabelling(a_ty, b_ty) && !matches!(a_ty, Type::Opaque(_)) => Ok(a_ty),
        None => unsupported(format!(
            "an operator on {} and {}",
            a_ty.name(),
            b_ty.name()
        )),
    }
}

pub(super) fn compare(comparison: Comparison, a: Typed, b: Typed) -> Planned<Typed> {
    let ty = operand_type(&a, &b)?;
    if ty.is_text() && !matches!(comparison, Comparison::Eq | Comparison::Ne) {
        return unsupported("ordering text");
    }
    let operands = vec![a.coerce(ty)?, b.coerce(ty)?];
    Ok(Typed::boolean(Op::Compare(comparison, ty), operands))
}

pub(super) fn distinct(a: Typed, b: Typed) -> Planned<Typed> {
    let ty = operand_type(&a, &b)?;
    Ok(Typed::boolean(
        Op::Distinct(ty),
        vec![a.coerce(ty)?, b.coerce(ty)?],
    ))
}

pub(super) fn arith(arith: Arith, a: Typed, b: Typed) -> Planned<Typed> {
    let ty = operand_type(&a, &b)?;
    if !ty.is_number() {
        return unsupported(format!("arithmetic on {}", ty.name()));
    }
    let operands = vec![a.coerce(ty)?, b.coerce(ty)?];
    Ok(Typed::Known(
        Expr::Apply(Op::Arith(arith, ty), operands),
        ty,
    ))
}

pub(super) fn concat(a: Typed, b: Typed) -> Planned<Typed> {
    // Beside bytea, an array or jsonb, `||` is another operator.
    let plain = |t: &Typed| !matches!(t.ty(), Some(Type::Bytea | Type::Opaque(_)));
    if !plain(&a) || !plain(&b) {
        return unsupported("|| on this type");
    }
    let operands = vec![a.coerce(Type::Text)?, b.coerce(Type::Text)?];
    Ok(Typed::Known(Expr::Apply(Op::Concat, operands), Type::Text))
}

/// The one type of the branches of CASE, or the items of COALESCE or IN.
pub(super) fn common_type<'a>(items: impl IntoIterator<Item = &'a Typed>) -> Planned<Type> {
    let mut known = items.into_iter().filter_map(Typed::ty);
    let first = known.next().unwrap_or(Type::Text);
    known.try_fold(first, |a, b| {
        let same = (a == b || a.is_text() && b.is_text()).then_some(a);
        let common = same.or(wider(&NUMBERS, a, b)).or(wider(&TIMES, a, b));
        common.map_or_else(
            || unsupported(format!("mixing {} and {}", a.name(), b.name())),
            Ok,
        )
    })
}

/// The type that a cast names.
pub(super) fn named_type(named: &ast::DataType) -> Planned<(Type, Typmod)> {
    // Lengths and precisions are stored with the size of a varlena header added.
    const HEADER: i32 = 4;
    let length = |length: &Option<CharacterLength>, default| match length {
        Some(CharacterLength::IntegerLength { length, .. }) => Typmod(*length as i32 + HEADER),
        _ => default,
    };
    let digits = |precision: u64, scale: i64| {
        Typmod((((precision as i32) << 16) | (scale as i32 & 0x7ff)) + HEADER)
    };
    let ty = match named {
        DataType::Bool | DataType::Boolean => Type::Bool,
        DataType::SmallInt(None) | DataType::Int2(None) => Type::Int2,
        DataType::Int(None) | DataType::Integer(None) | DataType::Int4(None) => Type::Int4,
        DataType::BigInt(None) | DataType::Int8(None) => Type::Int8,
        DataType::Real | DataType::Float4 => Type::Float4,
        DataType::DoublePrecision | DataType::Float8 | DataType::Float(ExactNumberInfo::None) => {
            Type::Float8
        }
        DataType::Text => Type::Text,
        DataType::Uuid => Type::Uuid,
        DataType::Bytea => Type::Bytea,
        DataType::Date => Type::Date,
        DataType::Custom(name, _) if named.to_string() == "bpchar" && name.0.len() == 1 => {
            Type::Bpchar
        }
        DataType::Varchar(n) | DataType::CharacterVarying(n) => {
            return Ok((Type::Varchar, length(n, Typmod::NONE)));
        }
        DataType::Char(n) | DataType::Character(n) => {
            return Ok((Type::Bpchar, length(n, Typmod(1 + HEADER))));
        }
        DataType::Numeric(info) | DataType::Decimal(info) => {
            let typmod = match *info {
                ExactNumberInfo::None => Typmod::NONE,
                ExactNumberInfo::Precision(precision) => digits(precision, 0),
                ExactNumberInfo::PrecisionAndScale(precision, scale) => digits(precision, scale),
            };
            return Ok((Type::Numeric, typmod));
        }
        DataType::Timestamp(precision, zone) => {
            let zoned = matches!(zone, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone);
            let ty = if zoned {
                Type::TimestampTz
            } else {
                Type::Timestamp
            };
            return Ok((
                ty,
                precision.map_or(Typmod::NONE, |p| Typmod(p.min(6) as i32)),
            ));
        }
        _ => return unsupported(format!("a cast to {named}")),
    };
    Ok((ty, Typmod::NONE))
}
