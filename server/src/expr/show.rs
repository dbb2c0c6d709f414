//! Expressions over one table as SQL, for reports and messages. Nothing parses it again.

use hmhybrid_value::{Type, Value};

use super::{Aggregate, Comparison, Expr, Fold, Op, SortTerm};
use crate::schema::TableDef;

fn literal(value: &Value<'_>) -> String {
    let ty = match value {
        Value::Null => return "NULL".into(),
        Value::Bool(truth) => return truth.to_string(),
        Value::Int(n) => return n.to_string(),
        Value::Float(x) => return x.to_string(),
        Value::Numeric(n) => return n.to_string(),
        Value::Text(_) => Type::Text,
        Value::Bytes(_) => Type::Bytea,
        Value::Uuid(_) => Type::Uuid,
        Value::Date(_) => Type::Date,
        Value::Timestamp(_) => Type::Timestamp,
        Value::Interval(_) => Type::Interval,
    };
    format!(
        "'{}'",
        value.to_text(ty).unwrap_or_default().replace('\'', "''")
    )
}

impl Comparison {
    fn symbol(self) -> &'static str {
        ["=", "<>", "<", "<=", ">", ">="][self as usize]
    }
}

impl Op {
    /// Its symbol if it stands between its operands, and how tightly it binds.
    fn infix(&self) -> Option<(String, u8)> {
        let (symbol, strength) = match self {
            Op::Or => ("OR", 0),
            Op::And => ("AND", 1),
            Op::Distinct(_) => ("IS DISTINCT FROM", 2),
            Op::Compare(comparison, _) => (comparison.symbol(), 2),
            Op::Concat => ("||", 3),
            Op::Arith(arith, _) => return Some((arith.symbol().to_string(), 3)),
            Op::Call(function, _) if function.name().ends_with("like") => {
                return Some((function.name().to_uppercase(), 2));
            }
            Op::Call(function, _) if function.name().len() == 1 => (function.name(), 3),
            _ => return None,
        };
        Some((symbol.into(), strength))
    }
}

impl Expr {
    pub fn show(&self, table: &TableDef) -> String {
        let (op, operands) = match self {
            Expr::Const(value) => return literal(value),
            Expr::Column(_, field) => return table.columns[field.column()].name.clone(),
            Expr::Apply(op, operands) => (op, operands),
            _ => return "?".into(),
        };
        let within = |expr: &Expr, outer: u8| match expr {
            Expr::Apply(op, _) if op.infix().is_some_and(|(_, inner)| inner <= outer) => {
                format!("({})", expr.show(table))
            }
            _ => expr.show(table),
        };
        if let Some((symbol, strength)) = op.infix().filter(|_| operands.len() > 1) {
            let shown: Vec<String> = operands
                .iter()
                .map(|operand| within(operand, strength))
                .collect();
            return shown.join(&format!(" {symbol} "));
        }
        let first = || within(&operands[0], u8::MAX);
        let call = |name: &str| {
            let shown: Vec<String> = operands.iter().map(|operand| operand.show(table)).collect();
            format!("{name}({})", shown.join(", "))
        };
        match (op, &operands[..]) {
            (Op::Cast { to: ty, .. } | Op::Parse(ty), _) => format!("{}::{}", first(), ty.name()),
            (Op::Not, [Expr::Apply(Op::IsNull, inner)]) => {
                format!("{} IS NOT NULL", within(&inner[0], u8::MAX))
            }
            (Op::Not, _) => format!("NOT {}", first()),
            (Op::IsNull, _) => format!("{} IS NULL", first()),
            (Op::Is(truth), _) => format!("{} IS {truth}", first()),
            (Op::Negate(_), _) => format!("-{}", first()),
            (Op::Call(function, _), _) => call(function.name()),
            (Op::NullIf(_), _) => call("nullif"),
            (Op::Extreme(Comparison::Lt, _), _) => call("least"),
            (Op::Extreme(..), _) => call("greatest"),
            (Op::Coalesce, _) => call("coalesce"),
            (Op::Case, [branches @ .., default]) => {
                let branch = |pair: &[Expr]| {
                    format!("WHEN {} THEN {} ", pair[0].show(table), pair[1].show(table))
                };
                format!(
                    "CASE {}ELSE {} END",
                    branches.chunks(2).map(branch).collect::<String>(),
                    default.show(table)
                )
            }
            _ => call(""),
        }
    }
}

impl SortTerm {
    pub fn show(&self, table: &TableDef) -> String {
        let direction = match (self.descending, self.nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, true) => " DESC",
            (true, false) => " DESC NULLS LAST",
        };
        self.expr.show(table) + direction
    }
}

impl Aggregate {
    pub fn show(&self, table: &TableDef) -> String {
        let name = match (&self.fold, &self.argument.expr) {
            (Fold::Count, Expr::Const(Value::Bool(true))) => return "count(*)".into(),
            (Fold::Count, _) => "count",
            (Fold::Sum, _) => "sum",
            (Fold::Avg, _) => "avg",
            (Fold::Min(_), _) => "min",
            (Fold::Max(_), _) => "max",
        };
        format!("{name}({})", self.argument.expr.show(table))
    }
}
