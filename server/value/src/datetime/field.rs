//! The units of interval literals, and the fields of `extract` and `date_trunc`.

/// The longest name below.
const MAX_NAME_BYTES: usize = "microseconds".len();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Epoch,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    IsoYear,
}

impl Field {
    /// Knows the common spellings, in any case.
    pub(crate) fn parse(name: &str) -> Option<Field> {
        let mut buffer = [0; MAX_NAME_BYTES];
        let lower = buffer.get_mut(..name.len())?;
        lower.copy_from_slice(name.as_bytes());
        lower.make_ascii_lowercase();
        Some(match &*lower {
            b"microsecond" | b"microseconds" | b"us" | b"usec" | b"usecs" => Field::Microsecond,
            b"millisecond" | b"milliseconds" | b"ms" | b"msec" | b"msecs" => Field::Millisecond,
            b"second" | b"seconds" | b"s" | b"sec" | b"secs" => Field::Second,
            b"minute" | b"minutes" | b"m" | b"min" | b"mins" => Field::Minute,
            b"hour" | b"hours" | b"h" | b"hr" | b"hrs" => Field::Hour,
            b"day" | b"days" | b"d" => Field::Day,
            b"week" | b"weeks" | b"w" => Field::Week,
            b"month" | b"months" | b"mon" | b"mons" => Field::Month,
            b"quarter" => Field::Quarter,
            b"year" | b"years" | b"y" | b"yr" | b"yrs" => Field::Year,
            b"epoch" => Field::Epoch,
            b"dow" => Field::DayOfWeek,
            b"isodow" => Field::IsoDayOfWeek,
            b"doy" => Field::DayOfYear,
            b"isoyear" => Field::IsoYear,
            _ => return None,
        })
    }

    /// The length of a unit shorter than a day.
    pub(crate) fn micros(self) -> Option<i64> {
        match self {
            Field::Microsecond => Some(1),
            Field::Millisecond => Some(1000),
            Field::Second => Some(super::SECOND_MICROS),
            Field::Minute => Some(super::MINUTE_MICROS),
            Field::Hour => Some(super::HOUR_MICROS),
            _ => None,
        }
    }
}
