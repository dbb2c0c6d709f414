//! Calls of functions and aggregates.

use hmhybrid_value::{Function, Sum, Type, Value};
use sqlparser::ast;

use super::{
    Planned, Planner, reject,
    typing::{Collated, Typed, common_type, is_relabelling, operand_type},
};
use crate::{
    expr::{Aggregate, Comparison, Expr, Fold, Op, Term},
    sql::{names_of, unsupported},
};

const AGGREGATES: [&str; 8] = [
    "count", "sum", "avg", "min", "max", "bool_and", "bool_or", "every",
];

/// Whether `written` is a function that only shares its `name` with a piece of syntax.
fn is_mere_name(written: &ast::ObjectName, name: &str) -> bool {
    let is_syntax = matches!(
        name,
        "coalesce" | "nullif" | "greatest" | "least" | "localtimestamp"
    ) || name.starts_with("current_");
    is_syntax && !written.to_string().eq_ignore_ascii_case(name)
}

/// In UTC the two kinds of timestamp have the same bits.
fn at_time_zone(time: &Typed, zone: &Typed) -> Planned<Typed> {
    let is_utc = zone.own_type().is_text()
        && matches!(&zone.expr, Expr::Const(Value::Text(name)) if name.eq_ignore_ascii_case("utc"));
    let ty = match time.ty {
        Some(Type::Timestamp) if is_utc => Type::TimestampTz,
        Some(Type::TimestampTz) if is_utc => Type::Timestamp,
        _ => return unsupported("this AT TIME ZONE"),
    };
    Ok(Typed::new(time.expr.clone(), ty))
}

impl Planner<'_> {
    /// A function of the value crate.
    pub(super) fn call(&self, name: &str, args: Vec<Typed>) -> Planned<Typed> {
        if let ("timezone", [zone, time]) = (name, &args[..]) {
            return at_time_zone(time, zone);
        }
        let types: Vec<Option<Type>> = args.iter().map(|arg| arg.ty).collect();
        let Some(overload) = Function::resolve(name, &types) else {
            let types: Vec<&str> = types
                .iter()
                .map(|ty| ty.map_or("unknown", Type::name))
                .collect();
            return unsupported(format!("the function {name}({})", types.join(", ")));
        };
        self.converts.borrow_mut().extend(&overload.params);
        let collated = Collated::of(&args)?;
        let case = overload
            .function
            .needs_case()
            .then(|| self.catalog.case(collated.oid()))
            .transpose()?;
        let args = args
            .into_iter()
            .zip(overload.params)
            .map(|(arg, ty)| self.coerce(arg, ty));
        let args = args.collect::<Planned<Vec<_>>>()?;
        if !overload.function.is_immutable() {
            self.note_stable(&args);
        }
        let expr = Expr::Apply(Op::Call(overload.function, case), args);
        Ok(Typed::new(expr, overload.result).collated(collated))
    }

    pub(super) fn call_on<'e>(
        &mut self,
        name: &str,
        args: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Planned<Typed> {
        let args = self.bind_all(args)?;
        self.call(name, args)
    }

    pub(super) fn function(&mut self, function: &ast::Function) -> Planned<Typed> {
        let name = names_of(&function.name).join(".");
        let name = name.strip_prefix("pg_catalog.").unwrap_or(&name);
        reject(&[
            (function.over.is_some(), "a window function"),
            (
                is_mere_name(&function.name, name),
                &format!("the function \"{name}\""),
            ),
            (!function.within_group.is_empty(), "WITHIN GROUP"),
        ])?;
        let (mut written, mut distinct) = (Vec::new(), false);
        match &function.args {
            ast::FunctionArguments::None => {}
            ast::FunctionArguments::List(list) if list.clauses.is_empty() => {
                distinct = list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct);
                for arg in &list.args {
                    match arg {
                        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => {
                            written.push(expr)
                        }
                        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)
                            if name == "count" => {}
                        _ => return unsupported(format!("this argument of {name}")),
                    }
                }
            }
            _ => return unsupported(format!("this form of {name}")),
        }
        if let ("nextval", [sequence]) = (name, &written[..]) {
            return self.next_value(sequence);
        }
        let mut args = self.bind_all(written)?;
        if AGGREGATES.contains(&name) {
            let counted = args
                .pop()
                .unwrap_or(Typed::new(Expr::Const(Value::Bool(true)), Type::Bool));
            return self.aggregate(name, counted, distinct, function.filter.as_deref());
        }
        let now = |ty| {
            Ok(Typed::new(
                self.coerce(Typed::new(Expr::Now, Type::TimestampTz), ty)?,
                ty,
            ))
        };
        match (name, &args[..]) {
            ("now" | "current_timestamp" | "transaction_timestamp", []) => now(Type::TimestampTz),
            ("localtimestamp", []) => now(Type::Timestamp),
            ("current_date", []) => now(Type::Date),
            ("gen_random_uuid", []) => {
                self.scopes
                    .iter_mut()
                    .for_each(|scope| scope.volatile = true);
                Ok(Typed::new(Expr::RandomUuid, Type::Uuid))
            }
            ("coalesce", _) => {
                common_type(&args).and_then(|ty| self.apply(Op::Coalesce, args, ty, ty))
            }
            ("greatest" | "least", _) => {
                let ty = common_type(&args)?;
                let better = if name == "least" {
                    Comparison::Lt
                } else {
                    Comparison::Gt
                };
                self.apply(
                    Op::Extreme(better, self.order(ty, Collated::of(&args)?)?),
                    args,
                    ty,
                    ty,
                )
            }
            ("nullif", [a, b]) => {
                // The result has the type in which `=` takes the first operand.
                let ty = self.equatable(operand_type(a.ty, b.ty)?)?;
                let own =
                    a.ty.filter(|own| !own.is_text() && is_relabelling(*own, ty));
                reject(&[(
                    ty.is_datetime()
                        && [a.ty, b.ty].contains(&Some(Type::Date))
                        && ty != Type::Date,
                    "this NULLIF",
                )])?;
                self.apply(Op::NullIf(ty), args, ty, own.unwrap_or(ty))
            }
            _ => self.call(name, args),
        }
    }

    fn next_value(&mut self, sequence: &ast::Expr) -> Planned<Typed> {
        let name = match sequence {
            ast::Expr::Cast {
                expr,
                data_type: ast::DataType::Regclass,
                ..
            } => expr,
            bare => bare,
        };
        match self.bind(name)? {
            Typed {
                expr: Expr::Const(Value::Text(name)),
                ty: None,
                ..
            } if self.may_draw => Ok(Typed::new(
                Expr::NextValue(self.catalog.sequence(name.into_owned())?),
                Type::Int8,
            )),
            _ => unsupported("nextval other than as a value to insert"),
        }
    }

    fn aggregate(
        &mut self,
        name: &str,
        value: Typed,
        distinct: bool,
        filter: Option<&ast::Expr>,
    ) -> Planned<Typed> {
        let collated = value.collated;
        reject(&[(
            value.ty.is_none() && name != "count",
            "an aggregate of an untyped literal",
        )])?;
        let Term { mut expr, ty } = self.term(value)?;
        if let Some(filter) = filter {
            expr = Expr::Apply(Op::Case, vec![self.condition(filter)?, expr, Expr::NULL]);
        }
        // One that names only outer columns belongs to the outer query.
        let sources = expr.sources();
        reject(&[(
            sources != 0 && sources & self.scope().sources() == 0,
            "an aggregate of an outer query",
        )])?;
        if distinct {
            self.equatable(ty)?;
        }
        let (fold, result) = match name {
            "count" => (Fold::Count, Type::Int8),
            "sum" | "avg" if Sum::new(ty).is_none() => {
                return unsupported(format!("{name} of this type"));
            }
            "sum" => (Fold::Sum, Sum::sum_type(ty)),
            "avg" => (Fold::Avg, Sum::avg_type(ty)),
            _ => {
                let order = self.order(ty, collated)?;
                let fold = if matches!(name, "max" | "bool_or") {
                    Fold::Max(order)
                } else {
                    Fold::Min(order)
                };
                (fold, if ty == Type::Varchar { Type::Text } else { ty })
            }
        };
        let aggregate = Aggregate {
            fold,
            argument: Term { expr, ty },
            distinct,
        };
        let known = &mut self.scope().aggregates;
        let at = known
            .iter()
            .position(|other| *other == aggregate)
            .unwrap_or_else(|| {
                known.push(aggregate);
                known.len() - 1
            });
        Ok(Typed::new(Expr::Aggregate(at), result).collated(collated))
    }
}
