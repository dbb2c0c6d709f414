//! A client's statements and portals, and what kind of work each is.

use std::sync::Arc;

use bytes::Bytes;
use hmhybrid_value::{Code, Error, Result, Type};

use super::{
    codec::{self, is_plain_text},
    environment::Environment,
    message::{Bind, Formats},
};
use crate::{
    engine::{Argument, Call, Engine, Match, Target},
    limits::MAX_SQL_BYTES,
    schema::Output,
    template::Template,
    txn::{Answer, Param, cell_bytes},
};

/// Transaction control that needs no word with PostgreSQL.
#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    /// With its command tag.
    Begin(&'static str),
    Commit,
    Rollback,
}

impl Control {
    fn of(template: &Template) -> Option<Control> {
        let mut words = template.key.split_terminator('\0');
        let control = match words.next()? {
            "begin" => Control::Begin("BEGIN"),
            "start" if words.next()? == "transaction" => Control::Begin("START TRANSACTION"),
            "commit" | "end" => Control::Commit,
            "rollback" | "abort" => Control::Rollback,
            _ => return None,
        };
        let words: Vec<&str> = words.collect();
        let modes = match &words[..] {
            ["work" | "transaction", modes @ ..]
                if control != Control::Begin("START TRANSACTION") =>
            {
                modes
            }
            modes => modes,
        };
        let usual = matches!(
            modes,
            ["isolation", "level", "read", "committed"]
                | ["read", "write"]
                | ["isolation", "level", "read", "committed", "read", "write"]
        );
        // A stated level may differ from the session's own, but then nothing runs in memory.
        (modes.is_empty() || usual && matches!(control, Control::Begin(_))).then_some(control)
    }
}

#[derive(Clone)]
pub enum Role {
    Control { control: Control, has_modes: bool },
    Matched(Arc<Match>),
    Other,
}

fn has_readable_literals(found: &Match) -> bool {
    let mut arguments = found.arguments.iter().zip(&found.plan.params);
    arguments.all(|(argument, rule)| match argument {
        Argument::Literal(Some(text)) => codec::is_readable(text, rule.ty),
        _ => true,
    })
}

impl Role {
    pub async fn of(engine: &Engine, sql: &str, declared: &[u32]) -> Role {
        if sql.len() > MAX_SQL_BYTES {
            return Role::Other;
        }
        let template = Template::of(sql);
        match Control::of(&template).filter(|_| declared.is_empty()) {
            Some(control) => Role::Control {
                control,
                has_modes: template.key.contains("read"),
            },
            None => engine
                .find_match(&template, declared)
                .await
                .filter(has_readable_literals)
                .map_or(Role::Other, |found| Role::Matched(Arc::new(found))),
        }
    }
}

pub struct Prepared {
    /// Tells it from earlier statements of its name.
    pub id: u64,
    pub name: Box<[u8]>,
    /// The client's Parse, for PostgreSQL to get when it first has to run the statement.
    pub parse: Bytes,
    pub sql: String,
    pub declared: Vec<u32>,
    /// Its columns, if it was the door that prepared it.
    pub outputs: Option<Arc<[Output]>>,
}

impl Prepared {
    /// Fails, as PostgreSQL does, if DDL has changed the columns that the client was told of.
    pub fn check_outputs(&self, now: &[Output]) -> Result<()> {
        let facts = |output: &Output| (output.name.clone(), output.ty, output.origin.typmod);
        if self
            .outputs
            .as_ref()
            .is_none_or(|told| told.iter().map(facts).eq(now.iter().map(facts)))
        {
            return Ok(());
        }
        Err(Error::new(
            Code::NOT_SUPPORTED,
            "cached plan must not change result type",
        ))
    }
}

/// How to give PostgreSQL a statement that memory turns out not to run.
pub enum Origin {
    Bind(Arc<Prepared>, Bytes),
    Query(String),
}

/// A statement with its values, which memory is to run.
pub struct Bound {
    pub found: Arc<Match>,
    pub formats: Formats,
    pub origin: Origin,
}

pub enum Portal {
    Control(Control),
    Ready(Arc<Bound>, Call),
    /// With the number of rows sent so far.
    Suspended(Arc<Bound>, Answer, usize),
    Finished(Arc<Bound>),
    /// PostgreSQL has it.
    Remote(Option<Arc<Prepared>>),
}

impl Portal {
    pub fn held_bytes(&self) -> usize {
        let bind = |bound: &Bound| match &bound.origin {
            Origin::Bind(_, frame) => frame.len(),
            Origin::Query(sql) => sql.len(),
        };
        match self {
            Portal::Ready(bound, _) | Portal::Finished(bound) => bind(bound),
            Portal::Suspended(bound, answer, _) => {
                bind(bound) + answer.cells.iter().map(cell_bytes).sum::<usize>()
            }
            Portal::Control(_) | Portal::Remote(_) => 0,
        }
    }
}

/// The call that runs `found`, unless the values, their formats or the settings need PostgreSQL.
/// A simple query has no `bind`.
pub fn call(found: &Match, bind: Option<&Bind<'_>>, environment: &Environment) -> Option<Call> {
    let (plan, outputs) = (&*found.plan, &found.compiled.signature.outputs);
    let values = bind.map_or(&[][..], |bind| &bind.values);
    let fits = bind.is_none_or(|bind| {
        bind.formats.fit(values.len()) && bind.result_formats.fit(outputs.len())
    });
    let sendable = |(at, ty): (usize, Type)| match bind
        .is_some_and(|bind| bind.result_formats.is_binary(at))
    {
        true => !ty.is_opaque() || is_plain_text(ty, plan),
        false => environment.spells(ty, plan),
    };
    let usable = fits
        && found.is_in_memory()
        && values.len() == found.param_types.len()
        && environment.suits(plan);
    (usable
        && outputs
            .iter()
            .map(|output| output.ty)
            .enumerate()
            .all(sendable))
    .then_some(())?;

    let param = |(argument, ty): (&Argument, Type)| {
        let (bytes, binary) = match argument {
            Argument::Param(n) => (
                values[*n],
                bind.is_some_and(|bind| bind.formats.is_binary(*n)),
            ),
            Argument::Literal(text) => (text.as_deref().map(str::as_bytes), false),
        };
        match bytes {
            None => Some(Param::Null),
            Some(bytes) if binary || environment.spells(ty, plan) => {
                codec::param(bytes, binary, ty, plan)
            }
            Some(_) => None,
        }
    };
    let params = found
        .arguments
        .iter()
        .zip(plan.params.iter().map(|rule| rule.ty))
        .map(param);
    Some(Call {
        target: Target::Compiled(found.compiled.clone()),
        params: params.collect::<Option<_>>()?,
    })
}
