//! Literals of each type that PostgreSQL accepts and that we must read: edges, then random ones.

use fastrand::Rng;
use hmhybrid_value::{Type, Value};

use crate::oracle::literal;

/// One value, as we hold it and as SQL.
pub struct Sample {
    pub value: Value<'static>,
    pub sql: String,
}

impl Sample {
    pub fn new(text: &str, ty: Type) -> Sample {
        let value = Value::parse(text, ty).unwrap_or_else(|| panic!("{text:?} unread as {ty:?}"));
        Sample {
            value: value.into_owned(),
            sql: literal(text, ty),
        }
    }

    pub fn random(ty: Type, rng: &mut Rng) -> Sample {
        Sample::new(&random(ty, rng), ty)
    }
}

pub fn samples(ty: Type, random_count: usize, rng: &mut Rng) -> Vec<Sample> {
    let edges = edges(ty).map(|text| Sample::new(text, ty));
    edges
        .chain((0..random_count).map(|_| Sample::random(ty, rng)))
        .collect()
}

pub fn edges(ty: Type) -> impl Iterator<Item = &'static str> {
    let list = match ty {
        Type::Bool => "t|f|true|FALSE|Yes|n|on|of|off|1|0| tr ",
        Type::Int2 => "0|-0|1|-1|+2| 007 |181|182|32767|-32768",
        Type::Int4 => "0|1|-1|2|32768|-32769|46341|16777217|2147483647|-2147483648",
        Type::Int8 => {
            "0|1|-1|2|2147483648|-2147483649|3037000500|9007199254740993|1152921573326323713|\
             9223372036854775807|-9223372036854775808"
        }
        Type::Float4 => {
            "0|-0|1|-1.5|2.5|.1|NaN|Infinity|-inf|1e-45|1.17549435e-38|3.4028235e38|1e-4|1e-5|\
             999999|1e6|1234565|155.390625|121636864|32767.5|-32768.5|2147483648|-2147483648"
        }
        Type::Float8 => {
            "0|-0|1.|-1.5|2.5|0.1|nan|+Infinity|-Infinity|5e-324|2.2250738585072014e-308|\
             1.7976931348623157e308|1e23|1E15|999999999999999|100000000000000.5|1e-46|\
             181705388398854.625|3.4028235677973366e38|2147483647.5|-2147483648.5|\
             9223372036854775808|-9223372036854775808"
        }
        Type::Numeric => {
            "0|-0.000|1|-1|3|1.5|1.50|-2.5|.05|9999|10000.|1e5|1.20E-3|99.995|NaN|Infinity|-inf|\
             32767.5|9223372036854775807.4|-9223372036854775808.5|1e-46|1e39|1e-330|1e309|\
             170141183460469231731687303715884105727|170141183460469231731687303715884105728|\
             -170141183460469231731687303715884105728|15e-1002|\
             1.500000000000000000000000000000000000000000000000"
        }
        Type::Text | Type::Varchar | Type::Bpchar => {
            "| |a|a |a  |a\t| a|ab|B|abc   |abcd|it's|\\x|é|éé é|日本語  |🦀🦀🦀🦀"
        }
        Type::Uuid => {
            "00000000-0000-0000-0000-000000000000|FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF|\
             a0eebc999c0b4ef8bb6d6bb9bd380a11|{a0ee-bc99-9c0b-4ef8-bb6d-6bb9-bd38-0a11}"
        }
        Type::Bytea => "|\\x|\\x00|\\x0000|\\xff|\\xDEADbeef|abc|é ",
        Type::Date => {
            "infinity|-Infinity|2000-01-01|1999-12-31|2000-02-29|2024-2-9|0001-01-01|\
             0001-12-31 BC|0001-02-29 BC|4714-11-24 BC|10000-01-01|294276-12-31|294277-01-01|\
             5874897-12-31|2024-05-06T23:59:59.9999999-08:00"
        }
        Type::Timestamp | Type::TimestampTz => {
            "infinity|-infinity|2000-01-01|1999-12-31 23:59:59.5|2000-01-01 00:00:00.5|\
             1999-12-31 23:59:59.999999|2024-02-29T12:30Z|2024-02-29T12:30:00.000001+05:30|\
             2024-02-29 1:02:03 -0800|2024-12-31 23:59:59.9999995 UTC|2024-01-01 00:00:00+15:59:59|\
             0001-01-01 00:00:00+01|0044-03-15 12:00:00.25+00 BC|4714-11-24 00:00:00+00 BC|\
             9999-12-31 23:59:59.999999|294276-12-31 23:59:59.499999+00"
        }
        Type::Interval => {
            "0|30|-1.5|1 day|24:00|1 mon|30 days|-1 days +02:03:04.5|1 year 2 mons -3 days|\
             1 day 2 hours|30 minutes|1.5 h|@ 1 Year 2 WEEKS ago|1.5 months|-0.25 yr|1.75w 1ms 2us|\
             -1 mons +1 day|-00:00:00.5|00:00:00.000001|100:59:59.999999|178956970 years 7 mons|\
             -178956970 years -8 mons|2147483647 days|-2147483648 days|2147483647:59:59.999999"
        }
        Type::Opaque(_) => unreachable!("opaque literals are PostgreSQL's to read"),
    };
    list.split('|')
}

pub fn random(ty: Type, rng: &mut Rng) -> String {
    match ty {
        Type::Bool => rng.bool().to_string(),
        Type::Int2 => (rng.i16(..) >> rng.u32(..16)).to_string(),
        Type::Int4 => (rng.i32(..) >> rng.u32(..32)).to_string(),
        Type::Int8 => (rng.i64(..) >> rng.u32(..64)).to_string(),
        Type::Float4 if rng.bool() => format!("{:e}", f32::from_bits(rng.u32(..))),
        Type::Float8 if rng.bool() => format!("{:e}", f64::from_bits(rng.u64(..))),
        // Near the integers, where printing and rounding meet exact halves.
        Type::Float4 | Type::Float8 => {
            let int = rng.i64(..) >> rng.u32(..64);
            format!("{:e}", int as f64 * 2f64.powi(rng.i32(-8..8)))
        }
        Type::Numeric => numeric(rng),
        Type::Text | Type::Varchar | Type::Bpchar => drawn("ab  é日🦀", rng.usize(..7), rng),
        Type::Uuid => format!("{:032x}", rng.u128(..)),
        Type::Bytea => format!("\\x{}", drawn("007fF", 2 * rng.usize(..5), rng)),
        Type::Date => datetime(5_874_897, rng),
        Type::Timestamp | Type::TimestampTz => datetime(294_275, rng),
        Type::Interval => interval(rng),
        Type::Opaque(_) => unreachable!("opaque literals are PostgreSQL's to read"),
    }
}

pub fn pick<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn drawn(alphabet: &str, count: usize, rng: &mut Rng) -> String {
    let alphabet: Vec<char> = alphabet.chars().collect();
    (0..count).map(|_| pick(&alphabet, rng)).collect()
}

fn numeric(rng: &mut Rng) -> String {
    let sign = pick(&["", "-"], rng);
    let longest = pick(&[3, 10, 22, 60], rng);
    let alphabet = pick(&["0123456789", "0123456789", "0005", "9"], rng);
    let whole = drawn(alphabet, rng.usize(1..longest), rng);
    let fraction = drawn(alphabet, rng.usize(..longest), rng);
    let exponent = pick(&[0, 0, rng.i32(-8..8), rng.i32(-300..300)], rng);
    format!("{sign}{whole}.{fraction}e{exponent}")
}

fn interval(rng: &mut Rng) -> String {
    let quarters = &["", "", "", ".5", ".25", ".75"][..];
    let any = &["", "", ".1", ".007", ".999"][..];
    let (mut terms, mut has_time) = (Vec::new(), false);
    for (names, fractions, is_time) in [
        ("y yr yrs year years", quarters, false),
        ("mon mons month MONTHS", quarters, false),
        ("w week weeks", quarters, false),
        ("d day days", any, false),
        ("h hr hrs hour hours", any, true),
        ("m min mins minute minutes", any, true),
        ("s sec secs second seconds", &[""], true),
        ("ms msec msecs millisecond milliseconds", any, true),
        ("us usec usecs microsecond microseconds", &[""], true),
    ] {
        if rng.u8(..4) == 0 {
            let (sign, space) = (pick(&["", "", "-", "+"], rng), pick(&["", " ", " "], rng));
            let whole = rng.u32(..10_000_000) % pick(&[3, 70, 70, 5000, 10_000_000], rng);
            let name = pick(&names.split(' ').collect::<Vec<_>>(), rng);
            terms.push(format!(
                "{sign}{whole}{}{space}{name}",
                pick(fractions, rng)
            ));
            has_time |= is_time;
        }
    }
    rng.shuffle(&mut terms);
    if terms.is_empty() || (!has_time && rng.bool()) {
        let (hours, minutes, seconds) = (rng.u8(..50), rng.u8(..60), rng.u8(..60));
        let (sign, fraction) = (
            pick(&["", "-", "+"], rng),
            drawn("0123455599", rng.usize(1..=6), rng),
        );
        terms.push(format!(
            "{sign}{hours}:{minutes:02}:{seconds:02}.{fraction}"
        ));
    }
    terms.join(" ") + pick(&["", "", "", " ago"], rng)
}

fn datetime(last_year: u32, rng: &mut Rng) -> String {
    let (years, era) = match rng.u8(..4) {
        0 => (1..=4713, " BC"),
        1 => (1..=last_year, ""),
        _ => (1900..=2100, ""),
    };
    let (year, month, day) = (rng.u32(years), rng.u8(1..=12), rng.u8(1..=28));
    let (hour, minute, second) = (rng.u8(..24), rng.u8(..60), rng.u8(..60));
    let fraction = drawn("0123455599", rng.usize(1..=9), rng);
    let separator = pick(&[" ", "T"], rng);
    let zone = pick(
        &["", "", "Z", "+00", "-08", "+05:45", " -0330", " UTC", "+1"],
        rng,
    );
    let time = match rng.u8(..6) {
        0 => String::new(),
        1 => format!("{separator}{hour:02}:{minute:02}{zone}"),
        2 => format!("{separator}{hour:02}:{minute:02}:{second:02}{zone}"),
        _ => format!("{separator}{hour:02}:{minute:02}:{second:02}.{fraction}{zone}"),
    };
    format!("{year:04}-{month:02}-{day:02}{time}{era}")
}
