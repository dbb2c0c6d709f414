//! A query's parameters. Every piece of its SQL is given all of them, with the same types.

use hmhybrid_proto::{self as pb, value::Kind};
use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::Rows;

use crate::pg::Session;

#[derive(Default)]
pub struct Params {
    pub types: Vec<u32>,
    texts: Vec<Option<String>>,
}

impl Params {
    pub fn new(values: Vec<pb::Value>, types: Vec<u32>) -> Result<Params> {
        let (given, required) = (values.len(), types.len());
        if given != required {
            let message = format!("wrong number of parameters: {given} given, {required} required");
            return Err(Error::new(Code::PROTOCOL_VIOLATION, message)
                .hint("Give one value for each of $1, $2, ..."));
        }
        let spelled = values.into_iter().zip(&types);
        let texts = spelled.map(|(value, oid)| spell(value, *oid));
        Ok(Params {
            texts: texts.collect::<Result<_>>()?,
            types,
        })
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.texts.iter().flatten().map(String::as_str)
    }

    pub fn queue(&self, session: &mut Session, sql: &str) -> Result<()> {
        let texts: Vec<_> = self.texts.iter().map(Option::as_deref).collect();
        session.queue_query(sql, &self.types, &texts)
    }

    pub async fn run(&self, session: &mut Session, sql: &str) -> Result<Rows> {
        self.queue(session, sql)?;
        session.queue_sync();
        Ok(session.collect().await?.pop().unwrap_or_default())
    }
}

/// The literal that stands for a value of this type.
pub fn spell(value: pb::Value, type_oid: u32) -> Result<Option<String>> {
    let Some(kind) = value.kind else {
        return Ok(None);
    };
    Ok(match (kind, Type::from_oid(type_oid)) {
        (Kind::Text(text), _) => Some(text),
        (Kind::Boolean(flag), _) => Some(flag.to_string()),
        (Kind::Integer(n), _) => Some(n.to_string()),
        (Kind::Real(x), _) => Some(format!("{x:?}").replace("inf", "Infinity")),
        // A domain over bytea is opaque.
        (Kind::Blob(bytes), Type::Bytea | Type::Opaque(_)) => {
            Value::Bytes(bytes.into()).to_text(Type::Bytea)
        }
        (Kind::Blob(_), ty) => {
            let message = format!("a blob was given for a value of type {}", ty.name());
            return Err(Error::new(Code::TYPE_MISMATCH, message)
                .hint("A blob fits bytea alone. Text fits any type."));
        }
    })
}
