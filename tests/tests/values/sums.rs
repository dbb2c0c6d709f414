//! `sum` and `avg`, with values taken out again.

use hmhybrid_value::{Code, Result, Sum, Type, Value};

use crate::literals::{Sample, samples};
use crate::oracle::{Claims, seeded, sql_name};

#[tokio::test]
async fn sums_and_means_agree_after_every_change() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for ty in Type::NATIVE
        .into_iter()
        .filter(|&ty| Sum::new(ty).is_some())
    {
        let pool = samples(ty, 100, &mut rng);
        let mut answered = 0;
        for first in &pool {
            let mut sum = Sum::new(ty).unwrap();
            let mut rows: Vec<&Sample> = Vec::new();
            for step in 0..6 {
                if Sum::is_reversible(ty) && !rows.is_empty() && rng.u8(..3) == 0 {
                    sum.remove(&rows.remove(rng.usize(..rows.len())).value);
                } else {
                    let row = if step == 0 {
                        first
                    } else {
                        rng.choice(&pool).unwrap()
                    };
                    sum.add(&row.value);
                    rows.push(row);
                }
                let list: Vec<_> = rows.iter().map(|row| row.sql.as_str()).collect();
                let from = format!(
                    "FROM unnest(ARRAY[{}]::{}[]) v",
                    list.join(", "),
                    sql_name(ty)
                );
                answered += usize::from(sum.sum().is_ok() && sum.avg().is_ok());
                claims.unless_deferred(format!("sum(v) {from}"), Sum::sum_type(ty), sum.sum());
                claims.unless_deferred(format!("avg(v) {from}"), Sum::avg_type(ty), sum.avg());
            }
        }
        assert!(answered > 2 * pool.len(), "{ty:?} mostly deferred");
        let types = [Sum::sum_type(ty), Sum::avg_type(ty)].map(|ty| Some(ty.name().into()));
        let sql = format!(
            "pg_typeof(sum(v)), pg_typeof(avg(v)) FROM CAST(NULL AS {}) v",
            ty.name()
        );
        claims.row(sql, types.into());
    }
    claims.check().await;
}

fn sum_of(texts: &[&str], ty: Type) -> Result<Value<'static>, Code> {
    let mut sum = Sum::new(ty).unwrap();
    texts
        .iter()
        .for_each(|text| sum.add(&Sample::new(text, ty).value));
    sum.sum().map_err(|error| error.code)
}

#[test]
fn a_sum_that_overflows_in_another_order_is_left_to_postgres() {
    assert_eq!(
        sum_of(&["1e308", "-1e308", "1e308"], Type::Float8),
        Err(Code::DEFER)
    );
    assert_eq!(
        sum_of(&["3e38", "-3e38", "3e38"], Type::Float4),
        Err(Code::DEFER)
    );
    let days = ["2000000000 days", "-2000000000 days", "2000000000 days"];
    assert_eq!(sum_of(&days, Type::Interval), Err(Code::DEFER));
}
