//! SQL's functions and operators. Each overload is one [`Definition`] in one of the tables.

mod args;
mod like;
mod number;
mod resolve;
mod text;
mod time;

use std::{fmt, ptr};

use crate::{CaseMap, Error, Result, Type, Value};
use args::Args;
pub use like::like_prefix;

/// A function that would grow a text beyond this defers instead.
const MAX_RESULT_BYTES: usize = 64 << 20;

static TABLES: [&[Definition]; 4] = [text::TABLE, like::TABLE, number::TABLE, time::TABLE];

/// One overload of a function or operator.
#[derive(Clone, Copy)]
pub struct Function(&'static Definition);

/// A function as chosen for some arguments.
#[derive(Clone, Debug, PartialEq)]
pub struct Overload {
    pub function: Function,
    /// The caller casts each argument to its type here, as [`Type::can_cast`] allows.
    pub params: Vec<Type>,
    pub result: Type,
}

impl Function {
    /// Every overload of every name.
    pub fn all() -> impl Iterator<Item = Function> {
        TABLES.into_iter().flatten().map(Function)
    }

    /// The name in SQL, without aliases.
    pub fn name(self) -> &'static str {
        self.0.names[0]
    }

    /// Every name under which [`Function::resolve`] finds it.
    pub fn names(self) -> &'static [&'static str] {
        self.0.names
    }

    /// Computes the result from arguments of the overload's `params`, which may be NULL.
    ///
    /// `case` matters only if [`Function::needs_case`]; `None` is then the C locale.
    #[inline]
    pub fn call<'a>(self, args: &[Value<'a>], case: Option<&CaseMap>) -> Result<Value<'a>> {
        if args.iter().take(self.0.params.len()).any(Value::is_null) {
            return Ok(Value::Null);
        }
        (self.0.body)(Args { values: args, case })
    }

    pub fn needs_case(self) -> bool {
        self.0.needs_case
    }

    /// Whether a call can give any error, a deferral included.
    pub fn can_fail(self) -> bool {
        self.0.can_fail
    }

    pub fn can_defer(self) -> bool {
        self.0.can_defer
    }

    /// Whether PostgreSQL calls it immutable, and so computes a call on constants while planning.
    pub fn is_immutable(self) -> bool {
        self.0.is_immutable
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Function) -> bool {
        ptr::eq(self.0, other.0)
    }
}

impl Eq for Function {}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:?}", self.name(), self.0.params)
    }
}

type Body = for<'a> fn(Args<'_, 'a>) -> Result<Value<'a>>;

struct Definition {
    names: &'static [&'static str],
    params: &'static [Type],
    result: Type,
    body: Body,
    is_variadic: bool,
    is_immutable: bool,
    needs_case: bool,
    can_fail: bool,
    can_defer: bool,
}

/// An immutable function that cannot fail, and gives NULL if any of its `params` is NULL.
const fn define(
    names: &'static [&'static str],
    params: &'static [Type],
    result: Type,
    body: Body,
) -> Definition {
    Definition {
        names,
        params,
        result,
        body,
        is_variadic: false,
        is_immutable: true,
        needs_case: false,
        can_fail: false,
        can_defer: false,
    }
}

impl Definition {
    /// After its `params` come one or more arguments of any type, which may be NULL.
    const fn variadic(mut self) -> Definition {
        self.is_variadic = true;
        self
    }

    /// In PostgreSQL its result depends on settings, which in our sessions are fixed.
    const fn stable(mut self) -> Definition {
        self.is_immutable = false;
        self
    }

    const fn with_case(mut self) -> Definition {
        self.needs_case = true;
        self
    }

    const fn may_fail(mut self) -> Definition {
        self.can_fail = true;
        self
    }

    const fn may_defer(mut self) -> Definition {
        self.can_defer = true;
        self.may_fail()
    }
}

/// An empty string with room for a result, unless that would be too large.
fn reserve(len_bytes: usize) -> Result<String> {
    (len_bytes <= MAX_RESULT_BYTES)
        .then(|| String::with_capacity(len_bytes))
        .ok_or_else(Error::defer)
}
