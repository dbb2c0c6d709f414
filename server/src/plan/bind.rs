//! Turns syntax into typed expressions.

use hmhybrid_value::{Type, Typmod, Value};
use sqlparser::ast::{self, BinaryOperator as Binary, UnaryOperator as Unary};

use super::{
    Planned, Planner,
    operator::{comparison, repeatable},
    reject,
    typing::{Collated, Typed, common_type},
};
use crate::{
    expr::{Comparison, Expr, Op},
    limits::MAX_EXPR_DEPTH,
    schema::CollationOid,
    sql::{names_of, unsupported},
};

/// The text of a number with its signs, which PostgreSQL reads as part of the literal.
pub(super) fn signed_number(expr: &ast::Expr) -> Option<String> {
    match expr {
        ast::Expr::Nested(inner) => signed_number(inner),
        ast::Expr::UnaryOp {
            op: Unary::Minus,
            expr,
        } => {
            let text = signed_number(expr)?;
            Some(
                text.strip_prefix('-')
                    .map_or_else(|| format!("-{text}"), str::to_owned),
            )
        }
        ast::Expr::Value(ast::ValueWithSpan {
            value: ast::Value::Number(text, false),
            ..
        }) => Some(text.clone()),
        _ => None,
    }
}

/// Of `(a, b)`, or of `ROW(a, b)`, which is how the catalog spells it.
fn fields(expr: &ast::Expr) -> Option<Vec<&ast::Expr>> {
    let args = match expr {
        ast::Expr::Tuple(fields) => return Some(fields.iter().collect()),
        ast::Expr::Function(ast::Function {
            name,
            args: ast::FunctionArguments::List(list),
            ..
        }) if name.to_string().eq_ignore_ascii_case("row") && !list.args.is_empty() => &list.args,
        _ => return None,
    };
    let fields = args.iter().map(|arg| match arg {
        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(field)) => Some(field),
        _ => None,
    });
    fields.collect()
}

impl Planner<'_> {
    pub(super) fn bind(&mut self, expr: &ast::Expr) -> Planned<Typed> {
        if self.depth == MAX_EXPR_DEPTH {
            return unsupported(format!("an expression over {MAX_EXPR_DEPTH} levels deep"));
        }
        self.depth += 1;
        let bound = match signed_number(expr) {
            Some(text) => Typed::number(&text),
            None => self.bind_node(expr),
        };
        self.depth -= 1;
        bound
    }

    pub(super) fn bind_all<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Planned<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.bind(expr)).collect()
    }

    pub(super) fn condition(&mut self, expr: &ast::Expr) -> Planned<Expr> {
        let typed = self.bind(expr)?;
        self.coerce(typed, Type::Bool)
    }

    fn bind_node(&mut self, expr: &ast::Expr) -> Planned<Typed> {
        use ast::Expr as E;
        match expr {
            E::Nested(inner) => self.bind(inner),
            E::Identifier(name) => self.resolve(std::slice::from_ref(name)),
            E::CompoundIdentifier(parts) => self.resolve(parts),
            E::Value(value) => self.value(&value.value),
            E::UnaryOp { op, expr } => self.bind(expr).and_then(|operand| self.unary(op, operand)),
            E::BinaryOp {
                op: op @ (Binary::And | Binary::Or),
                ..
            } => self.chain(op, expr),
            E::BinaryOp { left, op, right } => self.infix(op, left, right),
            E::Cast {
                expr,
                data_type,
                format: None,
                ..
            } => self
                .bind(expr)
                .and_then(|value| self.cast(value, data_type)),
            E::Case {
                operand,
                conditions,
                else_result,
                ..
            } => self.case(operand.as_deref(), conditions, else_result.as_deref()),
            E::Function(function) => self.function(function),
            E::Subquery(query) => self.scalar(query),
            E::Exists { subquery, negated } => self
                .exists(subquery)
                .and_then(|exists| self.not(exists, *negated)),
            _ => self.bind_test(expr),
        }
    }

    /// The forms that give a truth value.
    fn bind_test(&mut self, expr: &ast::Expr) -> Planned<Typed> {
        use ast::Expr as E;
        let (test, negated) = match expr {
            E::IsNull(value)
            | E::IsNotNull(value)
            | E::IsUnknown(value)
            | E::IsNotUnknown(value) => {
                let value = self.bind(value)?;
                // A row is NULL if its fields are, and memory does not look inside one.
                let ty = value.own_type();
                let unknown = matches!(ty, Type::Opaque(16384..)) && self.labels(ty).is_none();
                reject(&[(unknown && value.expr.sources() == 0, "IS NULL on this type")])?;
                let test = Typed::new(Expr::Apply(Op::IsNull, vec![value.expr]), Type::Bool);
                (test, matches!(expr, E::IsNotNull(_) | E::IsNotUnknown(_)))
            }
            E::IsTrue(value) | E::IsNotTrue(value) | E::IsFalse(value) | E::IsNotFalse(value) => {
                let op = Op::Is(matches!(expr, E::IsTrue(_) | E::IsNotTrue(_)));
                let test = Typed::new(Expr::Apply(op, vec![self.condition(value)?]), Type::Bool);
                (test, matches!(expr, E::IsNotTrue(_) | E::IsNotFalse(_)))
            }
            E::IsDistinctFrom(a, b) | E::IsNotDistinctFrom(a, b) => {
                let (a, b) = (self.bind(a)?, self.bind(b)?);
                (
                    self.distinct(a, b)?,
                    matches!(expr, E::IsNotDistinctFrom(..)),
                )
            }
            E::Between {
                expr,
                negated,
                low,
                high,
            } => {
                let (value, low, high) = (
                    repeatable(self.bind(expr)?, 2)?,
                    self.bind(low)?,
                    self.bind(high)?,
                );
                let ends = vec![
                    self.compare(Comparison::Ge, value.clone(), low)?,
                    self.compare(Comparison::Le, value, high)?,
                ];
                (self.connect(Op::And, ends)?, *negated)
            }
            E::In {
                expr,
                target,
                negated,
                ..
            } => {
                let value = self.bind(expr)?;
                let test = match target {
                    ast::InTarget::List(items) => self
                        .bind_all(items)
                        .and_then(|items| self.is_in(value, items))?,
                    ast::InTarget::Subquery(query) => self.any_row(Comparison::Eq, value, query)?,
                    _ => return unsupported("this form of IN"),
                };
                (test, *negated)
            }
            E::AnyOp {
                left,
                compare_op,
                right,
                ..
            }
            | E::AllOp {
                left,
                compare_op,
                right,
            } => {
                let all = matches!(expr, E::AllOp { .. });
                let Some(comparison) = comparison(compare_op) else {
                    return unsupported(format!("{compare_op} with ANY or ALL"));
                };
                let value = self.bind(left)?;
                (
                    self.any(
                        if all {
                            comparison.negated()
                        } else {
                            comparison
                        },
                        value,
                        right,
                    )?,
                    all,
                )
            }
            E::Like {
                negated,
                any: false,
                expr: text,
                pattern,
                escape_char: None,
            } => (self.call_on("like", [&**text, pattern])?, *negated),
            E::ILike {
                negated,
                any: false,
                expr: text,
                pattern,
                escape_char: None,
            } => (self.call_on("ilike", [&**text, pattern])?, *negated),
            _ => return self.bind_special(expr),
        };
        self.not(test, negated)
    }

    /// Literals and functions with syntax of their own.
    fn bind_special(&mut self, expr: &ast::Expr) -> Planned<Typed> {
        use ast::{CeilFloorKind::DateTimeField as Whole, DateTimeField::NoDateTime, Expr as E};
        match expr {
            E::TypedString(literal) => {
                // `char 'abc'` has no length, unlike `'abc'::char`.
                reject(&[(
                    self.named_type(&literal.data_type)? == (Type::Bpchar, Typmod::length(1)),
                    "this char literal",
                )])?;
                self.value(&literal.value.value)
                    .and_then(|value| self.cast(value, &literal.data_type))
            }
            E::Interval(ast::Interval {
                value,
                leading_field: None,
                leading_precision: None,
                ..
            }) => {
                let literal = self.bind(value)?;
                reject(&[(literal.ty.is_some(), "this interval")])?;
                Ok(Typed::new(
                    self.coerce(literal, Type::Interval)?,
                    Type::Interval,
                ))
            }
            E::Collate { expr, collation } if matches!(&names_of(collation)[..], [name] if name == "C" || name == "POSIX") => {
                Ok(self
                    .bind(expr)?
                    .collated(Collated::Explicitly(CollationOid::C)))
            }
            E::Extract { field, expr, .. } => {
                let field = field
                    .to_string()
                    .trim_matches(['\'', '"'])
                    .to_ascii_lowercase();
                let args = vec![Typed::literal(Some(&field)), self.bind(expr)?];
                self.call("extract", args)
            }
            E::Ceil {
                expr,
                field: Whole(NoDateTime),
            } => self.call_on("ceil", [&**expr]),
            E::Floor {
                expr,
                field: Whole(NoDateTime),
            } => self.call_on("floor", [&**expr]),
            E::Position { expr, r#in } => self.call_on("strpos", [&**r#in, expr]),
            E::Substring {
                expr,
                substring_from: Some(from),
                substring_for,
                shorthand,
                ..
            } => {
                let name = if *shorthand { "substr" } else { "substring" };
                self.call_on(
                    name,
                    [&**expr, from].into_iter().chain(substring_for.as_deref()),
                )
            }
            E::Trim {
                trim_where,
                trim_what,
                expr,
                trim_characters,
            } => {
                let name = match trim_where {
                    Some(ast::TrimWhereField::Leading) => "ltrim",
                    Some(ast::TrimWhereField::Trailing) => "rtrim",
                    _ => "btrim",
                };
                let characters = trim_what
                    .as_deref()
                    .into_iter()
                    .chain(trim_characters.iter().flatten());
                self.call_on(name, [&**expr].into_iter().chain(characters))
            }
            E::AtTimeZone {
                timestamp,
                time_zone,
            } => self.call_on("timezone", [&**time_zone, timestamp]),
            _ => unsupported(format!("the expression {expr}")),
        }
    }

    fn value(&self, value: &ast::Value) -> Planned<Typed> {
        match value {
            ast::Value::Null => Ok(Typed::literal(None)),
            ast::Value::SingleQuotedString(text) => Ok(Typed::literal(Some(text))),
            ast::Value::Boolean(flag) => {
                Ok(Typed::new(Expr::Const(Value::Bool(*flag)), Type::Bool))
            }
            ast::Value::Placeholder(text) => {
                let param = || {
                    let at = text
                        .strip_prefix('$')?
                        .parse::<usize>()
                        .ok()?
                        .checked_sub(1)?;
                    Some(Typed::new(
                        Expr::Param(at),
                        self.base(*self.signature.params.get(at)?),
                    ))
                };
                param().map_or_else(|| unsupported(format!("the parameter {text}")), Ok)
            }
            _ => unsupported(format!("the literal {value}")),
        }
    }

    /// `a AND b AND c` as one node, so that a long chain is not a deep one.
    fn chain(&mut self, connective: &Binary, mut expr: &ast::Expr) -> Planned<Typed> {
        let mut links = Vec::new();
        while let ast::Expr::BinaryOp { left, op, right } = expr
            && op == connective
        {
            links.push(&**right);
            expr = left;
        }
        let operands = self.bind_all([expr].into_iter().chain(links.into_iter().rev()))?;
        self.connect(
            if *connective == Binary::And {
                Op::And
            } else {
                Op::Or
            },
            operands,
        )
    }

    fn infix(&mut self, op: &Binary, left: &ast::Expr, right: &ast::Expr) -> Planned<Typed> {
        if let (Some(comparison), Some(a), Some(b)) = (comparison(op), fields(left), fields(right))
        {
            let (a, b) = (self.bind_all(a)?, self.bind_all(b)?);
            return self.compare_rows(comparison, a, b);
        }
        let (a, b) = (self.bind(left)?, self.bind(right)?);
        self.binary(op, a, b)
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        default: Option<&ast::Expr>,
    ) -> Planned<Typed> {
        let operand = operand
            .map(|e| repeatable(self.bind(e)?, branches.len()))
            .transpose()?;
        let default = default.map_or(Ok(Typed::literal(None)), |e| self.bind(e))?;
        let results = self.bind_all(branches.iter().map(|branch| &branch.result))?;
        // PostgreSQL weighs ELSE first.
        let all = || [&default].into_iter().chain(&results);
        let (ty, collated) = (common_type(all())?, Collated::of(all())?);
        let mut operands = Vec::new();
        for (branch, result) in branches.iter().zip(results) {
            let mut condition = self.bind(&branch.condition)?;
            if let Some(operand) = &operand {
                let operand = Typed {
                    ty: Some(operand.own_type()),
                    ..operand.clone()
                };
                condition = self.compare(Comparison::Eq, operand, condition)?;
            }
            operands.extend([
                self.coerce(condition, Type::Bool)?,
                self.coerce(result, ty)?,
            ]);
        }
        operands.push(self.coerce(default, ty)?);
        Ok(Typed::new(Expr::Apply(Op::Case, operands), ty).collated(collated))
    }
}
