//! Turns syntax into typed expressions, resolving names against one table.

use std::sync::Arc;

use hmhybrid_value::{Arith, Type, Value};
use sqlparser::ast::{self, BinaryOperator as Binary, UnaryOperator as Unary};

use super::typing::{self, Typed};
use crate::{
    expr::{Comparison, Expr, Op},
    limits::{MAX_EXPR_DEPTH, MAX_PLANNED_TOKENS},
    schema::TableDef,
    sql::{Planned, name_of, names_of, unsupported},
};

/// Unquoted, these are functions even where a column has the name.
const BARE_FUNCTIONS: [&str; 7] = [
    "current_catalog",
    "current_role",
    "current_schema",
    "current_user",
    "session_user",
    "system_user",
    "user",
];

pub(super) struct Binder<'a> {
    pub table: &'a Arc<TableDef>,
    alias: String,
    params: &'a [Type],
}

fn not(typed: Typed, negated: bool) -> Planned<Typed> {
    if negated {
        Ok(Typed::boolean(Op::Not, vec![typed.coerce(Type::Bool)?]))
    } else {
        Ok(typed)
    }
}

fn connect(op: Op, operands: impl IntoIterator<Item = Planned<Typed>>) -> Planned<Typed> {
    let operands = operands.into_iter().map(|typed| typed?.coerce(Type::Bool));
    Ok(Typed::boolean(op, operands.collect::<Planned<_>>()?))
}

/// An operand that IN, BETWEEN or CASE evaluates once, and we evaluate for each comparison.
fn repeatable(typed: Typed, times: usize) -> Planned<Typed> {
    let mut nodes = 0;
    let mut too_much = |expr: &Expr| {
        nodes += times;
        *expr == Expr::RandomUuid || nodes > MAX_PLANNED_TOKENS
    };
    match &typed {
        Typed::Known(expr, _) if expr.any(&mut too_much) => {
            unsupported("a random or very large operand of IN, BETWEEN or CASE")
        }
        _ => Ok(typed),
    }
}

/// The text of a number with its signs, which PostgreSQL reads as part of the literal.
fn signed_number(expr: &ast::Expr) -> Option<String> {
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

impl<'a> Binder<'a> {
    pub fn new(table: &'a Arc<TableDef>, alias: String, params: &'a [Type]) -> Binder<'a> {
        Binder {
            table,
            alias,
            params,
        }
    }

    pub fn bind(&self, expr: &ast::Expr) -> Planned<Typed> {
        self.at(expr, 0)
    }

    pub fn condition(&self, expr: &ast::Expr) -> Planned<Expr> {
        self.bind(expr)?.coerce(Type::Bool)
    }

    fn at(&self, expr: &ast::Expr, depth: usize) -> Planned<Typed> {
        use ast::Expr as E;
        if depth > MAX_EXPR_DEPTH {
            return unsupported(format!("an expression over {MAX_EXPR_DEPTH} levels deep"));
        }
        if let Some(text) = signed_number(expr) {
            return Typed::number(&text);
        }
        let depth = depth + 1;
        let bind = |expr: &ast::Expr| self.at(expr, depth);
        let test = |op, operand: &ast::Expr, negated| {
            let operand = bind(operand)?;
            let ty = operand.ty().unwrap_or(if op == Op::IsNull {
                Type::Text
            } else {
                Type::Bool
            });
            not(Typed::boolean(op, vec![operand.coerce(ty)?]), negated)
        };
        match expr {
            E::Nested(inner) => bind(inner),
            E::Identifier(name) => self.column(name),
            E::CompoundIdentifier(parts) => match &parts[..] {
                [table, name] if name_of(table) == self.alias => self.column(name),
                _ => unsupported(format!("the name {expr}")),
            },
            E::Value(value) => self.value(&value.value),
            E::TypedString(literal) => match self.value(&literal.value.value)? {
                // `char 'abc'` has no length, unlike `'abc'::char`.
                _ if typing::named_type(&literal.data_type)?.0 == Type::Bpchar => unsupported(expr),
                value => cast(value, &literal.data_type),
            },
            E::Cast {
                expr,
                data_type,
                format: None,
                ..
            } => cast(bind(expr)?, data_type),
            E::UnaryOp { op, expr } => unary(op, bind(expr)?),
            E::BinaryOp { left, op, right } => binary(op, bind(left)?, bind(right)?),
            E::IsNull(operand) => test(Op::IsNull, operand, false),
            E::IsNotNull(operand) => test(Op::IsNull, operand, true),
            E::IsTrue(operand) => test(Op::Is(true), operand, false),
            E::IsNotTrue(operand) => test(Op::Is(true), operand, true),
            E::IsFalse(operand) => test(Op::Is(false), operand, false),
            E::IsNotFalse(operand) => test(Op::Is(false), operand, true),
            E::IsDistinctFrom(a, b) => typing::distinct(bind(a)?, bind(b)?),
            E::IsNotDistinctFrom(a, b) => not(typing::distinct(bind(a)?, bind(b)?)?, true),
            E::Between {
                expr,
                negated,
                low,
                high,
            } => {
                let value = repeatable(bind(expr)?, 2)?;
                let above = typing::compare(Comparison::Ge, value.clone(), bind(low)?);
                let below = typing::compare(Comparison::Le, value, bind(high)?);
                not(connect(Op::And, [above, below])?, *negated)
            }
            E::In {
                expr,
                target: ast::InTarget::List(items),
                negated,
                ..
            } => {
                let items = items.iter().map(bind).collect::<Planned<_>>()?;
                not(is_in(bind(expr)?, items)?, *negated)
            }
            E::Case {
                operand,
                conditions,
                else_result,
                ..
            } => self.case(
                operand.as_deref(),
                conditions,
                else_result.as_deref(),
                depth,
            ),
            E::Function(function) => self.function(function, depth),
            E::In { .. } | E::Exists { .. } | E::Subquery(_) => unsupported("a subquery"),
            _ => unsupported(format!("the expression {expr}")),
        }
    }

    fn column(&self, ident: &ast::Ident) -> Planned<Typed> {
        let name = name_of(ident);
        let function = ident.quote_style.is_none() && BARE_FUNCTIONS.contains(&name.as_str());
        match self.table.column(&name) {
            Some(column) if !function => {
                let field = self.table.field(column);
                Ok(Typed::Known(Expr::Column(field), field.ty))
            }
            _ => unsupported(format!("the name {ident}")),
        }
    }

    fn value(&self, value: &ast::Value) -> Planned<Typed> {
        match value {
            ast::Value::Null => Ok(Typed::Literal(None)),
            ast::Value::SingleQuotedString(text) => Ok(Typed::Literal(Some(text.clone()))),
            ast::Value::Boolean(flag) => {
                Ok(Typed::Known(Expr::Const(Value::Bool(*flag)), Type::Bool))
            }
            ast::Value::Placeholder(text) => {
                let param = || {
                    let at = text
                        .strip_prefix('$')?
                        .parse::<usize>()
                        .ok()?
                        .checked_sub(1)?;
                    Some(Typed::Known(Expr::Param(at), *self.params.get(at)?))
                };
                param().map_or_else(|| unsupported(format!("the parameter {text}")), Ok)
            }
            _ => unsupported(format!("the literal {value}")),
        }
    }

    fn case(
        &self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        default: Option<&ast::Expr>,
        depth: usize,
    ) -> Planned<Typed> {
        let bind = |expr: &ast::Expr| self.at(expr, depth);
        let operand = operand
            .map(|e| repeatable(bind(e)?, branches.len()))
            .transpose()?;
        let default = default.map_or(Ok(Typed::Literal(None)), bind)?;
        let results: Vec<Typed> = branches
            .iter()
            .map(|b| bind(&b.result))
            .collect::<Planned<_>>()?;
        // PostgreSQL weighs ELSE first.
        let ty = typing::common_type([&default].into_iter().chain(&results))?;
        let mut operands = Vec::new();
        for (branch, result) in branches.iter().zip(results) {
            let mut condition = bind(&branch.condition)?;
            if let Some(operand) = &operand {
                condition = typing::compare(Comparison::Eq, operand.clone(), condition)?;
            }
            operands.extend([condition.coerce(Type::Bool)?, result.coerce(ty)?]);
        }
        operands.push(default.coerce(ty)?);
        Ok(Typed::Known(Expr::Apply(Op::Case, operands), ty))
    }

    fn function(&self, function: &ast::Function, depth: usize) -> Planned<Typed> {
        let refuse = || unsupported(format!("the function {}", function.name));
        let mut args = Vec::new();
        match &function.args {
            ast::FunctionArguments::None => {}
            ast::FunctionArguments::List(list) => {
                for arg in &list.args {
                    let ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) = arg else {
                        return refuse();
                    };
                    args.push(self.at(expr, depth)?);
                }
            }
            ast::FunctionArguments::Subquery(_) => return unsupported("a subquery"),
        }
        let now = |ty| {
            Ok(Typed::Known(
                Typed::Known(Expr::Now, Type::TimestampTz).coerce(ty)?,
                ty,
            ))
        };
        match (names_of(&function.name).join(".").as_str(), args.len()) {
            ("now" | "current_timestamp" | "transaction_timestamp", 0) => now(Type::TimestampTz),
            ("localtimestamp", 0) => now(Type::Timestamp),
            ("current_date", 0) => now(Type::Date),
            ("gen_random_uuid", 0) => Ok(Typed::Known(Expr::RandomUuid, Type::Uuid)),
            ("coalesce", _) => {
                let ty = typing::common_type(&args)?;
                let operands = args.into_iter().map(|arg| arg.coerce(ty));
                Ok(Typed::Known(
                    Expr::Apply(Op::Coalesce, operands.collect::<Planned<_>>()?),
                    ty,
                ))
            }
            _ => refuse(),
        }
    }
}

fn cast(value: Typed, named: &ast::DataType) -> Planned<Typed> {
    let (ty, typmod) = typing::named_type(named)?;
    Ok(Typed::Known(value.convert(ty, typmod, true)?, ty))
}

fn unary(op: &Unary, operand: Typed) -> Planned<Typed> {
    match (op, operand) {
        (Unary::Not, operand) => not(operand, true),
        (Unary::Plus, Typed::Known(expr, ty)) if ty.is_number() => Ok(Typed::Known(expr, ty)),
        (Unary::Minus, Typed::Known(expr, ty)) if ty.is_number() => {
            Ok(Typed::Known(Expr::Apply(Op::Negate(ty), vec![expr]), ty))
        }
        _ => unsupported(format!("the operator {op} here")),
    }
}

fn binary(op: &Binary, a: Typed, b: Typed) -> Planned<Typed> {
    match op {
        Binary::And => connect(Op::And, [Ok(a), Ok(b)]),
        Binary::Or => connect(Op::Or, [Ok(a), Ok(b)]),
        Binary::Eq => typing::compare(Comparison::Eq, a, b),
        Binary::NotEq => typing::compare(Comparison::Ne, a, b),
        Binary::Lt => typing::compare(Comparison::Lt, a, b),
        Binary::LtEq => typing::compare(Comparison::Le, a, b),
        Binary::Gt => typing::compare(Comparison::Gt, a, b),
        Binary::GtEq => typing::compare(Comparison::Ge, a, b),
        Binary::Plus => typing::arith(Arith::Add, a, b),
        Binary::Minus => typing::arith(Arith::Sub, a, b),
        Binary::Multiply => typing::arith(Arith::Mul, a, b),
        Binary::Divide => typing::arith(Arith::Div, a, b),
        Binary::Modulo => typing::arith(Arith::Rem, a, b),
        Binary::StringConcat => typing::concat(a, b),
        _ => unsupported(format!("the operator {op}")),
    }
}

fn is_in(value: Typed, items: Vec<Typed>) -> Planned<Typed> {
    let value = repeatable(value, items.len())?;
    let (by_row, mut fixed): (Vec<_>, Vec<_>) = items.into_iter().partition(Typed::varies_by_row);
    // Two or more fixed items become an array, whose type the value has a say in.
    if fixed.len() > 1 {
        let ty = typing::common_type([&value].into_iter().chain(&fixed))?;
        let coerced = fixed
            .into_iter()
            .map(|item| Ok(Typed::Known(item.coerce(ty)?, ty)));
        fixed = coerced.collect::<Planned<_>>()?;
    }
    let equal = |item| typing::compare(Comparison::Eq, value.clone(), item);
    connect(Op::Or, fixed.into_iter().chain(by_row).map(equal))
}
