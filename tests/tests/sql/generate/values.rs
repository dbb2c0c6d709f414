//! Literals and parameters. Nothing here reads the clock, as 'now' would.

use super::{dice::Dice, types::Ty};

/// Where a value is drawn from.
#[derive(Clone, Copy)]
pub struct Pool {
    pub ty: Ty,
    /// For a key: how many there are. Few, so that look-ups hit and inserts collide.
    pub keys: Option<usize>,
    pub nulls: Nulls,
    /// An array of such values.
    pub array: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Nulls {
    Often,
    /// In wild calls alone.
    Seldom,
    Never,
}

impl Pool {
    pub fn of(ty: Ty) -> Pool {
        Pool {
            ty,
            keys: None,
            nulls: Nulls::Seldom,
            array: false,
        }
    }

    pub fn nulls(self, nulls: Nulls) -> Pool {
        Pool { nulls, ..self }
    }

    /// A parameter. Most calls are not `wild`, or hardly a wide INSERT would succeed.
    pub fn draw(self, dice: &Dice, wild: bool) -> Option<String> {
        let null_percent = match self.nulls {
            Nulls::Often => 15,
            Nulls::Seldom if wild => 8,
            _ => 0,
        };
        if dice.percent(null_percent) {
            return None;
        }
        if self.array {
            let member = || match (Pool {
                array: false,
                ..self
            })
            .draw(dice, wild)
            {
                Some(text) => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
                None => "NULL".into(),
            };
            let members = dice.repeat(0..=4, member).join(dice.word(",|, "));
            return Some(format!("{{{members}}}"));
        }
        if wild && dice.percent(3) {
            return Some(dice.word(spellings(self.ty).invalid).into());
        }
        Some(self.valid(dice, if wild { 35 } else { 3 }))
    }

    pub fn valid(self, dice: &Dice, edge_percent: usize) -> String {
        let Spellings { common, edge, .. } = spellings(self.ty);
        match self.keys {
            Some(keys) if !dice.percent(edge_percent / 3) => key(dice, self.ty, dice.below(keys)),
            None if !dice.percent(edge_percent) => dice.word(common).into(),
            _ => dice.word(edge).into(),
        }
    }

    /// A quoted literal of no type yet.
    pub fn quoted(self, dice: &Dice, edge_percent: usize) -> String {
        format!("'{}'", self.valid(dice, edge_percent).replace('\'', "''"))
    }
}

/// The key numbered `n`, in one of its spellings.
fn key(dice: &Dice, ty: Ty, n: usize) -> String {
    let word = || format!("{}{}", ["a", "B", "é", "ab", "A-"][n % 5], n / 5);
    match ty {
        Ty::Text => word(),
        Ty::Char => word() + dice.word("|| "),
        Ty::Uuid => format!(
            "{:08x}-0000-4000-8000-00000000000a",
            n * 0x0123_4567 % (1 << 32)
        ),
        Ty::Numeric => format!("{n}{}", dice.word("||.0|.00")),
        Ty::Date => format!("2024-{:02}-{:02}", n % 12 + 1, n / 12 + 1),
        _ => n.to_string(),
    }
}

/// Each is a list of alternatives. For a type that takes any text, `invalid` is merely odd.
struct Spellings {
    common: &'static str,
    edge: &'static str,
    invalid: &'static str,
}

fn spellings(ty: Ty) -> Spellings {
    const INTEGERS: &str = "0|1|2|3|4|5|7|10|12|-1|-3|100";
    const FLOATS: &str = "0|1|1.5|2.5|-0.5|0.1|3|100|-7.25";
    let [common, edge, invalid] = match ty {
        Ty::Bool => ["true|false", "t|F|yes|off| on |1|0|TR", "2|maybe||o"],
        Ty::Int2 => [
            INTEGERS,
            "32767|-32768|32766|181|+5| 7 |-0|007",
            "32768|1.0|x|",
        ],
        Ty::Int4 => [
            INTEGERS,
            "2147483647|-2147483648|2147483646|46341|32768|65536|+5| 7 |-0",
            "2147483648|1.5|1e2|- 1|",
        ],
        Ty::Int8 => [
            INTEGERS,
            "9223372036854775807|-9223372036854775808|2147483648|-2147483649|3037000500|\
             9007199254740993|16777217",
            "9223372036854775808|1.0|NaN|",
        ],
        Ty::Float4 => [
            FLOATS,
            "NaN|Infinity|-inf|-0|3.4028235e38|1e-45|16777216|1e10|2147483648|32767.5|1e-5",
            "1e39|1e-50|1,5|",
        ],
        Ty::Float8 => [
            FLOATS,
            "NaN|Infinity|-inf|-0|1.7976931348623157e308|5e-324|9007199254740992|1e15|1e-7|\
             2147483647.5|9223372036854775808|0.30000000000000004|1e100",
            "1e309|1e-400|abc|",
        ],
        Ty::Numeric => [
            "0|1|1.0|1.00|2.5|2.50|-0.5|3|10|12.345|99.99|-7|0.001",
            "NaN|Infinity|-Infinity|0.000|-0.0|1.005|9999.995|9999.5|1e-35|1e20|1E+3|.5|5.|\
             99999999999999999999999999999999999999.99|9223372036854775807.5|2147483647.5|\
             0.33333333333333333333333333|-170141183460469231731687303715884105728",
            "1.2.3|1e|$5||1e999999",
        ],
        Ty::Text | Ty::Char => [
            "a|b|A|B|ab|Ab|abc|a b|a |é|e|z|12|-3|",
            " | a|ab      |abcde|abcdef|abcdefghijk|É|ß|ǅ|İ|ı|ﬁ|Σας|日本語|😀|e\u{301}|a%|a_|a\\b|\
             it's|\"q\"|a,b,,c|a\tb|a\nb|NULL|_a|a-b|1.50|1e3|true|2024-02-29|ok|\u{10ffff}|\u{a0}",
            "a\u{0}b|\\|\\N|{}",
        ],
        Ty::Pattern => [
            "a%|A%|ab%|%b|%|_|a_|%a%|é%|a|B_%|a %",
            "|%%|__|a\\%|a\\_%|a\\\\%|\\a%|%_|_%_|É%|ß|日%|%😀|a%c|ab  |\u{10ffff}%|%\n%|σ%|i%",
            "z%z%z",
        ],
        Ty::Small => ["0|1|2|3|5", "-1|-2|-5|8|17", "x"],
        Ty::Count => ["1|2|3|5|10", "0|1000|9223372036854775807|-1", "-1|1.5"],
        Ty::Bytea => [
            "\\x|\\x00|\\x01ff|\\x61|abc",
            "\\xFF00|a\\\\b|\\001|é|\\x 61 62",
            "\\x1|\\xzz|\\9",
        ],
        Ty::Uuid => [
            "00000000-0000-4000-8000-00000000000a|a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11|\
             7fffffff-0000-0000-0000-000000000000|80000000-0000-0000-0000-000000000000",
            "A0EEBC999C0B4EF8BB6D6BB9BD380A11|{ffffffff-ffff-ffff-ffff-ffffffffffff}|\
             00000000-0000-0000-0000-000000000000",
            "a0eebc99|",
        ],
        Ty::Date => [
            "2024-01-31|2024-02-29|2023-12-31|2024-03-01|2000-01-01|1999-12-31|2021-01-03",
            "infinity|-infinity|0001-01-01|0001-12-31 BC|4714-11-24 BC|5874897-12-31|294276-12-31|\
             10000-01-01|1900-02-28|epoch|Jan 8 1999|20240229|2024-02-29 23:00",
            "2023-02-29|2024-13-01|5874898-01-01|0000-01-01|soon|",
        ],
        Ty::Timestamp | Ty::TimestampTz => [
            "2024-01-31 10:00:00|2024-02-29 00:00:00|2024-02-29 23:59:59.999999|2023-12-31 12:30:45.5|\
             2000-01-01|1999-12-31 23:59:59.5|2021-01-03T04:05:06Z|2024-02-29 05:30+05:30",
            "infinity|-infinity|0001-01-01 00:00|0001-12-31 23:59:59.9995 BC|4714-11-24 00:00 BC|\
             294276-12-31 23:59:59|1969-12-31 23:59:59.000001|epoch|2024-02-28 24:00|\
             2016-12-31 23:59:60|2024-03-10 02:30 America/New_York|2024-01-01 00:00:00.0000005-08",
            "2023-02-29 00:00|2024-01-01 25:00|294277-01-01|2024-01-01 00:00+16|later|",
        ],
        Ty::Interval => [
            "1 day|24 hours|1 month|30 days|00:00:01.5|-1 day|1 year 2 mons|90 minutes|0|2 weeks",
            "1 mon -1 day|-1 days +02:03:04|1.5 months|0.5 years|P1Y2M3DT4H5M6S|1 day ago|@ 3 hours|\
             1-2|3 4:05:06|1 microsecond|-00:00:00.000001|178000000 years|2147483647 days|\
             2562047788 hours|100:00|1.75 days|360 days|1 century",
            "1 fortnight|1 day 1 day|2147483648 days|",
        ],
        Ty::Mood => ["sad|meh|ok|Glad", "très bien", "glad|ok |"],
        Ty::Time => [
            "10:00|23:59:59.5|00:00:00",
            "24:00|4:05 PM|allballs",
            "25:00|noon",
        ],
        Ty::Json | Ty::Jsonb => [
            "{}|[1, 2]|{\"a\": 1}|null|\"x\"",
            "{\"b\":1,  \"a\":2, \"b\":3}|1.50| [ ] |\"\\u00e9\\n\"|1e2|{\"k\":\"it's\"}",
            "{oops|[1,]|",
        ],
        Ty::Ints => [
            "{}|{1}|{1,2,3}",
            "{1,NULL}|{ 1 , 2 }|{{1,2},{3,4}}|[0:1]={5,6}",
            "{1,x}|1|{1",
        ],
        Ty::Texts => [
            "{}|{a}|{a,b}",
            "{\"a b\",NULL,\"NULL\",\"\"}|{\"q\\\"\", é }",
            "{a|a",
        ],
        Ty::Inet => [
            "10.0.0.1|192.168.0.0/16",
            "::1|10.0.0.1/32|2001:DB8:0::1",
            "10.0.0.256",
        ],
    };
    Spellings {
        common,
        edge,
        invalid,
    }
}
