//! Arithmetic, casts and type modifiers.

use hmhybrid_value::{Arith, Type, Typmod, Value};

use crate::literals::{Sample, pick, samples};
use crate::oracle::{Claims, connect, seeded, sql_name};

fn claim_arithmetic(claims: &mut Claims, ty: Type, a: &Sample, b: &Sample) {
    for op in [Arith::Add, Arith::Sub, Arith::Mul, Arith::Div, Arith::Rem] {
        if op != Arith::Rem || !ty.is_float() {
            let sql = format!("{} {} {}", a.sql, op.symbol(), b.sql);
            claims.value(sql, ty, op.apply(ty, &a.value, &b.value));
        }
    }
}

#[tokio::test]
async fn arithmetic_agrees() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for ty in Type::NATIVE.into_iter().filter(|ty| ty.is_number()) {
        let edges = samples(ty, 2, &mut rng);
        for a in &edges {
            claims.value(format!("-{}", a.sql), ty, a.value.negate(ty));
            edges
                .iter()
                .for_each(|b| claim_arithmetic(&mut claims, ty, a, b));
        }
        for _ in 0..if ty == Type::Numeric { 600 } else { 100 } {
            let (a, b) = (Sample::random(ty, &mut rng), Sample::random(ty, &mut rng));
            claim_arithmetic(&mut claims, ty, &a, &b);
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn numeric_has_the_same_limits() {
    let mut claims = Claims::default();
    let ty = Type::Numeric;
    let numeric = |text| Sample::new(text, ty);
    for (a, b) in [
        ("5e-16383", "-0.1"),
        ("15e-9000", "1e-7384"),
        ("7", "3e-16383"),
    ] {
        claim_arithmetic(&mut claims, ty, &numeric(a), &numeric(b));
    }
    // Results are compared with zero: printing them would take most of the test's time.
    let largest = numeric("5e131071");
    for factor in ["1.9", "2", "-2"].map(numeric) {
        let product = Arith::Mul.apply(ty, &largest.value, &factor.value);
        let is_positive = product.map(|p| Value::Bool(p.compare(&numeric("0").value, ty).is_gt()));
        claims.value(
            format!("{} * {} > 0", largest.sql, factor.sql),
            Type::Bool,
            is_positive,
        );
    }
    claims.check().await;
}

#[tokio::test]
async fn casts_agree() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for from in Type::NATIVE {
        for to in Type::NATIVE.into_iter().filter(|&to| from.can_cast(to)) {
            assert_eq!(Value::Null.cast(from, to), Ok(Value::Null));
            let count = if to.is_text() || from == to { 5 } else { 150 };
            for Sample { value, sql } in samples(from, count, &mut rng) {
                claims.value(format!("{sql}::{}", sql_name(to)), to, value.cast(from, to));
            }
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn text_is_cut_and_padded_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for (ty, name) in [(Type::Varchar, "varchar"), (Type::Bpchar, "bpchar")] {
        for Sample { value, sql } in samples(ty, 40, &mut rng) {
            for chars in [1, 3, 5] {
                let fit = |explicit| value.clone().fit(ty, Typmod::length(chars), explicit);
                claims.value(format!("{sql}::{name}({chars})"), ty, fit(true));
                // The function that an assignment calls.
                let typmod = Typmod::length(chars).0;
                claims.value(
                    format!("\"{name}\"({sql}, {typmod}, false)"),
                    ty,
                    fit(false),
                );
            }
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn numerics_are_rounded_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    let mut shapes = vec![
        (1, 0),
        (2, 2),
        (4, 2),
        (18, 4),
        (38, 10),
        (39, 0),
        (60, 30),
        (1000, 500),
    ];
    let is_recent = "SELECT 1 WHERE current_setting('server_version_num')::int >= 150000";
    if !connect()
        .await
        .query(is_recent, &[])
        .await
        .unwrap()
        .rows
        .is_empty()
    {
        shapes.extend([(2, -3), (30, -20), (3, 5), (1, -1000), (1, 1000)]);
    }
    for (precision, scale) in shapes {
        for Sample { value, sql } in samples(Type::Numeric, 150, &mut rng) {
            let ours = value.fit(Type::Numeric, Typmod::numeric(precision, scale), rng.bool());
            claims.value(
                format!("{sql}::numeric({precision}, {scale})"),
                Type::Numeric,
                ours,
            );
        }
        let name = format!("numeric({precision},{scale})");
        let typmod = Typmod::numeric(precision, scale).0;
        claims.row(
            format!("format_type('numeric'::regtype, {typmod})"),
            vec![Some(name)],
        );
    }
    claims.check().await;
}

#[tokio::test]
async fn timestamps_are_rounded_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for places in 0..=6 {
        let (ty, name) = pick(
            &[
                (Type::Timestamp, "timestamp"),
                (Type::TimestampTz, "timestamptz"),
            ],
            &mut rng,
        );
        for Sample { value, sql } in samples(ty, 100, &mut rng) {
            let ours = value.fit(ty, Typmod(places), rng.bool());
            claims.value(format!("{sql}::{name}({places})"), ty, ours);
        }
    }
    claims.check().await;
}
