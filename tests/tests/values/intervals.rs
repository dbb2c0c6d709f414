//! What is special to intervals. The tests of every native type cover the rest.

use hmhybrid_value::{Code, Interval, Type, Typmod, Value};

use crate::functions::call;
use crate::literals::{Sample, pick, samples};
use crate::oracle::{Claims, connect, literal, seeded};

const TY: Type = Type::Interval;

#[tokio::test]
async fn modifiers_round_alike_or_defer() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    let mut connection = connect().await;
    for name in [
        "interval(0)",
        "interval(3)",
        "interval(6)",
        "interval day",
        "interval second(2)",
    ] {
        let script = format!(
            "BEGIN; CREATE TABLE t (c {name}); \
             SELECT atttypmod FROM pg_attribute \
             WHERE attrelid = 't'::regclass AND attnum = 1; ROLLBACK"
        );
        let results = connection.batch(&script).await.unwrap();
        let row = results
            .into_iter()
            .flat_map(|result| result.rows)
            .next()
            .unwrap();
        let typmod = Typmod(row[0].as_ref().unwrap().parse().unwrap());
        let zero = Value::Interval(Interval::default());
        assert_eq!(zero.fit(TY, typmod, false).is_ok(), !name.contains(' '));
        for Sample { value, sql } in samples(TY, 100, &mut rng) {
            claims.unless_deferred(
                format!("{sql}::{name}"),
                TY,
                value.fit(TY, typmod, rng.bool()),
            );
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn whatever_terms_we_combine_postgres_combines_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    let terms: Vec<_> =
        "1|-2|1.5|1.5 s|2 s|3ms|0.5 us|1.5 days|-0.3 d|1.1 mons|0.1 y|0.75 mon|1 w|1 h|\
        2 m|1 quarter|1:02|-0:30|+1:2:3.5|1:60|1:02.5|ago|@|day|2147483647 d|2000000000 s"
            .split('|')
            .collect();
    for _ in 0..5000 {
        let chosen: Vec<_> = (0..rng.usize(1..5))
            .map(|_| pick(&terms, &mut rng))
            .collect();
        let text = chosen.join(" ");
        if let Some(value) = Value::parse(&text, TY) {
            claims.value(literal(&text, TY), TY, Ok(value));
        }
    }
    claims.check().await;
}

#[test]
fn an_infinite_interval_is_held_but_not_computed_on() {
    let day = Sample::new("1 day", TY).value;
    for text in ["infinity", "-infinity"] {
        assert_eq!(Value::parse(text, TY), None);
        let infinite = Value::parse_output(text, TY).unwrap();
        assert_eq!(infinite.to_text(TY).unwrap(), text);
        assert_eq!(infinite.compare(&day, TY).is_gt(), text == "infinity");
        for other in [(TY, day.clone()), (Type::Timestamp, Value::Timestamp(0))] {
            let sum = call("+", &[(TY, infinite.clone()), other]);
            assert_eq!(sum.unwrap_err().code, Code::DEFER);
        }
    }
}
