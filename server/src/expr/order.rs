//! How values are ordered, for comparisons, sorts and ordered indexes alike.

use std::{cmp::Ordering, sync::Arc};

use hmhybrid_value::{Collation, Type, Value};
use smallvec::SmallVec;

use super::Expr;

#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    /// The type's own order, with text by its bytes.
    Natural(Type),
    Collated(Type, Collation),
    /// An enum's labels, first to last.
    Ranked(Arc<[String]>),
}

fn text<'a>(value: &'a Value<'_>, ty: Type) -> &'a str {
    match value {
        Value::Text(text) if ty == Type::Bpchar => text.trim_end_matches(' '),
        Value::Text(text) => text,
        _ => unreachable!("only text is collated or ranked"),
    }
}

/// A label added a moment ago comes last, until the table is loaded again.
fn rank(labels: &[String], value: &Value<'_>) -> i64 {
    let label = text(value, Type::Text);
    labels
        .iter()
        .position(|known| known == label)
        .unwrap_or(labels.len()) as i64
}

impl Order {
    /// The type by which equal values are recognised.
    pub fn ty(&self) -> Type {
        match self {
            Order::Natural(ty) | Order::Collated(ty, _) => *ty,
            Order::Ranked(_) => Type::Text,
        }
    }

    /// Neither value is NULL.
    #[inline]
    pub fn compare(&self, a: &Value<'_>, b: &Value<'_>) -> Ordering {
        match self {
            Order::Natural(ty) => a.compare(b, *ty),
            Order::Collated(ty, collation) => collation.compare(text(a, *ty), text(b, *ty)),
            Order::Ranked(labels) => rank(labels, a).cmp(&rank(labels, b)),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SortTerm {
    pub expr: Expr,
    pub order: Order,
    pub descending: bool,
    pub nulls_first: bool,
}

impl SortTerm {
    pub fn ascending(expr: Expr, order: Order) -> SortTerm {
        SortTerm {
            expr,
            order,
            descending: false,
            nulls_first: false,
        }
    }
}

/// Values in a form that sorts as they do. Mostly it is bytes. Collated text is kept whole and
/// compared by its collation, because glibc's sort keys do not always agree with its comparisons.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SortKey {
    bytes: SmallVec<[u8; 24]>,
    then: Option<Box<(CollatedText, SortKey)>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct CollatedText {
    text: Box<str>,
    collation: Collation,
    descending: bool,
}

impl Ord for CollatedText {
    fn cmp(&self, other: &CollatedText) -> Ordering {
        let (a, b) = if self.descending {
            (other, self)
        } else {
            (self, other)
        };
        self.collation.compare(&a.text, &b.text)
    }
}

impl PartialOrd for CollatedText {
    fn partial_cmp(&self, other: &CollatedText) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl SortKey {
    /// Each value starts with one of these, and [`SortKey::PAST`] is above them all.
    const NULL_FIRST: u8 = 1;
    pub const VALUE: u8 = 2;
    pub const NULL_LAST: u8 = 3;
    pub const PAST: u8 = 0xff;

    fn end(&mut self) -> &mut SortKey {
        match self.then {
            Some(ref mut then) => then.1.end(),
            None => self,
        }
    }

    pub fn last_bytes(&self) -> &[u8] {
        self.then
            .as_ref()
            .map_or(&self.bytes, |then| then.1.last_bytes())
    }

    #[must_use]
    pub fn and(mut self, bytes: &[u8]) -> SortKey {
        self.end().bytes.extend_from_slice(bytes);
        self
    }

    pub fn push(&mut self, value: &Value<'_>, term: &SortTerm) {
        self.push_in(value, &term.order, term.descending, term.nulls_first);
    }

    pub(super) fn push_in(
        &mut self,
        value: &Value<'_>,
        order: &Order,
        descending: bool,
        nulls_first: bool,
    ) {
        let key = self.end();
        if value.is_null() {
            return key.bytes.push(if nulls_first {
                Self::NULL_FIRST
            } else {
                Self::NULL_LAST
            });
        }
        key.bytes.push(Self::VALUE);
        let start = key.bytes.len();
        match order {
            Order::Natural(ty) => value.write_sort_key(*ty, &mut key.bytes),
            Order::Ranked(labels) => {
                Value::Int(rank(labels, value)).write_sort_key(Type::Int8, &mut key.bytes)
            }
            Order::Collated(ty, collation) => {
                let text = CollatedText {
                    text: text(value, *ty).into(),
                    collation: *collation,
                    descending,
                };
                key.then = Some(Box::new((text, SortKey::default())));
            }
        }
        if descending {
            key.bytes[start..]
                .iter_mut()
                .for_each(|byte| *byte = !*byte);
        }
    }

    /// What it has allocated.
    pub fn heap_bytes(&self) -> usize {
        let rest = self.then.as_deref().map_or(0, |then| {
            size_of_val(then) + then.0.text.len().next_multiple_of(16) + then.1.heap_bytes()
        });
        self.bytes.capacity() * usize::from(self.bytes.spilled()) + rest
    }

    /// Roughly the memory that it takes.
    pub fn len_bytes(&self) -> usize {
        let rest = self
            .then
            .as_ref()
            .map_or(0, |then| then.0.text.len() + then.1.len_bytes());
        size_of::<SortKey>() + self.bytes.len() + rest
    }
}
