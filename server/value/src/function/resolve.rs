//! Chooses among overloads by the rules of PostgreSQL's manual, under "Type Conversion".
//!
//! Invariant: an overload that we lack but that could win, or tie, is listed in [`RIVALS`].

use super::{Function, Overload};
use crate::Type::{self, *};

/// PostgreSQL's limit on the arguments of a function.
const MAX_ARGS: usize = 100;
const MACADDR: Type = Opaque(829);

const RIVALS: [(&str, &[Type]); 6] = [
    ("substring", &[Text, Text]),
    ("substring", &[Text, Text, Text]),
    ("trunc", &[MACADDR]),
    ("sqrt", &[Numeric]),
    ("power", &[Numeric, Numeric]),
    ("pow", &[Numeric, Numeric]),
];

/// The parameters of an overload, and the overload if we have it.
type Candidate = (&'static [Type], Option<Function>);

impl Function {
    /// The overload that PostgreSQL would choose, or `None` if we lack it or are unsure.
    ///
    /// An argument of `None` is an untyped literal or NULL. Arithmetic on numbers is not here
    /// but in [`Arith`](crate::Arith).
    pub fn resolve(name: &str, args: &[Option<Type>]) -> Option<Overload> {
        let is_about_time = (args.iter().flatten()).any(|&ty| ty.is_datetime() || ty == Interval);
        // Without a time, these operators have many more overloads, and `date` may be a cast.
        if matches!(name, "+" | "-" | "*" | "/" | "date") && !is_about_time {
            return None;
        }
        let ours = || Function::all().filter(|function| function.names().contains(&name));
        if let Some(function) = ours().find(|function| function.0.is_variadic) {
            return resolve_variadic(function, args);
        }
        let rivals = RIVALS.iter().filter(|rival| rival.0 == name);
        let candidates = (ours().map(|function| (function.0.params, Some(function))))
            .chain(rivals.map(|rival| (rival.1, None)))
            .filter(|(params, _)| accepts(params, args));
        let is_operator = !name.starts_with(|c: char| c.is_ascii_alphabetic());
        let function = choose(candidates.collect(), args, is_operator)?;
        Some(Overload {
            function,
            params: function.0.params.to_vec(),
            result: function.0.result,
        })
    }
}

/// The free arguments are printed. A cast to text does that, but for a boolean or padding.
fn resolve_variadic(function: Function, args: &[Option<Type>]) -> Option<Overload> {
    let (fixed, free) = args.split_at_checked(function.0.params.len())?;
    let printed = free.iter().map(|arg| match *arg {
        Some(ty @ (Bool | Bpchar | Opaque(_))) => ty,
        _ => Text,
    });
    (accepts(function.0.params, fixed) && !free.is_empty() && args.len() <= MAX_ARGS).then(|| {
        Overload {
            function,
            params: function.0.params.iter().copied().chain(printed).collect(),
            result: function.0.result,
        }
    })
}

fn choose(
    mut candidates: Vec<Candidate>,
    args: &[Option<Type>],
    is_operator: bool,
) -> Option<Function> {
    // An operator first tries the type of one operand for the other.
    if is_operator
        && let [Some(ty), None] | [None, Some(ty)] = *args
        && let Some(alike) = candidates.iter().find(|(params, _)| *params == [ty, ty])
    {
        return alike.1;
    }
    keep_best(&mut candidates, args, |arg, param| arg == param);
    keep_best(&mut candidates, args, |arg, param| {
        arg == param || (is_preferred(param) && category(param) == category(arg))
    });
    if candidates.len() > 1 {
        let untyped = (0..args.len()).filter(|&at| args[at].is_none());
        let wishes = untyped.map(|at| Some((at, wish(&candidates, at)?)));
        for (at, (wanted, needs_preferred)) in wishes.collect::<Option<Vec<_>>>()? {
            candidates.retain(|(params, _)| {
                category(params[at]) == wanted && (is_preferred(params[at]) || !needs_preferred)
            });
        }
    }
    match candidates[..] {
        [(_, function)] => function,
        _ => None,
    }
}

/// Keeps the candidates for which `is_good` holds of the most typed arguments.
fn keep_best(
    candidates: &mut Vec<Candidate>,
    args: &[Option<Type>],
    is_good: fn(Type, Type) -> bool,
) {
    let score = |(params, _): &Candidate| {
        let pairs = args.iter().zip(*params);
        pairs
            .filter(|(arg, param)| arg.is_some_and(|arg| is_good(arg, **param)))
            .count()
    };
    let best = candidates.iter().map(score).max();
    candidates.retain(|candidate| Some(score(candidate)) == best);
}

/// The category for an untyped argument, and whether some candidate has its preferred type there.
fn wish(candidates: &[Candidate], at: usize) -> Option<(Category, bool)> {
    let types = || candidates.iter().map(|(params, _)| params[at]);
    let wanted = if types().any(Type::is_text) {
        Category::String
    } else {
        let first = category(types().next()?);
        types().all(|ty| category(ty) == first).then_some(first)?
    };
    Some((
        wanted,
        types().any(|ty| category(ty) == wanted && is_preferred(ty)),
    ))
}

fn accepts(params: &[Type], args: &[Option<Type>]) -> bool {
    let mut pairs = args.iter().zip(params);
    params.len() == args.len()
        && pairs.all(|(arg, &param)| arg.is_none_or(|arg| is_implicit(arg, param)))
}

fn is_implicit(from: Type, to: Type) -> bool {
    let ladders: [&[Type]; 2] = [
        &[Int2, Int4, Int8, Numeric, Float4, Float8],
        &[Date, Timestamp, TimestampTz],
    ];
    let climbs = |ladder: &&[Type]| {
        ladder
            .iter()
            .skip_while(|&&ty| ty != from)
            .any(|&ty| ty == to)
    };
    from == to || (from.is_text() && to.is_text()) || ladders.iter().any(climbs)
}

#[derive(Clone, Copy, PartialEq)]
enum Category {
    Number,
    String,
    Datetime,
    Timespan,
    Other,
}

fn category(ty: Type) -> Category {
    match ty {
        _ if ty.is_number() => Category::Number,
        _ if ty.is_text() => Category::String,
        _ if ty.is_datetime() => Category::Datetime,
        Interval => Category::Timespan,
        _ => Category::Other,
    }
}

fn is_preferred(ty: Type) -> bool {
    matches!(ty, Float8 | Text | TimestampTz | Interval)
}
