//! The arithmetic operators on numbers.

use crate::{Code, Error, Result, Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arith {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
}

impl Arith {
    /// Computes `a op b`. Both are non-NULL and of the variant of `ty`, the result's type.
    #[inline]
    pub fn apply(self, ty: Type, a: &Value<'_>, b: &Value<'_>) -> Result<Value<'static>> {
        match (a, b) {
            (Value::Int(a), Value::Int(b)) => self.on_integers(ty, *a, *b),
            (Value::Float(a), Value::Float(b)) => self.on_floats(ty, *a, *b),
            (Value::Numeric(a), Value::Numeric(b)) => a.apply(self, b).map(Value::Numeric),
            _ => Err(no_operator(self.symbol(), ty)),
        }
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Arith::Add => "+",
            Arith::Sub => "-",
            Arith::Mul => "*",
            Arith::Div => "/",
            Arith::Rem => "%",
        }
    }

    #[inline]
    fn on_integers(self, ty: Type, a: i64, b: i64) -> Result<Value<'static>> {
        let result = match self {
            Arith::Add => a.checked_add(b),
            Arith::Sub => a.checked_sub(b),
            Arith::Mul => a.checked_mul(b),
            Arith::Div | Arith::Rem if b == 0 => return Err(division_by_zero()),
            Arith::Div => a.checked_div(b),
            Arith::Rem => Some(a.wrapping_rem(b)),
        };
        checked_integer(result, ty)
    }

    fn on_floats(self, ty: Type, a: f64, b: f64) -> Result<Value<'static>> {
        let (wide, may_be_zero) = match self {
            Arith::Add => (a + b, true),
            Arith::Sub => (a - b, true),
            Arith::Mul => (a * b, a == 0.0 || b == 0.0),
            Arith::Div if b == 0.0 && !a.is_nan() => return Err(division_by_zero()),
            Arith::Div => (a / b, a == 0.0 || b.is_infinite()),
            Arith::Rem => return Err(no_operator(self.symbol(), ty)),
        };
        checked_float(wide, ty, a.is_infinite() || b.is_infinite(), may_be_zero)
    }
}

impl Value<'_> {
    /// Unary minus. NULL stays NULL.
    pub fn negate(&self, ty: Type) -> Result<Value<'static>> {
        match self {
            Value::Null => Ok(Value::Null),
            Value::Int(int) => checked_integer(int.checked_neg(), ty),
            Value::Float(float) => Ok(Value::Float(-float)),
            Value::Numeric(numeric) => Ok(Value::Numeric(numeric.negate())),
            _ => Err(no_operator("-", ty)),
        }
    }
}

/// `None` stands for a result beyond even `bigint`.
#[inline]
pub(crate) fn checked_integer(int: Option<i64>, ty: Type) -> Result<Value<'static>> {
    match int {
        Some(int) if ty.holds(int) => Ok(Value::Int(int)),
        _ => Err(out_of_range(ty)),
    }
}

/// Rounds `wide` to `ty`, refusing an infinity or a zero that only the rounding explains.
pub(crate) fn checked_float(
    wide: f64,
    ty: Type,
    may_be_infinite: bool,
    may_be_zero: bool,
) -> Result<Value<'static>> {
    // A double has over twice the bits of a real, so rounding twice equals rounding once.
    let float = match ty {
        Type::Float4 => f64::from(wide as f32),
        _ => wide,
    };
    let message = if float.is_infinite() && !may_be_infinite {
        "value out of range: overflow"
    } else if float == 0.0 && !may_be_zero {
        "value out of range: underflow"
    } else {
        return Ok(Value::Float(float));
    };
    Err(Error::new(Code::OUT_OF_RANGE, message))
}

#[cold]
pub(crate) fn division_by_zero() -> Error {
    Error::new(Code::DIVISION_BY_ZERO, "division by zero")
}

#[cold]
fn out_of_range(ty: Type) -> Error {
    Error::new(Code::OUT_OF_RANGE, format!("{} out of range", ty.name()))
}

#[cold]
fn no_operator(symbol: &str, ty: Type) -> Error {
    let message = format!("cannot apply {symbol} to these values as {}", ty.name());
    Error::new(Code::INTERNAL, message)
}
