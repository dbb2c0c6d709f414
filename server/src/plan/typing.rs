//! Expressions with their types and collations, and PostgreSQL's rules for combining those.

use hmhybrid_value::{Type, Value};

use super::Planned;
use crate::{expr::Expr, schema::CollationOid, sql::unsupported};

/// Where an expression's collation comes from. Later kinds override earlier ones.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Collated {
    #[default]
    ByDefault,
    ByColumn(CollationOid),
    Explicitly(CollationOid),
}

impl Collated {
    pub fn of<'a>(operands: impl IntoIterator<Item = &'a Typed>) -> Planned<Collated> {
        use Collated::*;
        let mut all = operands.into_iter().map(|operand| operand.collated);
        all.try_fold(ByDefault, |a, b| match (a, b) {
            (ByColumn(x), ByColumn(y)) | (Explicitly(x), Explicitly(y)) if x != y => {
                unsupported("mixing collations")
            }
            (_, ByDefault) | (Explicitly(_), _) => Ok(a),
            _ => Ok(b),
        })
    }

    pub fn oid(self) -> CollationOid {
        match self {
            Collated::ByDefault => CollationOid::DEFAULT,
            Collated::ByColumn(oid) | Collated::Explicitly(oid) => oid,
        }
    }
}

#[derive(Clone, PartialEq)]
pub(super) struct Typed {
    pub expr: Expr,
    /// `None` for a quoted string or NULL, which takes its type from where it stands.
    pub ty: Option<Type>,
    pub collated: Collated,
}

impl Typed {
    pub fn new(expr: Expr, ty: Type) -> Typed {
        Typed {
            expr,
            ty: Some(ty),
            collated: Collated::ByDefault,
        }
    }

    pub fn literal(text: Option<&str>) -> Typed {
        let value = text.map_or(Value::Null, |text| Value::Text(text.to_owned().into()));
        Typed {
            expr: Expr::Const(value),
            ty: None,
            collated: Collated::ByDefault,
        }
    }

    pub fn number(text: &str) -> Planned<Typed> {
        let read = |ty| {
            Some(Typed::new(
                Expr::Const(Value::parse(text, ty)?.into_owned()),
                ty,
            ))
        };
        let typed = [Type::Int4, Type::Int8, Type::Numeric]
            .into_iter()
            .find_map(read);
        typed.map_or_else(|| unsupported(format!("the number {text}")), Ok)
    }

    /// Only text has a collation to pass on.
    pub fn collated(mut self, collated: Collated) -> Typed {
        if self.own_type().is_text() && collated != Collated::ByColumn(CollationOid::DEFAULT) {
            self.collated = collated;
        }
        self
    }

    /// Its type where nothing else suggests one.
    pub fn own_type(&self) -> Type {
        self.ty.unwrap_or(Type::Text)
    }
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
pub(super) fn is_relabelling(from: Type, to: Type) -> bool {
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

/// The type in which an operator takes both its operands.
pub(super) fn operand_type(a: Option<Type>, b: Option<Type>) -> Planned<Type> {
    let a = a.or(b).unwrap_or(Type::Text);
    let b = b.unwrap_or(a);
    let either = |ty| a == ty || b == ty;
    match wider(&NUMBERS, a, b).or(wider(&TIMES, a, b)) {
        Some(Type::Float4) if a != b => Ok(Type::Float8),
        Some(ty) => Ok(ty),
        None if a.is_text() && b.is_text() => Ok(if either(Type::Bpchar) && !either(Type::Text) {
            Type::Bpchar
        } else {
            Type::Text
        }),
        None if a == b => Ok(a),
        None => unsupported(format!("an operator on {} and {}", a.name(), b.name())),
    }
}

/// The one type of the branches of CASE, or the items of COALESCE or IN.
pub(super) fn common_type<'a>(items: impl IntoIterator<Item = &'a Typed>) -> Planned<Type> {
    let mut known = items.into_iter().filter_map(|item| item.ty);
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
