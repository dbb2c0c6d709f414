//! Functions and operators on dates, timestamps and intervals.
//!
//! In UTC the two timestamp types share their bodies, though PostgreSQL folds only one of them.

use super::{Args, Definition, define};
use crate::Type::{Date, Float8, Int4, Interval, Numeric, Text, Timestamp, TimestampTz};
use crate::arith::division_by_zero;
use crate::datetime::{self, Field, Part, add_days, add_interval, midnight_of};
use crate::{Error, Result, Value};

#[rustfmt::skip]
pub(super) static TABLE: &[Definition] = &[
    define(&["+"], &[Date, Int4], Date, |a| add_days(a.date(0), a.int(1)).map(Value::Date))
        .may_fail(),
    define(&["+"], &[Int4, Date], Date, |a| add_days(a.date(1), a.int(0)).map(Value::Date))
        .may_fail(),
    define(&["-"], &[Date, Int4], Date, |a| add_days(a.date(0), -a.int(1)).map(Value::Date))
        .may_fail(),
    define(&["-"], &[Date, Date], Int4, days_between).may_fail(),

    define(&["+"], &[Date, Interval], Timestamp, |a| later(a, 0, 1)).may_defer(),
    define(&["+"], &[Interval, Date], Timestamp, |a| later(a, 1, 0)).may_defer(),
    define(&["-"], &[Date, Interval], Timestamp, earlier).may_defer(),
    define(&["+"], &[Timestamp, Interval], Timestamp, |a| later(a, 0, 1)).may_defer(),
    define(&["+"], &[Interval, Timestamp], Timestamp, |a| later(a, 1, 0)).may_defer(),
    define(&["-"], &[Timestamp, Interval], Timestamp, earlier).may_defer(),
    define(&["+"], &[TimestampTz, Interval], TimestampTz, |a| later(a, 0, 1)).stable().may_defer(),
    define(&["+"], &[Interval, TimestampTz], TimestampTz, |a| later(a, 1, 0)).stable().may_defer(),
    define(&["-"], &[TimestampTz, Interval], TimestampTz, earlier).stable().may_defer(),
    define(&["-"], &[Timestamp, Timestamp], Interval, interval_between).may_defer(),
    define(&["-"], &[TimestampTz, TimestampTz], Interval, interval_between).may_defer(),

    define(&["+"], &[Interval, Interval], Interval, |a| interval(a.interval(0).plus(a.interval(1))))
        .may_defer(),
    define(&["-"], &[Interval, Interval], Interval, |a| {
        interval(a.interval(0).minus(a.interval(1)))
    }).may_defer(),
    define(&["-"], &[Interval], Interval, |a| interval(a.interval(0).negated())).may_defer(),
    define(&["*"], &[Interval, Float8], Interval, |a| interval(a.interval(0).times(a.float(1))))
        .may_defer(),
    define(&["*"], &[Float8, Interval], Interval, |a| interval(a.interval(1).times(a.float(0))))
        .may_defer(),
    define(&["/"], &[Interval, Float8], Interval, divide).may_defer(),

    define(&["date_trunc"], &[Text, Timestamp], Timestamp, truncate).may_defer(),
    define(&["date_trunc"], &[Text, TimestampTz], TimestampTz, truncate).stable().may_defer(),
    define(&["date_trunc"], &[Text, Interval], Interval, truncate).may_defer(),
    define(&["date_part"], &[Text, Date], Float8, date_part).may_defer(),
    define(&["date_part"], &[Text, Timestamp], Float8, date_part).may_defer(),
    define(&["date_part"], &[Text, TimestampTz], Float8, date_part).stable().may_defer(),
    define(&["date_part"], &[Text, Interval], Float8, date_part).may_defer(),
    define(&["extract"], &[Text, Date], Numeric, extract).may_defer(),
    define(&["extract"], &[Text, Timestamp], Numeric, extract).may_defer(),
    define(&["extract"], &[Text, TimestampTz], Numeric, extract).stable().may_defer(),
    define(&["extract"], &[Text, Interval], Numeric, extract).may_defer(),

    // PostgreSQL reads this one as a cast.
    define(&["date"], &[Date], Date, |a| Ok(Value::Date(a.date(0)))),
    define(&["date"], &[Timestamp], Date, date),
    define(&["date"], &[TimestampTz], Date, date).stable(),
    define(&["make_date"], &[Int4, Int4, Int4], Date, make_date).may_defer(),
    define(&["to_timestamp"], &[Float8], TimestampTz, to_timestamp).may_defer(),
];

fn interval(interval: Option<crate::Interval>) -> Result<Value<'static>> {
    interval.map(Value::Interval).ok_or_else(Error::defer)
}

fn timestamp(micros: Option<i64>) -> Result<Value<'static>> {
    micros.map(Value::Timestamp).ok_or_else(Error::defer)
}

/// A date or timestamp argument, as a timestamp.
fn instant(args: Args<'_, '_>, index: usize) -> Result<i64> {
    match args.values[index] {
        Value::Date(days) => midnight_of(days),
        _ => Ok(args.timestamp(index)),
    }
}

fn later<'a>(args: Args<'_, 'a>, start: usize, span: usize) -> Result<Value<'a>> {
    timestamp(add_interval(instant(args, start)?, args.interval(span)))
}

fn earlier<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let start = instant(args, 0)?;
    timestamp(
        args.interval(1)
            .negated()
            .and_then(|span| add_interval(start, span)),
    )
}

fn days_between<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    datetime::days_between(args.date(0), args.date(1)).map(Value::Int)
}

fn interval_between<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    interval(datetime::interval_between(
        args.timestamp(0),
        args.timestamp(1),
    ))
}

fn divide<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    if args.float(1) == 0.0 {
        return Err(division_by_zero());
    }
    interval(args.interval(0).divided_by(args.float(1)))
}

fn field(args: Args<'_, '_>) -> Result<Field> {
    Field::parse(args.text(0)).ok_or_else(Error::defer)
}

fn truncate<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    match args.values[1] {
        Value::Interval(span) => interval(datetime::truncate_interval(field(args)?, span)),
        _ => timestamp(datetime::truncate_timestamp(
            field(args)?,
            args.timestamp(1),
        )),
    }
}

/// Unlike `extract`, it takes a date as its midnight.
fn date_part<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let part = match args.values[1] {
        Value::Interval(span) => Part::of_interval(field(args)?, span),
        _ => Part::of_timestamp(field(args)?, instant(args, 1)?),
    };
    Ok(Value::Float(part.ok_or_else(Error::defer)?.float))
}

fn extract<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let part = match args.values[1] {
        Value::Interval(span) => Part::of_interval(field(args)?, span),
        Value::Date(days) => Part::of_date(field(args)?, days),
        _ => Part::of_timestamp(field(args)?, args.timestamp(1)),
    };
    Ok(Value::Numeric(part.ok_or_else(Error::defer)?.numeric()))
}

fn date<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    Ok(Value::Date(datetime::date_of(args.timestamp(0))))
}

fn make_date<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let days = datetime::make_date(args.int(0), args.int(1), args.int(2));
    days.map(Value::Date).ok_or_else(Error::defer)
}

fn to_timestamp<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    timestamp(datetime::from_unix_seconds(args.float(0)))
}
