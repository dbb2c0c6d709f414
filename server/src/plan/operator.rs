//! Operators, with PostgreSQL's choice of operand types.

use hmhybrid_value::{Arith, Collation, Type};
use sqlparser::ast::{self, BinaryOperator as Binary, UnaryOperator as Unary};

use super::{
    ListPlan, Planned, Planner, reject,
    typing::{Collated, Typed, common_type, operand_type},
};
use crate::{
    expr::{Comparison, Expr, Op, Order, Sub},
    limits::MAX_PLANNED_TOKENS,
    sql::unsupported,
};

pub(super) fn comparison(op: &Binary) -> Option<Comparison> {
    Some(match op {
        Binary::Eq => Comparison::Eq,
        Binary::NotEq => Comparison::Ne,
        Binary::Lt => Comparison::Lt,
        Binary::LtEq => Comparison::Le,
        Binary::Gt => Comparison::Gt,
        Binary::GtEq => Comparison::Ge,
        _ => return None,
    })
}

/// An operand that PostgreSQL evaluates once, and we evaluate for each comparison.
pub(super) fn repeatable(typed: Typed, times: usize) -> Planned<Typed> {
    let mut nodes = 0;
    typed.expr.walk(|_| nodes += times);
    let too_much = typed.expr.is_volatile() || nodes > MAX_PLANNED_TOKENS;
    reject(&[(
        too_much,
        "a random or very large operand of IN, BETWEEN or CASE",
    )])?;
    Ok(typed)
}

/// The items of `ARRAY[...]`, and the type of any cast around it.
fn array_items(expr: &ast::Expr) -> Option<(&[ast::Expr], Option<&ast::DataType>)> {
    match expr {
        ast::Expr::Nested(inner) => array_items(inner),
        ast::Expr::Array(array) => Some((&array.elem, None)),
        ast::Expr::Cast {
            expr,
            data_type: ast::DataType::Array(ast::ArrayElemTypeDef::SquareBracket(element, _)),
            ..
        } => array_items(expr)
            .filter(|(_, cast)| cast.is_none())
            .map(|(items, _)| (items, Some(&**element))),
        _ => None,
    }
}

impl Planner<'_> {
    /// Applies `op` to operands that are all converted to `ty`.
    pub(super) fn apply(
        &self,
        op: Op,
        operands: Vec<Typed>,
        ty: Type,
        result: Type,
    ) -> Planned<Typed> {
        let collated = Collated::of(&operands)?;
        let operands = operands.into_iter().map(|operand| self.coerce(operand, ty));
        Ok(
            Typed::new(Expr::Apply(op, operands.collect::<Planned<_>>()?), result)
                .collated(collated),
        )
    }

    /// Fails for a type whose equal values memory cannot recognise.
    pub(super) fn equatable(&self, ty: Type) -> Planned<Type> {
        reject(&[(
            ty.is_opaque() && self.labels(ty).is_none(),
            "comparing values of this type",
        )])?;
        Ok(ty)
    }

    pub(super) fn order(&self, ty: Type, collated: Collated) -> Planned<Order> {
        if let Some(labels) = self.labels(ty) {
            return Ok(Order::Ranked(labels));
        }
        let ty = if ty == Type::Varchar {
            Type::Text
        } else {
            self.equatable(ty)?
        };
        Ok(
            match ty
                .is_text()
                .then(|| self.catalog.order(collated.oid()))
                .transpose()?
            {
                Some(collation) if collation != Collation::C => Order::Collated(ty, collation),
                _ => Order::Natural(ty),
            },
        )
    }

    /// Equality needs no collation, since only deterministic ones are cached.
    pub(super) fn order_for(
        &self,
        comparison: Comparison,
        ty: Type,
        collated: Collated,
    ) -> Planned<Order> {
        match comparison {
            Comparison::Eq | Comparison::Ne => self.equatable(ty).map(Order::Natural),
            _ => self.order(ty, collated),
        }
    }

    pub(super) fn compare(&self, comparison: Comparison, a: Typed, b: Typed) -> Planned<Typed> {
        let ty = operand_type(a.ty, b.ty)?;
        let order = self.order_for(comparison, ty, Collated::of([&a, &b])?)?;
        let operands = vec![self.comparand(a, ty)?, self.comparand(b, ty)?];
        Ok(Typed::new(
            Expr::Apply(Op::Compare(comparison, order), operands),
            Type::Bool,
        ))
    }

    pub(super) fn comparand(&self, value: Typed, ty: Type) -> Planned<Expr> {
        match value.ty {
            Some(Type::Date) if ty != Type::Date => {
                self.note_stable(std::slice::from_ref(&value.expr));
                self.converts.borrow_mut().insert(ty);
                Ok(Expr::Apply(Op::Midnight, vec![value.expr]))
            }
            _ => self.coerce(value, ty),
        }
    }

    /// `(a, b) < (c, d)` and the like.
    pub(super) fn compare_rows(
        &self,
        comparison: Comparison,
        a: Vec<Typed>,
        b: Vec<Typed>,
    ) -> Planned<Typed> {
        let pair = |(a, b)| Ok((repeatable(a, 3)?, repeatable(b, 3)?));
        let pairs: Vec<(Typed, Typed)> = a.into_iter().zip(b).map(pair).collect::<Planned<_>>()?;
        reject(&[(pairs.len() > 16, "comparing rows this wide")])?;
        let test =
            |comparison, (a, b): &(Typed, Typed)| self.compare(comparison, a.clone(), b.clone());
        let (strictly, or_equal) = match comparison {
            Comparison::Lt | Comparison::Le => (Comparison::Lt, Comparison::Le),
            Comparison::Gt | Comparison::Ge => (Comparison::Gt, Comparison::Ge),
            _ => {
                let each = pairs
                    .iter()
                    .map(|pair| test(comparison, pair))
                    .collect::<Planned<_>>()?;
                return self.connect(
                    if comparison == Comparison::Eq {
                        Op::And
                    } else {
                        Op::Or
                    },
                    each,
                );
            }
        };
        let (last, earlier) = pairs.split_last().expect("a row has fields");
        let whole = earlier
            .iter()
            .rev()
            .try_fold(test(comparison, last)?, |rest, pair| {
                // The CASE keeps the outcome NULL when this pair has a NULL.
                let operands = vec![test(Comparison::Eq, pair)?, rest, test(strictly, pair)?];
                self.connect(Op::Case, operands)
            })?;
        // The first part follows from the second, and lets an ordered index find the start.
        self.connect(Op::And, vec![test(or_equal, &pairs[0])?, whole])
    }

    pub(super) fn distinct(&self, a: Typed, b: Typed) -> Planned<Typed> {
        let ty = self.equatable(operand_type(a.ty, b.ty)?)?;
        Collated::of([&a, &b])?;
        Ok(Typed::new(
            Expr::Apply(
                Op::Distinct(ty),
                vec![self.comparand(a, ty)?, self.comparand(b, ty)?],
            ),
            Type::Bool,
        ))
    }

    pub(super) fn connect(&self, op: Op, operands: Vec<Typed>) -> Planned<Typed> {
        self.apply(op, operands, Type::Bool, Type::Bool)
    }

    pub(super) fn not(&self, test: Typed, negated: bool) -> Planned<Typed> {
        if negated {
            self.connect(Op::Not, vec![test])
        } else {
            Ok(test)
        }
    }

    pub(super) fn unary(&self, op: &Unary, operand: Typed) -> Planned<Typed> {
        match (op, operand.ty) {
            (Unary::Not, _) => self.not(operand, true),
            (Unary::Plus, Some(ty)) if ty.is_number() => Ok(operand),
            (Unary::Minus, Some(ty)) if ty.is_number() => {
                self.apply(Op::Negate(ty), vec![operand], ty, ty)
            }
            (Unary::Minus, Some(_)) => self.call("-", vec![operand]),
            _ => unsupported(format!("the operator {op} here")),
        }
    }

    pub(super) fn binary(&self, op: &Binary, a: Typed, b: Typed) -> Planned<Typed> {
        if let Some(comparison) = comparison(op) {
            return self.compare(comparison, a, b);
        }
        let arith = match op {
            Binary::Plus => Arith::Add,
            Binary::Minus => Arith::Sub,
            Binary::Multiply => Arith::Mul,
            Binary::Divide => Arith::Div,
            Binary::Modulo => Arith::Rem,
            // Beside bytea, an array or jsonb, `||` is another operator.
            Binary::StringConcat
                if [a.ty, b.ty]
                    .into_iter()
                    .flatten()
                    .all(|ty| ty != Type::Bytea && self.equatable(ty).is_ok()) =>
            {
                return self.apply(Op::Concat, vec![a, b], Type::Text, Type::Text);
            }
            Binary::PGLikeMatch | Binary::PGNotLikeMatch => {
                return self.not(
                    self.call("like", vec![a, b])?,
                    *op == Binary::PGNotLikeMatch,
                );
            }
            Binary::PGILikeMatch | Binary::PGNotILikeMatch => {
                return self.not(
                    self.call("ilike", vec![a, b])?,
                    *op == Binary::PGNotILikeMatch,
                );
            }
            Binary::BitwiseAnd | Binary::BitwiseOr => {
                return self.call(&op.to_string(), vec![a, b]);
            }
            _ => return unsupported(format!("the operator {op} here")),
        };
        match operand_type(a.ty, b.ty) {
            Ok(ty) if ty.is_number() => self.apply(Op::Arith(arith, ty), vec![a, b], ty, ty),
            _ => self.call(&op.to_string(), vec![a, b]),
        }
    }

    /// Converts all `items` to the type that they have in common with `also`.
    fn alike(&self, items: Vec<Typed>, also: Option<&Typed>) -> Planned<Vec<Typed>> {
        let ty = common_type(also.into_iter().chain(&items))?;
        let convert = |item: Typed| {
            let collated = item.collated;
            Ok(Typed::new(self.coerce(item, ty)?, ty).collated(collated))
        };
        items.into_iter().map(convert).collect()
    }

    fn any_item(&self, comparison: Comparison, value: Typed, items: Vec<Typed>) -> Planned<Typed> {
        let value = repeatable(value, items.len())?;
        let tests = items
            .into_iter()
            .map(|item| self.compare(comparison, value.clone(), item));
        self.connect(Op::Or, tests.collect::<Planned<_>>()?)
    }

    pub(super) fn is_in(&mut self, value: Typed, items: Vec<Typed>) -> Planned<Typed> {
        let local = self.scope().sources() | u16::from(self.scope().items.is_empty());
        let (by_row, mut fixed): (Vec<_>, Vec<_>) = items
            .into_iter()
            .partition(|item| item.expr.sources() & local != 0);
        // Two or more fixed items become an array, whose type the value has a say in.
        if fixed.len() > 1 {
            fixed = self.alike(fixed, Some(&value))?;
        }
        fixed.extend(by_row);
        self.any_item(Comparison::Eq, value, fixed)
    }

    /// `value op ANY (list)`.
    pub(super) fn any(
        &mut self,
        comparison: Comparison,
        value: Typed,
        list: &ast::Expr,
    ) -> Planned<Typed> {
        if let ast::Expr::Subquery(query) = list {
            return self.any_row(comparison, value, query);
        }
        if let Some((items, cast)) = array_items(list) {
            let items = self.bind_all(items)?;
            let items = match cast {
                Some(ty) => items
                    .into_iter()
                    .map(|item| self.cast(item, ty))
                    .collect::<Planned<_>>()?,
                None => self.alike(items, None)?,
            };
            return self.any_item(comparison, value, items);
        }
        let array = self.bind(list)?;
        let element = match array.ty {
            Some(ty) => ty.element().or(self.listed_enum(ty)),
            None => Some(operand_type(value.ty, None)?).filter(|ty| self.equatable(*ty).is_ok()),
        };
        let Some(element) = element else {
            return unsupported("ANY over an array of this type");
        };
        let compared_as = operand_type(value.ty, Some(element))?;
        let unsure = element.is_text()
            && array.expr.sources() != 0
            && !matches!(comparison, Comparison::Eq | Comparison::Ne);
        reject(&[(
            unsure || element == Type::Date && compared_as != element,
            "this comparison with an array",
        )])?;
        let order = self.order_for(comparison, compared_as, value.collated)?;
        self.converts.borrow_mut().extend([element, compared_as]);
        let array = self.hoist_under(array.expr, true);
        let sub = Sub {
            id: self.lists.len(),
            outer: array.sources(),
            volatile: array.is_volatile(),
        };
        reject(&[(
            array.any(&mut |e| matches!(e, Expr::Aggregate(_))),
            "ANY over an aggregate",
        )])?;
        // An enum's values are its labels.
        let read_as = |ty: Type| if ty.is_opaque() { Type::Text } else { ty };
        self.lists.push(ListPlan::Array {
            array,
            element: read_as(element),
            compared_as: read_as(compared_as),
        });
        Ok(Typed::new(
            Expr::Apply(
                Op::Any(comparison, order, sub),
                vec![self.comparand(value, compared_as)?],
            ),
            Type::Bool,
        ))
    }
}
