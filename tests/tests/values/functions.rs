//! Functions and operators: which overload is chosen, and what it computes.

use std::collections::HashSet;

use fastrand::Rng;
use hmhybrid_value::{Code, Function, Overload, Result, Type, Value};

use crate::literals::{Sample, pick, samples};
use crate::oracle::{Claims, connect, seeded, sql_name};

const CALLS_PER_OVERLOAD: usize = 250;
const FIELDS: &str = "microseconds|milliseconds|ms|second|SECONDS|minute|m|hour|day|week|month|mon|\
    quarter|Year|epoch|dow|isodow|doy|isoyear|century|timezone|nonsense";

/// The text of a call, from the text of its arguments.
pub fn call_sql(name: &str, args: &[String]) -> String {
    match (name, args) {
        ("like" | "ilike" | "+" | "-" | "*" | "/" | "&" | "|", [a, b]) => format!("{a} {name} {b}"),
        ("-", [a]) => format!("- {a}"),
        _ => format!("pg_catalog.\"{name}\"({})", args.join(", ")),
    }
}

/// Resolves and calls as the planner does.
pub fn call(name: &str, args: &[(Type, Value<'static>)]) -> Result<Value<'static>> {
    let types: Vec<_> = args.iter().map(|(ty, _)| Some(*ty)).collect();
    let overload = Function::resolve(name, &types).unwrap_or_else(|| panic!("{name}{types:?}"));
    let cast = |((ty, value), param): (&(Type, Value<'static>), _)| value.clone().cast(*ty, param);
    let values = args.iter().zip(overload.params).map(cast);
    overload
        .function
        .call(&values.collect::<Result<Vec<_>>>()?, None)
}

/// Every call of up to three arguments that we resolve.
fn resolved_calls() -> Vec<(&'static str, Vec<Option<Type>>, Overload)> {
    let choices: Vec<_> = Type::NATIVE.map(Some).into_iter().chain([None]).collect();
    let mut lists = vec![Vec::new()];
    for arity in 0..3 {
        let shorter: Vec<_> = lists
            .iter()
            .filter(|list| list.len() == arity)
            .cloned()
            .collect();
        for list in shorter {
            lists.extend(choices.iter().map(|&ty| [&list[..], &[ty]].concat()));
        }
    }
    let mut names: Vec<_> = Function::all().flat_map(Function::names).copied().collect();
    names.sort_unstable();
    names.dedup();
    let mut calls = Vec::new();
    for name in names {
        let max_arity = if name.starts_with("concat") { 2 } else { 3 };
        for args in lists.iter().filter(|args| args.len() <= max_arity) {
            calls.extend(Function::resolve(name, args).map(|found| (name, args.clone(), found)));
        }
    }
    calls
}

fn typed_null(ty: Option<Type>) -> String {
    ty.map_or("NULL".into(), |ty| format!("NULL::{}", sql_name(ty)))
}

#[tokio::test]
async fn we_choose_the_overload_that_postgres_chooses() {
    let mut connection = connect().await;
    let calls = resolved_calls();
    for (
        name,
        args,
        Overload {
            function,
            params,
            result,
        },
    ) in &calls
    {
        let sql = call_sql(
            name,
            &args.iter().copied().map(typed_null).collect::<Vec<_>>(),
        );
        for (arg, &param) in args.iter().zip(params) {
            assert!(arg.is_none_or(|arg| arg.can_cast(param)), "{sql}");
        }
        // A view records which function was chosen. Its arguments come later in the tree.
        let script = format!(
            "BEGIN; CREATE VIEW v AS SELECT {sql} AS c; \
             SELECT atttypid, proargtypes, provolatile = 'i' \
             FROM pg_rewrite JOIN pg_attribute ON attrelid = ev_class LEFT JOIN pg_proc \
               ON pg_proc.oid = substring(ev_action FROM 'funcid (\\d+)')::oid \
             WHERE ev_class = 'v'::regclass; ROLLBACK"
        );
        let results = connection.batch(&script).await;
        let results = results.unwrap_or_else(|error| panic!("{sql}: {error}"));
        let row = results
            .into_iter()
            .flat_map(|result| result.rows)
            .next()
            .unwrap();
        assert_eq!(row[0], Some(result.oid().to_string()), "{sql}");
        // No function stands behind the cast of a date to itself.
        if let [_, Some(their_params), Some(is_immutable)] = &row[..] {
            let oids: Vec<_> = params.iter().map(|ty| ty.oid().to_string()).collect();
            assert!(
                *their_params == oids.join(" ") || name.starts_with("concat"),
                "{sql}"
            );
            assert_eq!(is_immutable == "t", function.is_immutable(), "{sql}");
        }
    }
    let reached: HashSet<_> = calls
        .iter()
        .map(|call| format!("{:?}", call.2.function))
        .collect();
    assert_eq!(reached.len(), Function::all().count());
}

#[test]
fn everyday_calls_with_literals_and_mixed_types_resolve() {
    use Type::*;
    let calls: [(&str, &[Option<Type>], Type); 12] = [
        ("like", &[Some(Varchar), None], Bool),
        ("lower", &[None], Text),
        ("substring", &[Some(Bpchar), Some(Int4), None], Text),
        ("round", &[Some(Int8)], Float8),
        ("round", &[Some(Int8), None], Numeric),
        ("mod", &[Some(Int8), Some(Int4)], Int8),
        ("&", &[Some(Int2), None], Int2),
        ("+", &[Some(TimestampTz), None], TimestampTz),
        ("-", &[Some(TimestampTz), Some(Date)], Interval),
        ("*", &[Some(Int4), Some(Interval)], Interval),
        ("date_trunc", &[None, Some(Date)], TimestampTz),
        ("concat", &[None, Some(Opaque(3802)), Some(Int4)], Text),
    ];
    for (name, args, result) in calls {
        let found = Function::resolve(name, args).map(|overload| overload.result);
        assert_eq!(found, Some(result), "{name}{args:?}");
    }
}

/// Arguments of one type: mostly those that make a function do its work, then any.
fn pool(name: &str, ty: Type, position: usize, rng: &mut Rng) -> Vec<Sample> {
    let mut texts: Vec<String> = Vec::new();
    for _ in 0..100 {
        texts.extend(match ty {
            Type::Text if matches!(name, "date_trunc" | "date_part" | "extract") => {
                return FIELDS
                    .split('|')
                    .map(|field| Sample::new(field, ty))
                    .collect();
            }
            Type::Text if position > 0 => {
                Some(pick(&["a", "b", " ", "é", "aa", "  ", "a日"], rng).into())
            }
            Type::Int4 if name == "make_date" => Some(
                rng.i32([-3000..3000, 0..14, 0..33][position].clone())
                    .to_string(),
            ),
            Type::Int4 if name == "chr" => {
                Some((rng.u32(..0x11_1000) >> rng.u32(..16)).to_string())
            }
            Type::Float8 if name == "power" && position == 1 => Some(rng.i32(-3..20).to_string()),
            Type::Int4 => Some(rng.i32(-8..12).to_string()),
            Type::Float8 => Some(
                (f64::from(rng.i32(-40..40)) / pick(&[1.0, 1.0, 4.0, 7.0, 10.0], rng)).to_string(),
            ),
            // Months end, and weeks cross into another year.
            _ if ty.is_datetime() && rng.bool() => {
                let day = pick(&["01-01", "01-03", "01-31", "03-31", "12-29", "12-31"], rng);
                Some(format!("{}-{day} 12:34:56.789", rng.u32(1995..2030)))
            }
            _ => None,
        });
    }
    // These two defer nearly all wild arguments.
    let is_picky = matches!(name, "make_date" | "power");
    let mut pool = samples(ty, if is_picky { 5 } else { 60 }, rng);
    pool.extend(texts.iter().map(|text| Sample::new(text, ty)));
    if ty == Type::Int4 && matches!(name, "repeat" | "lpad" | "rpad") {
        pool.retain(|sample| matches!(sample.value, Value::Int(..50_000)));
    }
    pool.push(Sample {
        value: Value::Null,
        sql: typed_null(Some(ty)),
    });
    pool
}

#[tokio::test]
async fn every_overload_computes_what_postgres_computes() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    let mut calls = resolved_calls();
    calls.retain(|(name, args, overload)| {
        let is_exact = args
            .iter()
            .copied()
            .eq(overload.params.iter().copied().map(Some));
        is_exact && *name == overload.function.name()
    });
    for (
        name,
        _,
        Overload {
            function,
            params,
            result,
        },
    ) in calls
    {
        let pools: Vec<_> = (params.iter().enumerate())
            .map(|(at, &ty)| pool(name, ty, at, &mut rng))
            .collect();
        let count = match &pools[..] {
            [only] => only.len(),
            _ if params[0] == Type::Text && !name.starts_with("concat") => 3 * CALLS_PER_OVERLOAD,
            _ => CALLS_PER_OVERLOAD,
        };
        let mut deferred = 0;
        for round in 0..count {
            let mut args: Vec<_> = pools.iter().map(|pool| rng.choice(pool).unwrap()).collect();
            args[0] = &pools[0][round % pools[0].len()];
            let sql = call_sql(
                name,
                &args.iter().map(|arg| arg.sql.clone()).collect::<Vec<_>>(),
            );
            let values: Vec<_> = args.iter().map(|arg| arg.value.borrowed()).collect();
            let owned: Vec<_> = args.iter().map(|arg| arg.value.clone()).collect();
            let ours = function.call(&values, None);
            assert_eq!(ours, function.call(&owned, None), "{sql}");
            assert!(ours.is_ok() || function.can_fail(), "{sql}");
            if ours.as_ref().is_err_and(|error| error.code == Code::DEFER) {
                assert!(function.can_defer(), "{sql}");
                deferred += 1;
            } else {
                claims.value(sql, result, ours);
            }
        }
        assert!(
            deferred <= count * 4 / 5,
            "{function:?} deferred {deferred} of {count}"
        );
    }
    claims.check().await;
}

#[tokio::test]
async fn concat_prints_every_type() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    for _ in 0..300 {
        let mut args = vec![(Type::Text, Value::Text(", ".into()))];
        let mut sql = vec!["', '".to_owned()];
        for _ in 0..rng.usize(1..5) {
            let ty = pick(&Type::NATIVE, &mut rng);
            let sample = (rng.u8(..4) > 0).then(|| Sample::random(ty, &mut rng));
            sql.push(
                sample
                    .as_ref()
                    .map_or("NULL".into(), |sample| sample.sql.clone()),
            );
            args.push((ty, sample.map_or(Value::Null, |sample| sample.value)));
        }
        for name in ["concat", "concat_ws"] {
            claims.value(call_sql(name, &sql), Type::Text, call(name, &args));
        }
    }
    claims.check().await;
}

#[test]
fn a_huge_result_is_left_to_postgres() {
    let text = |text: String| (Type::Text, Value::Text(text.into()));
    let (a, long) = (text("a".into()), text("a".repeat(1 << 20)));
    let most = (Type::Int4, Value::Int(i32::MAX.into()));
    for (name, args) in [
        ("repeat", vec![a.clone(), most.clone()]),
        ("lpad", vec![a.clone(), most.clone()]),
        ("rpad", vec![a.clone(), most, long.clone()]),
        (
            "replace",
            vec![text("a".repeat(65)), a.clone(), long.clone()],
        ),
        ("concat_ws", [vec![long], vec![a; 66]].concat()),
    ] {
        assert_eq!(
            call(name, &args).err().map(|error| error.code),
            Some(Code::DEFER),
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_long_set_of_characters_is_trimmed_alike() {
    let mut claims = Claims::default();
    let set: String = ('b'..='z').chain('α'..='ω').rev().collect();
    let args = ["βza日aωb", &set].map(|text| Sample::new(text, Type::Text));
    let ours = call(
        "btrim",
        &args.each_ref().map(|arg| (Type::Text, arg.value.clone())),
    );
    claims.value(
        call_sql("btrim", &args.map(|arg| arg.sql)),
        Type::Text,
        ours,
    );
    claims.check().await;
}
