//! What the planner has been told by PostgreSQL.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use hmhybrid_value::{CaseMap, Collation, Type, Value};

use super::{Halt, Planned};
use crate::{
    schema::{CollationOid, SequenceOid, TableDef},
    sql::unsupported,
};

/// A question for PostgreSQL. Names are as SQL spells them.
pub enum Wanted {
    Table(String),
    Type(String),
    Sequence(String),
    Literal(String, Type),
    Order(CollationOid),
    Case(CollationOid),
}

/// An entry of `None` was asked for, and is of no use to memory.
#[derive(Default)]
pub struct Catalog {
    pub tables: HashMap<String, Option<Arc<TableDef>>>,
    pub types: HashMap<String, Option<Type>>,
    pub sequences: HashMap<String, Option<SequenceOid>>,
    pub literals: HashMap<(String, Type), Option<Value<'static>>>,
    pub orders: HashMap<CollationOid, Option<Collation>>,
    pub cases: HashMap<CollationOid, Option<Arc<CaseMap>>>,
}

fn look_up<K: Hash + Eq, V>(
    known: &HashMap<K, Option<V>>,
    key: K,
    wanted: impl FnOnce(K) -> Wanted,
    what: impl FnOnce(&K) -> String,
) -> Planned<&V> {
    match known.get(&key) {
        Some(Some(found)) => Ok(found),
        Some(None) => unsupported(what(&key)),
        None => Err(Halt::Missing(wanted(key))),
    }
}

impl Catalog {
    pub(super) fn table(&self, name: String) -> Planned<&Arc<TableDef>> {
        look_up(&self.tables, name, Wanted::Table, |name| {
            format!("reading {name}")
        })
    }

    pub(super) fn named_type(&self, name: String) -> Planned<Type> {
        look_up(&self.types, name, Wanted::Type, |name| {
            format!("a cast to {name}")
        })
        .copied()
    }

    pub(super) fn sequence(&self, name: String) -> Planned<SequenceOid> {
        look_up(&self.sequences, name, Wanted::Sequence, |name| {
            format!("the sequence {name}")
        })
        .copied()
    }

    pub(super) fn literal(&self, text: String, ty: Type) -> Planned<Value<'static>> {
        if let Some(value) = Value::parse(&text, ty) {
            return Ok(value.into_owned());
        }
        let lower = text.to_ascii_lowercase();
        let is_json = matches!(ty, Type::Opaque(114 | 3802));
        let mut words = lower.split(|c: char| !c.is_ascii_alphabetic());
        if !is_json && words.any(|word| matches!(word, "now" | "today" | "tomorrow" | "yesterday"))
        {
            return unsupported(format!(
                "the literal '{text}', which depends on when it is read,"
            ));
        }
        let wanted = |(text, ty)| Wanted::Literal(text, ty);
        look_up(&self.literals, (text, ty), wanted, |(text, _)| {
            format!("the literal '{text}'")
        })
        .cloned()
    }

    pub(super) fn order(&self, collation: CollationOid) -> Planned<Collation> {
        let what = |_: &_| "ordering text by a collation that this machine cannot reproduce".into();
        look_up(&self.orders, collation, Wanted::Order, what).copied()
    }

    pub(super) fn case(&self, collation: CollationOid) -> Planned<Arc<CaseMap>> {
        look_up(&self.cases, collation, Wanted::Case, |_| {
            "changing case under this collation".into()
        })
        .cloned()
    }
}
