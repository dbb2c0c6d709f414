//! Type names, and values to and from text.

use fastrand::Rng;
use hmhybrid_value::{Type, Value};

use crate::literals::{Sample, edges, pick, random, samples};
use crate::oracle::{Claims, literal, seeded, sql_name};

#[tokio::test]
async fn types_are_those_of_the_catalog() {
    let mut claims = Claims::default();
    for ty in Type::NATIVE {
        assert_eq!(Type::from_oid(ty.oid()), ty);
        let category = "SELECT typcategory FROM pg_type WHERE oid = t";
        let facts = format!(
            "t, format_type(t, NULL), ({category}) = 'N', ({category}) = 'S' \
             FROM CAST('{}'::regtype AS oid) t",
            sql_name(ty)
        );
        let flag = |truth| Value::Bool(truth).to_text(Type::Bool);
        let (oid, name) = (Some(ty.oid().to_string()), Some(ty.name().into()));
        claims.row(
            facts,
            vec![oid, name, flag(ty.is_number()), flag(ty.is_text())],
        );
    }
    claims.check().await;
}

#[tokio::test]
async fn common_literals_are_read_printed_and_read_again() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for ty in Type::NATIVE {
        for Sample { value, sql } in samples(ty, 300, &mut rng) {
            let output = value.to_text(ty).unwrap();
            assert_eq!(Value::parse(&output, ty).as_ref(), Some(&value), "{sql}");
            claims.value(sql, ty, Ok(value));
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn floats_print_the_digits_that_postgres_prints() {
    let mut rng = seeded();
    let mut claims = Claims::default();
    for (ty, exponents) in [(Type::Float4, -149..128), (Type::Float8, -1074..1024)] {
        // Around a power of two the gaps between floats are uneven.
        let powers = exponents.map(|twos| 2f64.powi(twos / 2) * 2f64.powi(twos - twos / 2));
        let mut literals: Vec<_> = powers.map(|power| format!("{power:e}")).collect();
        literals.extend((0..20_000).map(|_| random(ty, &mut rng)));
        for chunk in literals.chunks(20) {
            let floats = chunk.iter().map(|text| Sample::new(text, ty));
            let (sql, cells): (Vec<_>, _) = floats.map(|f| (f.sql, f.value.to_text(ty))).unzip();
            claims.row(sql.join(", "), cells);
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn whatever_we_read_postgres_reads_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    let near_misses = "32768|-2147483649|9223372036854775808|1e-400|1e400|-nan|+NaN|1_000|0x10|o|.|\
        1e|1e+|--1|+infinity|1e131072|1e-16384|0e999999|\\X00|\\x0|a\\b|2023-02-29|1900-02-29|\
        0000-01-01|0004-02-29 BC|4714-11-23 BC|5874898-01-01|4714-11-24 00:00+01 BC|\
        294276-12-31 23:59:59.999999|294276-12-31 23:59:59.9999999|294276-12-31 23:30-01|\
        2024-01-01 24:00:01|2024-01-01 00:00+16|2024-01-01 00:00+0160|01-02-03";
    let shared: Vec<_> = (Type::NATIVE.into_iter().flat_map(edges))
        .chain(near_misses.split('|'))
        .collect();
    for ty in Type::NATIVE.into_iter().filter(|ty| !ty.is_text()) {
        let own: Vec<_> = edges(ty).collect();
        let mut texts: Vec<_> = shared.iter().map(|text| text.to_string()).collect();
        for _ in 0..1000 {
            texts.push(mistyped(pick(&own, &mut rng), &mut rng));
            texts.push(mistyped(&random(ty, &mut rng), &mut rng));
        }
        for text in &texts {
            if let Some(value) = Value::parse(text, ty) {
                claims.value(literal(text, ty), ty, Ok(value));
            }
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn unix_time_has_the_same_epoch() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for micros in [0, -1, rng.i64(-1 << 52..1 << 52)] {
        let sql = format!("timestamptz 'epoch' + interval '{micros} microseconds'");
        claims.value(
            sql,
            Type::TimestampTz,
            Ok(Value::timestamp_from_unix_micros(micros)),
        );
    }
    claims.check().await;
}

/// `text` with one character added, dropped or replaced.
fn mistyped(text: &str, rng: &mut Rng) -> String {
    let mut chars: Vec<char> = text.chars().collect();
    let start = rng.usize(..=chars.len());
    let end = chars.len().min(start + rng.usize(..2));
    let typo = rng.choice("0012345699 \t\n+-.:eTZxé_{}".chars().collect::<Vec<_>>());
    chars.splice(start..end, typo.filter(|_| rng.u8(..4) > 0));
    chars.into_iter().collect()
}
