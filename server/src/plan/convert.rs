//! Conversions: implicit, by a written cast, and by assignment to a column.

use std::sync::Arc;

use hmhybrid_value::{Type, Typmod, Value};
use sqlparser::ast::{self, CharacterLength, DataType, ExactNumberInfo, TimezoneInfo};

use super::{
    ParamRule, Planned, Planner, reject,
    scope::Scope,
    typing::{Typed, is_relabelling},
};
use crate::{
    expr::{Domain, Expr, Op, Term},
    schema::{ColumnDef, TypeDef},
    sql::unsupported,
};

impl Planner<'_> {
    /// Converts to `to`. PostgreSQL has accepted the statement, so the conversion is allowed.
    pub(super) fn coerce(&self, typed: Typed, to: Type) -> Planned<Expr> {
        if typed.ty != Some(to) && typed.expr != Expr::NULL {
            self.converts
                .borrow_mut()
                .extend(typed.ty.into_iter().chain([to]));
        }
        let Some(from) = typed.ty else {
            return Ok(match typed.expr {
                Expr::Const(Value::Text(label)) if self.labels(to).is_some() => {
                    Expr::Const(Value::Text(label))
                }
                Expr::Const(Value::Text(text)) => {
                    Expr::Const(self.catalog.literal(text.into_owned(), to)?)
                }
                null => null,
            });
        };
        let depends_on_settings = from.is_datetime() || from == Type::Interval || from.is_opaque();
        if from != to && (depends_on_settings || from.is_text() && !to.is_text()) {
            self.note_stable(std::slice::from_ref(&typed.expr));
        }
        let op = if is_relabelling(from, to) || to.is_text() && self.labels(from).is_some() {
            return Ok(typed.expr);
        } else if from.can_cast(to) {
            Op::Cast { from, to }
        } else if let Some(labels) = self.labels(to).filter(|_| from.is_text()) {
            Op::Label(labels)
        } else if from.is_text() && !to.is_opaque() {
            Op::Parse(to)
        } else {
            return unsupported(format!("a cast from {} to {}", from.name(), to.name()));
        };
        Ok(Expr::Apply(op, vec![typed.expr]))
    }

    pub(super) fn term(&self, typed: Typed) -> Planned<Term> {
        let ty = typed.own_type();
        Ok(Term {
            expr: self.coerce(typed, ty)?,
            ty,
        })
    }

    /// Converts to `ty`, which may be a domain, with a length or precision.
    fn convert(&mut self, typed: Typed, ty: Type, typmod: Typmod, explicit: bool) -> Planned<Expr> {
        let mut tables = self.tables.iter().map(|table| &table.def);
        let owner = tables.find(|table| table.types.contains_key(&ty)).cloned();
        if let Some(TypeDef::Domain {
            name,
            base,
            typmod,
            not_null,
            checks,
        }) = owner.as_ref().map(|t| &t.types[&ty])
        {
            let value = self.convert(typed, *base, *typmod, explicit)?;
            let mut domain = Domain {
                name: name.clone(),
                not_null: *not_null,
                checks: Vec::new(),
            };
            for check in checks {
                let expr = self
                    .stored_sql(Scope::of_domain(*base), &check.sql)
                    .and_then(|typed| {
                        reject(&[(
                            typed.expr.any(&mut |e| *e == Expr::Now)
                                || typed.expr.is_volatile()
                                || typed.expr.has_op(|op| op.sub().is_some()),
                            "this condition",
                        )])?;
                        self.coerce(typed, Type::Bool)
                    });
                domain.checks.push((
                    check.name.clone(),
                    expr.map_err(|halt| halt.within(format!("domain {name}")))?,
                ));
            }
            return Ok(Expr::Apply(Op::Domain(Arc::new(domain)), vec![value]));
        }
        let expr = self.coerce(typed, ty)?;
        if typmod == Typmod::NONE || expr == Expr::NULL {
            Ok(expr)
        } else if ty.is_opaque() {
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

    pub(super) fn assign(&mut self, typed: Typed, column: &ColumnDef) -> Planned<Expr> {
        // A parameter of the column's own domain was checked as it came in.
        if matches!(typed.expr, Expr::Param(at) if Some(self.signature.params[at]) == column.domain)
        {
            return Ok(typed.expr);
        }
        self.convert(
            typed,
            column.domain.unwrap_or(column.ty),
            column.typmod,
            false,
        )
    }

    pub(super) fn cast(&mut self, typed: Typed, named: &ast::DataType) -> Planned<Typed> {
        let (ty, typmod) = self.named_type(named)?;
        let collated = typed.collated;
        Ok(Typed::new(self.convert(typed, ty, typmod, true)?, self.base(ty)).collated(collated))
    }

    pub(super) fn param_rule(&mut self, ty: Type) -> Planned<ParamRule> {
        let base = self.base(ty);
        let value = Typed::new(Expr::Param(0), base);
        let admit = (base != ty)
            .then(|| self.convert(value, ty, Typmod::NONE, false))
            .transpose()?;
        Ok(ParamRule {
            ty: base,
            labels: self.labels(base),
            element_labels: self.listed_enum(base).and_then(|ty| self.labels(ty)),
            admit,
        })
    }

    pub(super) fn named_type(&self, named: &ast::DataType) -> Planned<(Type, Typmod)> {
        let length = |length: &Option<CharacterLength>| match length {
            Some(CharacterLength::IntegerLength { length, .. }) => {
                Some(Typmod::length(*length as i32))
            }
            _ => None,
        };
        let (ty, typmod) = match named {
            DataType::Varchar(n) | DataType::CharacterVarying(n) => (Type::Varchar, length(n)),
            DataType::Char(n) | DataType::Character(n) => {
                (Type::Bpchar, length(n).or(Some(Typmod::length(1))))
            }
            DataType::Numeric(info) | DataType::Decimal(info) | DataType::Dec(info) => {
                match *info {
                    ExactNumberInfo::None => (Type::Numeric, None),
                    ExactNumberInfo::Precision(digits) => {
                        (Type::Numeric, Some(Typmod::numeric(digits as i32, 0)))
                    }
                    ExactNumberInfo::PrecisionAndScale(digits, scale) => (
                        Type::Numeric,
                        Some(Typmod::numeric(digits as i32, scale as i32)),
                    ),
                }
            }
            DataType::Timestamp(precision, zone) => {
                let zoned = matches!(zone, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone);
                (
                    if zoned {
                        Type::TimestampTz
                    } else {
                        Type::Timestamp
                    },
                    precision.map(|p| Typmod(p.min(6) as i32)),
                )
            }
            _ => {
                let name = named.to_string();
                let lower = name.to_ascii_lowercase();
                // These carry a length or fields without showing a number.
                let implied = lower.starts_with("interval ")
                    || ["bit", "char", "character", "nchar"]
                        .contains(&lower.trim_end_matches("[]"));
                reject(&[(name.contains('(') || implied, &format!("a cast to {name}"))])?;
                (self.catalog.named_type(name)?, None)
            }
        };
        Ok((ty, typmod.unwrap_or(Typmod::NONE)))
    }
}
