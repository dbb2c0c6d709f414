//! Functions on numbers, and the bitwise operators.

use super::{Args, Definition, define};
use crate::Type::{self, Float4, Float8, Int2, Int4, Int8, Numeric};
use crate::arith::checked_integer;
use crate::numeric::Rounding::{self, Down, Nearest, TowardZero, Up};
use crate::{Arith, Code, Error, Result, Value};

const CEIL: &[&str] = &["ceil", "ceiling"];

#[rustfmt::skip]
pub(super) static TABLE: &[Definition] = &[
    define(&["abs"], &[Int2], Int2, |a| checked_integer(a.int(0).checked_abs(), Int2)).may_fail(),
    define(&["abs"], &[Int4], Int4, |a| checked_integer(a.int(0).checked_abs(), Int4)).may_fail(),
    define(&["abs"], &[Int8], Int8, |a| checked_integer(a.int(0).checked_abs(), Int8)).may_fail(),
    define(&["abs"], &[Float4], Float4, |a| Ok(Value::Float(a.float(0).abs()))),
    define(&["abs"], &[Float8], Float8, |a| Ok(Value::Float(a.float(0).abs()))),
    define(&["abs"], &[Numeric], Numeric, |a| Ok(Value::Numeric(a.numeric(0).abs()))),
    define(&["sign"], &[Float8], Float8, float_sign),
    define(&["sign"], &[Numeric], Numeric, |a| Ok(Value::Numeric(a.numeric(0).sign()))),

    define(&["round"], &[Float8], Float8, |a| Ok(Value::Float(a.float(0).round_ties_even()))),
    define(&["trunc"], &[Float8], Float8, |a| Ok(Value::Float(a.float(0).trunc()))),
    define(CEIL, &[Float8], Float8, |a| Ok(Value::Float(a.float(0).ceil()))),
    define(&["floor"], &[Float8], Float8, |a| Ok(Value::Float(a.float(0).floor()))),
    // Rounding away from zero can overflow the very largest numbers.
    define(&["round"], &[Numeric], Numeric, |a| round(a, 0, Nearest)).may_fail(),
    define(&["trunc"], &[Numeric], Numeric, |a| round(a, 0, TowardZero)),
    define(CEIL, &[Numeric], Numeric, |a| round(a, 0, Up)).may_fail(),
    define(&["floor"], &[Numeric], Numeric, |a| round(a, 0, Down)).may_fail(),
    define(&["round"], &[Numeric, Int4], Numeric, |a| round(a, a.int(1), Nearest)).may_defer(),
    define(&["trunc"], &[Numeric, Int4], Numeric, |a| round(a, a.int(1), TowardZero)).may_defer(),

    define(&["mod"], &[Int2, Int2], Int2, |a| remainder(a, Int2)).may_fail(),
    define(&["mod"], &[Int4, Int4], Int4, |a| remainder(a, Int4)).may_fail(),
    define(&["mod"], &[Int8, Int8], Int8, |a| remainder(a, Int8)).may_fail(),
    define(&["mod"], &[Numeric, Numeric], Numeric, |a| remainder(a, Numeric)).may_fail(),
    define(&["div"], &[Numeric, Numeric], Numeric, div).may_fail(),
    define(&["sqrt"], &[Float8], Float8, sqrt).may_fail(),
    define(&["power", "pow"], &[Float8, Float8], Float8, power).may_defer(),

    define(&["&"], &[Int2, Int2], Int2, |a| Ok(Value::Int(a.int(0) & a.int(1)))),
    define(&["&"], &[Int4, Int4], Int4, |a| Ok(Value::Int(a.int(0) & a.int(1)))),
    define(&["&"], &[Int8, Int8], Int8, |a| Ok(Value::Int(a.int(0) & a.int(1)))),
    define(&["|"], &[Int2, Int2], Int2, |a| Ok(Value::Int(a.int(0) | a.int(1)))),
    define(&["|"], &[Int4, Int4], Int4, |a| Ok(Value::Int(a.int(0) | a.int(1)))),
    define(&["|"], &[Int8, Int8], Int8, |a| Ok(Value::Int(a.int(0) | a.int(1)))),
];

/// Of larger powers, only those of two are exact.
const MAX_EXPONENT: f64 = 64.0;
/// Below this, the rounding error of a product could itself round to zero.
const MIN_EXACT_PRODUCT: f64 = 1e-250;

/// Unlike Rust's, it gives 0 for both zeros and for NaN.
fn float_sign<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let float = args.float(0);
    Ok(Value::Float(
        (i8::from(float > 0.0) - i8::from(float < 0.0)).into(),
    ))
}

fn round<'a>(args: Args<'_, 'a>, places: i64, rounding: Rounding) -> Result<Value<'a>> {
    args.numeric(0).round(places, rounding).map(Value::Numeric)
}

fn remainder<'a>(args: Args<'_, 'a>, ty: Type) -> Result<Value<'a>> {
    Arith::Rem.apply(ty, &args.values[0], &args.values[1])
}

fn div<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    args.numeric(0)
        .whole_quotient(args.numeric(1))
        .map(Value::Numeric)
}

/// IEEE 754 fixes every bit of a square root.
fn sqrt<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    if args.float(0) < 0.0 {
        return Err(Error::new(
            Code::BAD_POWER,
            "cannot take square root of a negative number",
        ));
    }
    Ok(Value::Float(args.float(0).sqrt()))
}

/// C libraries round powers differently, so we give only those that need no rounding.
fn power<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let power = exact_power(args.float(0), args.float(1));
    power.map(Value::Float).ok_or_else(Error::defer)
}

fn exact_power(base: f64, exponent: f64) -> Option<f64> {
    if exponent.fract() != 0.0 || exponent.abs() > MAX_EXPONENT {
        return None;
    }
    let times_base = |power: f64, _| {
        let product = power * base;
        let is_exact = product.abs() > MIN_EXACT_PRODUCT && power.mul_add(base, -product) == 0.0;
        (is_exact || base == 0.0).then_some(product)
    };
    let power = (0..exponent.abs() as u32).try_fold(1.0, times_base)?;
    if exponent >= 0.0 {
        return Some(power);
    }
    let inverse = power.recip();
    (inverse.is_normal() && inverse.mul_add(power, -1.0) == 0.0).then_some(inverse)
}
