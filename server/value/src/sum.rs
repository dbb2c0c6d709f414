//! The state of `sum` and `avg`.
//!
//! PostgreSQL adds rows in no fixed order. If any order would overflow we defer; a sum of floats
//! is rounded in the order given, which is one of the answers that PostgreSQL could give.

use crate::numeric::Total;
use crate::{Arith, Error, Interval, Numeric, Result, Type, Value};

/// PostgreSQL's `avg` of floats also keeps squares, which can overflow above this.
const MAX_SQUARED: f64 = 1e150;

#[derive(Clone, Debug)]
pub struct Sum {
    count: i64,
    state: State,
}

const _: () = assert!(size_of::<Sum>() <= 48);

#[derive(Clone, Debug)]
enum State {
    /// Of `smallint` or `integer`.
    Narrow(i128),
    Bigint(i128),
    Numeric(Box<Total>),
    Float {
        /// The sum of `real` values, rounded to that type at each step.
        single: Option<f32>,
        double: f64,
        /// Of the finite values. No partial sum in any order is much larger.
        magnitudes: f64,
    },
    Interval(Box<Intervals>),
}

impl Sum {
    /// `None` unless `ty` is a number or `interval`.
    pub fn new(ty: Type) -> Option<Sum> {
        let state = match ty {
            Type::Int2 | Type::Int4 => State::Narrow(0),
            Type::Int8 => State::Bigint(0),
            Type::Numeric => State::Numeric(Box::new(Total::new())),
            // Adding to -0 changes no value, not even -0.
            Type::Float4 | Type::Float8 => State::Float {
                single: (ty == Type::Float4).then_some(-0.0),
                double: -0.0,
                magnitudes: 0.0,
            },
            Type::Interval => State::Interval(Box::default()),
            _ => return None,
        };
        Some(Sum { count: 0, state })
    }

    pub fn sum_type(ty: Type) -> Type {
        match ty {
            Type::Int2 | Type::Int4 => Type::Int8,
            Type::Int8 => Type::Numeric,
            _ => ty,
        }
    }

    pub fn avg_type(ty: Type) -> Type {
        match ty {
            Type::Int2 | Type::Int4 | Type::Int8 => Type::Numeric,
            Type::Float4 => Type::Float8,
            _ => ty,
        }
    }

    /// Whether [`Sum::remove`] may be used on a sum of this type.
    pub fn is_reversible(ty: Type) -> bool {
        ty.is_integer() || matches!(ty, Type::Numeric | Type::Interval)
    }

    /// # Panics
    /// If the value is NULL or of another type.
    #[inline]
    pub fn add(&mut self, value: &Value<'_>) {
        self.count(value, 1);
    }

    /// Undoes an earlier [`Sum::add`] of the same value, leaving no trace of it.
    ///
    /// # Panics
    /// As `add` does, and unless the type [is reversible](Sum::is_reversible).
    #[inline]
    pub fn remove(&mut self, value: &Value<'_>) {
        self.count(value, -1);
    }

    #[inline]
    fn count(&mut self, value: &Value<'_>, step: i64) {
        self.count += step;
        match (&mut self.state, value) {
            (State::Narrow(sum) | State::Bigint(sum), Value::Int(int)) => {
                *sum += i128::from(*int) * i128::from(step);
            }
            (State::Numeric(total), Value::Numeric(numeric)) => total.count(numeric, step),
            (
                State::Float {
                    single,
                    double,
                    magnitudes,
                },
                Value::Float(float),
            ) if step > 0 => {
                *single = single.map(|sum| sum + *float as f32);
                *double += float;
                if float.is_finite() {
                    *magnitudes += float.abs();
                }
            }
            (State::Interval(sums), Value::Interval(interval)) => sums.count(*interval, step),
            (state, _) => unreachable!("cannot count {value:?} by {step} in {state:?}"),
        }
    }

    /// NULL if there are no values.
    pub fn sum(&self) -> Result<Value<'static>> {
        let sum = match &self.state {
            _ if self.count == 0 => Some(Value::Null),
            State::Narrow(sum) => i64::try_from(*sum).ok().map(Value::Int),
            State::Bigint(sum) => Some(Value::Numeric(Numeric::from_units(*sum, 0))),
            State::Numeric(total) => total.get().map(Value::Numeric),
            State::Float {
                single,
                double,
                magnitudes,
            } => {
                let (sum, limit) = match *single {
                    Some(single) => (single.into(), f32::MAX.into()),
                    None => (*double, f64::MAX),
                };
                // Half the range leaves room for rounding.
                (self.count == 1 || *magnitudes < limit / 2.0).then_some(Value::Float(sum))
            }
            State::Interval(sums) => sums.get().map(Value::Interval),
        };
        sum.ok_or_else(Error::defer)
    }

    /// NULL if there are no values.
    pub fn avg(&self) -> Result<Value<'static>> {
        let count = self.count as f64;
        let mean = |sum: Numeric| {
            sum.apply(Arith::Div, &self.count.into())
                .ok()
                .map(Value::Numeric)
        };
        let avg = match &self.state {
            _ if self.count == 0 => Some(Value::Null),
            State::Narrow(sum) => i64::try_from(*sum).ok().and_then(|sum| mean(sum.into())),
            State::Bigint(sum) => mean(Numeric::from_units(*sum, 0)),
            State::Numeric(total) => total.get().and_then(mean),
            // Unlike `sum`, this one starts from 0 and so never gives -0 for a sum of -0.
            State::Float {
                double, magnitudes, ..
            } => (magnitudes * count < MAX_SQUARED).then_some(Value::Float((double + 0.0) / count)),
            State::Interval(sums) => sums
                .get()
                .and_then(|sum| sum.divided_by(count))
                .map(Value::Interval),
        };
        avg.ok_or_else(Error::defer)
    }
}

/// For each field, the sums of its positive and its negative values: the extremes over all orders.
#[derive(Clone, Debug, Default)]
struct Intervals {
    micros: [i128; 2],
    days: [i128; 2],
    months: [i128; 2],
}

impl Intervals {
    fn count(&mut self, interval: Interval, step: i64) {
        for (sums, field) in [
            (&mut self.micros, interval.micros),
            (&mut self.days, interval.days.into()),
            (&mut self.months, interval.months.into()),
        ] {
            sums[usize::from(field < 0)] += i128::from(field) * i128::from(step);
        }
    }

    fn get(&self) -> Option<Interval> {
        let extreme = |side: usize| {
            Some(Interval {
                micros: self.micros[side].try_into().ok()?,
                days: self.days[side].try_into().ok()?,
                months: self.months[side].try_into().ok()?,
            })
        };
        extreme(0)?.plus(extreme(1)?)
    }
}
