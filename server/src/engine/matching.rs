//! Finds the registered statement that a client's own SQL amounts to.
//!
//! Invariant: a match has the parameter types that PostgreSQL would give the client's text. Where
//! the client declares others than the pattern's, or writes a number in a parameter's place, the
//! pattern is planned again for those types, as a variant.

use std::sync::{Arc, atomic::Ordering};

use hmhybrid_value::Type;

use super::{Compiled, Compiler, Engine};
use crate::{
    limits::{MAX_PATTERNS, MAX_VARIANTS, TURN_WAIT},
    plan::Plan,
    postgres::within,
    template::{Filling, Template},
};

/// Where one of a pattern's parameters gets its value.
#[derive(Clone, PartialEq)]
pub enum Argument {
    /// The client's parameter of this number, from 0.
    Param(usize),
    Literal(Option<String>),
}

pub struct Match {
    pub compiled: Arc<Compiled>,
    pub plan: Arc<Plan>,
    pub arguments: Vec<Argument>,
    /// Those of the client's parameters.
    pub param_types: Vec<Type>,
}

impl Match {
    pub fn is_in_memory(&self) -> bool {
        !self.is_outdated() && self.compiled.in_memory.load(Ordering::Relaxed)
    }

    pub fn is_outdated(&self) -> bool {
        self.compiled.outdated.load(Ordering::Relaxed)
    }
}

/// A pattern's name has no control characters, so a variant's cannot be taken for one.
pub(super) fn pattern_of(name: &str) -> &str {
    name.split_once('\0').map_or(name, |(pattern, _)| pattern)
}

/// What fills each of the pattern's parameters, with its type's OID, or 0 if its place decides.
fn unify(
    pattern: &Compiled,
    given: &Template,
    declared: &[u32],
) -> Option<(Vec<Argument>, Vec<u32>)> {
    let mut found: Vec<Option<(Argument, u32)>> = vec![None; pattern.signature.params.len()];
    for (slot, given) in pattern.template.slots.iter().zip(&given.slots) {
        let Filling::Param(at) = slot.filling else {
            (slot.filling == given.filling).then_some(())?;
            continue;
        };
        let argument = match &given.filling {
            Filling::Param(n) => (
                Argument::Param(*n),
                declared
                    .get(*n)
                    .copied()
                    .filter(|&oid| oid != UNKNOWN_OID)
                    .unwrap_or(0),
            ),
            Filling::Literal(text, ty) => {
                (Argument::Literal(text.clone()), ty.map_or(0, Type::oid))
            }
            Filling::Fixed(_) => return None,
        };
        if let Some(earlier) = found.get_mut(at)?.replace(argument.clone()) {
            // Each untyped literal takes the type of its own place, and a parameter that of its first.
            let ty = pattern.signature.params[at];
            let reads_alike = ty.is_integer() || matches!(ty, Type::Text | Type::Uuid | Type::Bool);
            (earlier == argument
                && (reads_alike || !matches!(argument, (Argument::Literal(Some(_)), 0))))
            .then_some(())?;
        }
    }
    found.into_iter().collect()
}

const UNKNOWN_OID: u32 = 705;

impl Engine {
    /// `declared` are the OIDs that the client gave its parameters.
    pub async fn find_match(&self, given: &Template, declared: &[u32]) -> Option<Match> {
        let (pattern, (arguments, oids)) = {
            let state = self.state.read();
            let mut alike = state.by_template.get(&given.key)?.iter();
            alike.find_map(|pattern| Some((pattern.clone(), unify(pattern, given, declared)?)))?
        };
        let as_registered = oids
            .iter()
            .zip(&pattern.signature.params)
            .all(|(&oid, ty)| oid == 0 || oid == ty.oid());
        let compiled = if as_registered {
            pattern
        } else {
            self.variant(&pattern, &oids).await?
        };

        let mut param_types: Vec<Option<Type>> = vec![None; declared.len()];
        for (argument, &ty) in arguments.iter().zip(&compiled.signature.params) {
            match *argument {
                Argument::Param(n) => {
                    param_types.resize(param_types.len().max(n + 1), None);
                    (*param_types[n].get_or_insert(ty) == ty).then_some(())?;
                }
                // Before version 15, a bare TRUE names its column "bool".
                Argument::Literal(_)
                    if ty == Type::Bool
                        && compiled
                            .signature
                            .outputs
                            .iter()
                            .any(|o| o.ty == ty && o.name == "?column?") =>
                {
                    return None;
                }
                Argument::Literal(_) => {}
            }
        }
        let param_types = param_types.into_iter().collect::<Option<_>>()?;
        Some(Match {
            plan: compiled.plan.clone().ok()?,
            compiled,
            arguments,
            param_types,
        })
    }

    async fn variant(&self, pattern: &Arc<Compiled>, oids: &[u32]) -> Option<Arc<Compiled>> {
        let name = format!("{}\0{oids:?}", pattern.name);
        let known = || {
            self.state
                .read()
                .statements
                .get(&name)
                .map(|statement| statement.compiled.clone())
        };
        if let Some(variant) = known() {
            return Some(variant);
        }
        let link = &mut *self.variant_link.lock().await;
        if known().is_none() && self.state.read().statements.len() < MAX_PATTERNS + MAX_VARIANTS {
            link.revive().await;
            let compile = async {
                let (conn, mut session) = (link.get().await?, self.errands.get().await?);
                let mut compiler =
                    Compiler::new(&mut session, conn, &self.settings.write_through).await?;
                compiler.compile(&name, &pattern.sql, false, oids).await
            };
            let variant = within(TURN_WAIT, compile).await;
            let variant = link.settle(variant).ok()?;
            let mut state = self.state.write();
            if !pattern.outdated.load(Ordering::Relaxed) {
                state.define(Arc::new(variant));
            }
        }
        known()
    }
}
