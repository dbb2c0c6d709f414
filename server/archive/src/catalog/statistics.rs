//! What is known of one column in one fragment.
//!
//! Invariant: every value lies within the bounds, in the order that PostgreSQL gave the column when
//! the fragment was written. NaN is the greatest number there, so it needs no special case.

use std::cmp::Ordering;

use hmhybrid_value::{Type, Value};
use serde::{Deserialize, Serialize};

use crate::fragment::Cells;
use crate::limits::MAX_BOUND_BYTES;
use crate::pg::literal;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    /// For a domain, its base type.
    type_oid: u32,
    has_nulls: bool,
    has_values: bool,
    /// The least and the greatest value.
    bounds: Option<[String; 2]>,
    /// Some values are stored apart.
    pub apart: bool,
}

impl Statistics {
    /// `bounds` are PostgreSQL's, for the types whose order only it knows.
    pub fn of(cells: &Cells, type_oid: u32, bounds: Option<[String; 2]>) -> Statistics {
        let bounds = bounds.or_else(|| plain_bounds(cells, Type::from_oid(type_oid)));
        Statistics {
            type_oid,
            has_nulls: cells.iter().any(|cell| cell.is_none()),
            has_values: cells.iter().any(|cell| cell.is_some()),
            bounds: bounds.filter(|both| both.iter().all(|text| Statistics::can_be_bound(text))),
            apart: false,
        }
    }

    pub fn can_be_bound(text: &str) -> bool {
        text.len() <= MAX_BOUND_BYTES
    }

    /// SQL that is true of every row, if anything can be said.
    pub fn truth(&self, column: &str) -> Option<String> {
        // An opaque type could be a composite, for which IS NULL means something else.
        let is_plain = !Type::from_oid(self.type_oid).is_opaque();
        let Some([least, greatest]) = &self.bounds else {
            return match (is_plain, self.has_nulls, self.has_values) {
                (true, true, false) => Some(format!("{column} IS NULL")),
                (true, false, true) => Some(format!("{column} IS NOT NULL")),
                _ => None,
            };
        };
        let (least, greatest) = (literal(least), literal(greatest));
        let within = format!("{column} >= {least} AND {column} <= {greatest}");
        Some(match self.has_nulls {
            true => format!("({within} OR {column} IS NULL)"),
            false => within,
        })
    }

    /// Whether no value of this column can equal one of the other.
    pub fn is_disjoint(&self, other: &Statistics) -> bool {
        let (ty, other_ty) = (
            Type::from_oid(self.type_oid),
            Type::from_oid(other.type_oid),
        );
        if !has_plain_order(ty) || ty != other_ty && !(ty.is_integer() && other_ty.is_integer()) {
            return false;
        }
        let (Some(ours), Some(theirs)) = (&self.bounds, &other.bounds) else {
            return !self.has_values || !other.has_values;
        };
        let is_below = |low: &str, low_ty, high: &str, high_ty| {
            let both = Value::parse(low, low_ty).zip(Value::parse(high, high_ty));
            both.is_some_and(|(low, high)| low.compare(&high, ty) == Ordering::Less)
        };
        is_below(&ours[1], ty, &theirs[0], other_ty) || is_below(&theirs[1], other_ty, &ours[0], ty)
    }
}

fn has_plain_order(ty: Type) -> bool {
    ty.is_number() || ty.is_datetime() || matches!(ty, Type::Bool | Type::Uuid)
}

fn plain_bounds(cells: &Cells, ty: Type) -> Option<[String; 2]> {
    if !has_plain_order(ty) {
        return None;
    }
    let mut bounds: Option<[(Value, &str); 2]> = None;
    for text in cells.iter().flatten() {
        let value = Value::parse(text, ty)?;
        match &mut bounds {
            None => bounds = Some([(value.clone(), text), (value, text)]),
            Some([least, _]) if value.compare(&least.0, ty).is_lt() => *least = (value, text),
            Some([_, most]) if value.compare(&most.0, ty).is_gt() => *most = (value, text),
            Some(_) => {}
        }
    }
    bounds.map(|both| both.map(|(_, text)| text.to_owned()))
}
