//! Comparison, and keys for hashing and for sorting.

use hmhybrid_value::Type;

use crate::literals::{Sample, samples};
use crate::oracle::{connect, seeded};

#[tokio::test]
async fn order_and_keys_follow_the_ranks_that_postgres_gives() {
    let mut rng = seeded();
    let mut connection = connect().await;
    for ty in Type::NATIVE {
        let samples = samples(ty, 150, &mut rng);
        let rows = samples
            .iter()
            .enumerate()
            .map(|(n, sample)| format!("({n}, {})", sample.sql));
        let rows = rows.collect::<Vec<_>>().join(", ");
        let sql =
            format!("SELECT rank() OVER (ORDER BY v) FROM (VALUES {rows}) t(n, v) ORDER BY n");
        let ranks = connection.query(&sql, &[]).await.unwrap().rows;
        let ranked: Vec<(&Sample, u32, Vec<u8>, Vec<u8>)> = (samples.iter().zip(ranks))
            .map(|(sample, row)| {
                let (mut key, mut sort_key) = (Vec::new(), Vec::new());
                sample.value.write_key(ty, &mut key);
                sample.value.write_sort_key(ty, &mut sort_key);
                (
                    sample,
                    row[0].as_ref().unwrap().parse().unwrap(),
                    key,
                    sort_key,
                )
            })
            .collect();

        for (a, a_rank, a_key, a_sort_key) in &ranked {
            for (b, b_rank, b_key, b_sort_key) in &ranked {
                let order = a.value.compare(&b.value, ty);
                assert_eq!(order, a_rank.cmp(b_rank), "{} and {}", a.sql, b.sql);
                assert_eq!(order, a_sort_key.cmp(b_sort_key), "{} and {}", a.sql, b.sql);
                // Over both orders of the pair: equal keys for equal values, else no prefix.
                assert_eq!(
                    [a_key.starts_with(b_key), a_sort_key.starts_with(b_sort_key)],
                    [order.is_eq(); 2],
                    "{} and {}",
                    a.sql,
                    b.sql
                );
            }
        }
    }
}
