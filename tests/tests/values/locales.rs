//! Order and case under a locale. `scripts/with-locale` provides en_US.UTF-8.

use hmhybrid_value::{CaseMap, Collation, Function, Type, Value};
use hmhybrid_wire::Connection;

use crate::literals::{drawn, pick};
use crate::oracle::{Claims, connect, literal, seeded};

const LOCALE: &str = "en_US.UTF-8";

/// Creates the locale's collation as `name`, and returns the version that PostgreSQL finds.
async fn create_collation(connection: &mut Connection, name: &str) -> Option<String> {
    let create = format!("CREATE COLLATION {name} (locale = '{LOCALE}')");
    let created = connection.batch(&create).await;
    created.expect("run the tests through `make test` or scripts/with-locale");
    let sql = format!("SELECT pg_collation_actual_version('{name}'::regcollation)");
    connection.query(&sql, &[]).await.unwrap().rows[0][0].take()
}

#[tokio::test]
async fn a_locale_is_reproduced_exactly_or_declined() {
    let (mut rng, mut connection) = (seeded(), connect().await);
    let version = create_collation(&mut connection, "ordering").await;
    let collation = Collation::reproduce('c', LOCALE, version.as_deref());
    // A PostgreSQL in a container may have another C library.
    if version.is_none() || version.as_deref() != Collation::libc_version() {
        return assert_eq!(collation, None);
    }
    let collation = collation.unwrap();
    assert_eq!(
        Collation::reproduce('c', LOCALE, version.as_deref()),
        Some(collation)
    );
    assert_ne!(collation, Collation::C);

    let mut texts: Vec<_> = Collation::PROBES
        .iter()
        .map(|probe| probe.to_string())
        .collect();
    for _ in 0..2000 {
        let start = "x".repeat(pick(&[0, 0, 0, 125, 2000], &mut rng));
        let pieces = (0..rng.usize(..4)).map(|_| pick(Collation::PROBES, &mut rng));
        texts.push(start + &pieces.collect::<String>());
    }
    let list: Vec<_> = texts.iter().map(|text| literal(text, Type::Text)).collect();
    for (collation, name) in [(collation, "ordering"), (Collation::C, "\"C\"")] {
        let sql = format!(
            "SELECT v FROM unnest(ARRAY[{}]) v ORDER BY v COLLATE {name}",
            list.join(",")
        );
        let rows = connection.query(&sql, &[]).await.unwrap().rows;
        texts.sort_by(|a, b| collation.compare(a, b));
        for (ours, theirs) in texts.iter().zip(rows) {
            assert_eq!(Some(ours), theirs[0].as_ref(), "{collation:?}");
        }
    }
}

#[test]
fn only_byte_order_needs_no_matching_library() {
    for locale in ["C", "POSIX", "C.UTF-8", "C.utf8", "ucs_basic"] {
        assert_eq!(Collation::reproduce('c', locale, None), Some(Collation::C));
        assert_eq!(
            Collation::reproduce('b', locale, Some("1")),
            Some(Collation::C)
        );
        assert_eq!(Collation::reproduce('i', locale, None), None);
    }
    let ours = Collation::libc_version();
    for (provider, locale, version) in [
        ('c', LOCALE, None),
        ('c', LOCALE, Some("2.17")),
        ('i', LOCALE, ours),
        ('c', "xx_XX.UTF-8", ours),
        ('c', "", ours),
    ] {
        assert_eq!(Collation::reproduce(provider, locale, version), None);
    }
}

#[tokio::test]
async fn a_case_map_read_from_postgres_gives_its_answers() {
    let (mut rng, mut claims, mut connection) = (seeded(), Claims::default(), connect().await);
    create_collation(&mut connection, "casing").await;
    let sql = "SELECT c, lower(c), upper(c) \
        FROM (SELECT chr(n) COLLATE casing FROM generate_series(1, 125300) n \
              WHERE n NOT BETWEEN 55296 AND 57343 OFFSET 0) t(c) \
        WHERE lower(c) <> c OR upper(c) <> c";
    let rows = connection.query(sql, &[]).await.unwrap().rows;
    let char_at = |row: &[Option<String>], at: usize| row[at].as_ref().unwrap().parse().unwrap();
    let case = CaseMap::new(
        rows.iter()
            .map(|row| (char_at(row, 0), char_at(row, 1), char_at(row, 2))),
    );
    for _ in 0..1500 {
        let (name, arity) = pick(&[("lower", 1), ("upper", 1), ("ilike", 2)], &mut rng);
        let alphabet = pick(&["aZ éÉßẞǅσςΣȺⱥ𐐀日", "iIİı%", "kK\u{212a}_"], &mut rng);
        let texts: Vec<_> = (0..arity)
            .map(|_| drawn(alphabet, rng.usize(..4), &mut rng))
            .collect();
        let overload = Function::resolve(name, &vec![None; arity]).unwrap();
        assert!(overload.function.needs_case());
        let values: Vec<_> = texts.iter().map(|text| Value::Text(text.into())).collect();
        let sql: Vec<_> = texts
            .iter()
            .map(|text| literal(text, Type::Text) + " COLLATE casing")
            .collect();
        let ours = overload.function.call(&values, Some(&case));
        claims.value(
            crate::functions::call_sql(name, &sql),
            overload.result,
            ours,
        );
    }
    claims.check().await;
}
