//! The Gregorian calendar, extended in both directions.
//!
//! Inside, years start in March: the leap day then comes last and shifts no other day.

const CYCLE_YEARS: i64 = 400;
const CYCLE_DAYS: i64 = 146_097;
/// 2000-03-01, where a cycle starts.
const EPOCH_TO_MARCH_DAYS: i64 = 60;
/// The day of the year on which each month starts, from March.
const MONTH_STARTS: [i64; 12] = [0, 31, 61, 92, 122, 153, 184, 214, 245, 275, 306, 337];

/// A calendar date. Year 0 is 1 BC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Civil {
    pub(super) fn from_days(days: i64) -> Civil {
        let days = days - EPOCH_TO_MARCH_DAYS;
        // Years of average length give the right year or the one before it.
        let mut years = (days * CYCLE_YEARS).div_euclid(CYCLE_DAYS);
        if year_start(years + 1) <= days {
            years += 1;
        }
        let day_of_year = days - year_start(years);
        let months = MONTH_STARTS.partition_point(|&start| start <= day_of_year) - 1;
        Civil {
            year: 2000 + years + i64::from(months >= 10),
            month: (months as i64 + 2) % 12 + 1,
            day: day_of_year - MONTH_STARTS[months] + 1,
        }
    }

    /// Days since 2000-01-01, or `None` if the calendar has no such date.
    pub(super) fn to_days(self) -> Option<i64> {
        let Civil { year, month, day } = self;
        if !(1..=12).contains(&month) {
            return None;
        }
        let years = year - 2000 - i64::from(month <= 2);
        let first = year_start(years) + MONTH_STARTS[(month as usize + 9) % 12];
        (1..=month_days(year, month))
            .contains(&day)
            .then_some(EPOCH_TO_MARCH_DAYS + first + day - 1)
    }

    /// The same day in another month, or the last day if that month is shorter.
    pub(super) fn add_months(self, months: i64) -> Civil {
        let months = self.year * 12 + self.month - 1 + months;
        let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
        let day = self.day.min(month_days(year, month));
        Civil { year, month, day }
    }
}

fn month_days(year: i64, month: i64) -> i64 {
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    match month {
        2 => 28 + i64::from(is_leap),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// The days in the first `years` years after 2000-03-01.
fn year_start(years: i64) -> i64 {
    365 * years + years.div_euclid(4) - years.div_euclid(100) + years.div_euclid(400)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_day_of_two_cycles_round_trips() {
        for days in -CYCLE_DAYS..CYCLE_DAYS {
            assert_eq!(Civil::from_days(days).to_days(), Some(days));
        }
    }
}
