//! `LIKE`, `ILIKE` and the prefix of a pattern.

use hmhybrid_value::{Code, Result, Type, Value, like_prefix};

use crate::functions::call;
use crate::literals::{drawn, pick};
use crate::oracle::{Claims, literal, seeded};

fn like(name: &str, ty: Type, text: &str, pattern: &str) -> Result<Value<'static>> {
    let [text, pattern] = [text, pattern].map(|text| Value::Text(text.to_owned().into()));
    call(name, &[(ty, text), (Type::Text, pattern)])
}

#[tokio::test]
async fn patterns_match_and_fail_alike() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for _ in 0..8000 {
        let (letters, symbols) = pick(
            &[
                ("ab", "ab%%_"),
                ("aé日", "aé%%_\\"),
                ("aA %_\\", "aA %%_\\\\"),
            ],
            &mut rng,
        );
        let text = drawn(letters, rng.usize(..7), &mut rng);
        let pattern = drawn(symbols, rng.usize(..6), &mut rng);
        let name = pick(&["like", "ilike"], &mut rng);
        let ty = pick(&[Type::Text, Type::Varchar, Type::Bpchar], &mut rng);
        let ours = like(name, ty, &text, &pattern);
        if name == "like" && ours == Ok(Value::Bool(true)) {
            assert!(
                text.starts_with(&*like_prefix(&pattern)),
                "{text} {pattern}"
            );
        }
        let sql = format!(
            "{} {name} {}",
            literal(&text, ty),
            literal(&pattern, Type::Text)
        );
        claims.value(sql, Type::Bool, ours);
    }
    claims.check().await;
}

#[test]
fn the_prefix_ends_at_the_first_wildcard() {
    for (pattern, prefix) in [
        ("ab%c", "ab"),
        ("é_", "é"),
        ("%a", ""),
        ("ab", "ab"),
        ("a\\%b\\\\%", "a%b\\"),
        ("a\\", "a"),
    ] {
        assert_eq!(like_prefix(pattern), prefix);
    }
}

#[test]
fn the_work_on_one_match_is_bounded() {
    let text = "a".repeat(100_000);
    let answer =
        |pattern: String| like("like", Type::Text, &text, &pattern).map_err(|error| error.code);
    assert_eq!(answer("%a".repeat(500) + "b"), Ok(Value::Bool(false)));
    assert_eq!(answer("%a".repeat(50_000)), Err(Code::DEFER));
    assert_eq!(
        answer(format!("%{}b", "a_".repeat(10_000))),
        Err(Code::DEFER)
    );
}
