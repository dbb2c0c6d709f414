//! A call's parameters, and how they become values of the statement's types.

use std::borrow::Cow;

use hmhybrid_value::{Code, Error, Result, Type, Value, array_elements, array_text};

use crate::{expr::Env, plan::ParamRule};

#[derive(Clone, Debug)]
pub enum Param {
    Null,
    Bool(bool),
    Int(i64),
    Real(f64),
    Text(String),
    Blob(Vec<u8>),
    /// Decoded from binary, as the type that the statement takes.
    Typed(Box<(Type, Value<'static>)>),
    /// One that memory could not read, with PostgreSQL's reading of it.
    Checked(Box<Checked>),
}

#[derive(Clone, Debug)]
pub struct Checked {
    pub given: Param,
    pub ty: Type,
    pub reading: Result<Value<'static>>,
}

impl Param {
    /// The value as a plan's parameter, or `None` if PostgreSQL has to be asked.
    pub fn admit(&self, rule: &ParamRule) -> Option<Result<Value<'_>>> {
        let value = match (self, &rule.labels) {
            (Param::Text(label), Some(labels)) if labels.contains(label) => {
                Ok(Value::Text(label.into()))
            }
            _ => match self.read_labels(rule) {
                Some(array) => Ok(array),
                None => self.read(rule.ty)?,
            },
        };
        let Some(admit) = &rule.admit else {
            return Some(value);
        };
        Some(value.and_then(|value| {
            admit
                .eval(&Env {
                    params: &[value],
                    ..Env::default()
                })
                .map(Value::into_owned)
        }))
    }

    /// An array of an enum, if memory knows all its labels.
    fn read_labels(&self, rule: &ParamRule) -> Option<Value<'static>> {
        let (Param::Text(text), Some(labels)) = (self, &rule.element_labels) else {
            return None;
        };
        let elements = array_elements(text, Type::Text)?;
        let known = elements.iter().all(|element| match element {
            Value::Text(given) => labels.iter().any(|label| label == given),
            _ => true,
        });
        known.then(|| Value::Text(array_text(&elements, Type::Text).into()))
    }

    fn read(&self, ty: Type) -> Option<Result<Value<'_>>> {
        let value = match (self, ty) {
            (Param::Null, _) => Value::Null,
            (Param::Int(n), Type::Int8) => Value::Int(*n),
            (Param::Int(n), Type::Int4) => Value::Int(i32::try_from(*n).ok()?.into()),
            (Param::Int(n), Type::Int2) => Value::Int(i16::try_from(*n).ok()?.into()),
            (Param::Text(text), Type::Opaque(_)) => {
                let element = ty.element()?;
                Value::Text(array_text(&array_elements(text, element)?, element).into())
            }
            (Param::Text(text), _) => Value::parse(text, ty)?,
            (Param::Bool(flag), Type::Bool) => Value::Bool(*flag),
            (Param::Real(x), Type::Float8) if !x.is_nan() => Value::Float(*x),
            (Param::Blob(bytes), Type::Bytea) => Value::Bytes(Cow::Borrowed(bytes)),
            (Param::Typed(typed), _) if typed.0 == ty => typed.1.borrowed(),
            (Param::Checked(checked), _) if checked.ty == ty => {
                return Some(
                    checked
                        .reading
                        .as_ref()
                        .map(Value::borrowed)
                        .map_err(Error::clone),
                );
            }
            (Param::Checked(checked), _) => return checked.given.read(ty),
            _ => match self.spell(Some(ty)) {
                Ok(text) => Value::parse(&text?, ty)?.into_owned(),
                Err(error) => return Some(Err(error)),
            },
        };
        Some(Ok(value))
    }

    /// The literal that stands for it, as a parameter of type `ty` where that is known.
    pub fn spell(&self, ty: Option<Type>) -> Result<Option<Cow<'_, str>>> {
        let text = match self {
            Param::Null => return Ok(None),
            Param::Text(text) => return Ok(Some(text.into())),
            Param::Checked(checked) => return checked.given.spell(ty),
            Param::Typed(typed) => return Ok(typed.1.to_text(typed.0).map(Cow::Owned)),
            Param::Bool(flag) => flag.to_string(),
            Param::Int(n) => n.to_string(),
            Param::Real(x) => format!("{x:?}").replace("inf", "Infinity"),
            Param::Blob(bytes) => match ty {
                // A domain over bytea is opaque.
                None | Some(Type::Bytea | Type::Opaque(_)) => {
                    return Ok(Value::Bytes(bytes.into())
                        .to_text(Type::Bytea)
                        .map(Cow::Owned));
                }
                Some(ty) => {
                    let message = format!("a blob was given for a parameter of type {}", ty.name());
                    return Err(Error::new(Code::TYPE_MISMATCH, message)
                        .hint("A blob fits bytea alone. Text fits any type."));
                }
            },
        };
        Ok(Some(text.into()))
    }

    pub fn len_bytes(&self) -> usize {
        size_of::<Param>()
            + match self {
                Param::Text(text) => text.len(),
                Param::Blob(bytes) => bytes.len(),
                _ => 0,
            }
    }
}

pub fn check_count(given: usize, required: usize) -> Result<()> {
    if given == required {
        return Ok(());
    }
    let message = format!("wrong number of parameters: {given} given, {required} required");
    Err(Error::new(Code::PROTOCOL_VIOLATION, message)
        .hint("Give one value for each of $1, $2, ...; `hmhybrid explain` lists their types."))
}
