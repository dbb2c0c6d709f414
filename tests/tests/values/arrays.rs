//! One-dimensional arrays to and from text.

use hmhybrid_value::{Type, Value, array_elements, array_text};

use crate::literals::{Sample, drawn, samples};
use crate::oracle::{Claims, literal, seeded, sql_name};

#[tokio::test]
async fn arrays_are_printed_alike_and_read_again() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for ty in Type::NATIVE {
        let array = ty.array().unwrap();
        assert_eq!((array.element(), ty.element()), (Some(ty), None));
        let oid = format!("'{}[]'::regtype::oid", sql_name(ty));
        claims.row(oid, vec![Some(array.oid().to_string())]);

        let mut pool = samples(ty, 20, &mut rng);
        pool.push(Sample {
            value: Value::Null,
            sql: "NULL".into(),
        });
        if ty.is_text() {
            let awkward = [
                "null", "NULL", "{a}", "a,b", "\"", "a\nb", "\x0b", "\x0c", "\r", "\u{a0}",
            ];
            pool.extend(awkward.map(|text| Sample::new(text, ty)));
        }
        rng.shuffle(&mut pool);
        for chunk in pool.chunks(3).chain([&pool[..0]]) {
            let (values, sql): (Vec<_>, Vec<_>) =
                chunk.iter().map(|it| (it.value.clone(), &*it.sql)).unzip();
            let text = array_text(&values, ty);
            assert_eq!(array_elements(&text, ty), Some(values), "{text}");
            claims.row(
                format!("ARRAY[{}]::{}[]", sql.join(", "), sql_name(ty)),
                vec![Some(text)],
            );
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn whatever_array_we_read_postgres_reads_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for _ in 0..10_000 {
        let inner = drawn("11N,,\"\"\"\\ \t{}", rng.usize(..9), &mut rng).replace('N', "null");
        let text = format!(
            "{}{{{inner}}}{}",
            drawn("  1", rng.usize(..2), &mut rng),
            drawn("  }", rng.usize(..2), &mut rng)
        );
        for ty in [Type::Text, Type::Int4] {
            if let Some(values) = array_elements(&text, ty) {
                let sql = format!("{}::{}[]", literal(&text, Type::Text), ty.name());
                claims.row(sql, vec![Some(array_text(&values, ty))]);
            }
        }
    }
    claims.check().await;
}

#[test]
fn more_dimensions_and_other_bounds_are_left_to_postgres() {
    for text in ["{{1},{2}}", "{{}}", "[0:1]={1,2}"] {
        assert_eq!(array_elements(text, Type::Int4), None);
    }
}
