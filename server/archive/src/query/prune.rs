//! Rules out fragments by their statistics.
//!
//! PostgreSQL's planner does the reasoning, as it does for CHECK constraints: a fragment goes only
//! if the conditions provably contradict what is true of its rows. So collations, casts, NULL and
//! NaN mean here just what they mean in the query.

use std::collections::BTreeSet;

use hmhybrid_value::{Result, Type};
use hmhybrid_wire::Rows;

use super::params::Params;
use super::plan::VALUE_KEYWORDS;
use super::select::Select;
use super::side::{Condition, Side};
use crate::catalog::{Column, Object};
use crate::limits::PRUNE_ROUND;
use crate::pg::{Session, first_cell, literal};

/// Returns how many fragments it took from the side.
pub async fn prune(
    session: &mut Session,
    select: &Select,
    side: &mut Side,
    params: &Params,
) -> Result<usize> {
    if side.conditions.is_empty() || side.fragments.is_empty() {
        return Ok(0);
    }
    let mut filter = side.filter(&BTreeSet::new());
    for condition in &side.conditions {
        let mut terms = Vec::new();
        for (column, sign, bound) in time_bounds(select, side, condition) {
            let term =
                |bound: String| format!(" AND {} {sign} {}", column.sql_name(), literal(&bound));
            terms.push(evaluate(session, column, bound, params).await?.map(term));
        }
        // If one end of a BETWEEN is no time, the condition goes on, perhaps with OR.
        filter.extend(terms.into_iter().collect::<Option<String>>());
    }
    // On the table itself, the planner would also trust constraints that old rows may not meet.
    let explain = format!(
        "EXPLAIN (COSTS OFF) SELECT FROM {} AS {} WHERE {filter}",
        side.kept(),
        side.alias
    );
    let mut verdicts = Vec::new();
    for round in side.fragments.chunks(PRUNE_ROUND) {
        let exclude = "SELECT set_config('constraint_exclusion', 'on', true)";
        session.queue_query(exclude, &[], &[])?;
        for fragment in round {
            params.queue(session, &format!("{explain}{}", truths(side, fragment)))?;
        }
        session.queue_sync();
        verdicts.extend(session.collect().await?.iter().skip(1).map(is_empty_plan));
    }
    let (before, mut verdicts) = (side.fragments.len(), verdicts.into_iter());
    side.fragments.retain(|_| verdicts.next() != Some(true));
    Ok(before - side.fragments.len())
}

fn truths(side: &Side, fragment: &Object) -> String {
    let is_tested = |column: &&Column| {
        let mut conditions = side.conditions.iter();
        conditions.any(|condition| condition.columns.contains(&column.id))
    };
    let truth = |column: &Column| fragment.statistics_of(column)?.truth(&column.sql_name());
    let truths = side.columns().filter(is_tested).filter_map(truth);
    truths.map(|truth| format!(" AND {truth}")).collect()
}

fn is_empty_plan(plan: &Rows) -> bool {
    let lines = plan.rows.iter().flatten().flatten().map(|line| line.trim());
    matches!(
        lines.collect::<Vec<_>>()[..],
        ["Result", .., "One-Time Filter: false"]
    )
}

/// The planner proves nothing about `now() - interval '1 day'`, whose value depends on the time
/// zone. So this finds what a date or a time is compared with, to be evaluated first.
fn time_bounds<'a>(
    select: &'a Select,
    side: &'a Side,
    condition: &Condition,
) -> Vec<(&'a Column, &'static str, &'a str)> {
    let (range, end) = (condition.words.clone(), condition.words.end);
    let words = &select.words[..end];
    let is = |at: usize, choices: &[&str]| words.get(at).is_some_and(|w| w.is_any(choices));
    let at = range.start + if is(range.start + 1, &["."]) { 2 } else { 0 };
    let name = words.get(at).filter(|word| !word.is_any(&VALUE_KEYWORDS));
    let column = name.and_then(|word| side.table.shape.column(word.name()?));
    let Some(column) = column.filter(|c| Type::from_oid(c.seen.type_oid).is_datetime()) else {
        return Vec::new();
    };
    let from = |start: usize| select.text(start.min(end)..end);
    if is(at + 1, &["between"]) {
        let is_and = |&and: &usize| words[and].is("and") && words[and].depth == words[at].depth;
        let both = |and| {
            vec![
                (column, ">=", select.text(at + 2..and)),
                (column, "<=", from(and + 1)),
            ]
        };
        let ands: Vec<usize> = (at + 2..end).filter(is_and).collect();
        return if let [and] = ands[..] {
            both(and)
        } else {
            Vec::new()
        };
    }
    // Rounding a time down to a date keeps these true, but not their strict forms.
    let signs = [("<", "<="), (">", ">="), ("=", "=")];
    let sign = signs.iter().find(|(written, _)| is(at + 1, &[written]));
    let start = at + 2 + usize::from(is(at + 2, &["="]));
    let bound = sign.map(|&(_, sign)| (column, sign, from(start)));
    bound.into_iter().collect()
}

/// `None` unless `sql` is a date or a time that depends on no row.
async fn evaluate(
    session: &mut Session,
    column: &Column,
    sql: &str,
    params: &Params,
) -> Result<Option<String>> {
    let sql = format!(
        "SELECT bound::text::{} FROM (SELECT ({sql})) one (bound)
         WHERE pg_typeof(bound) IN ('date'::regtype, 'timestamp'::regtype, 'timestamptz'::regtype)",
        Type::from_oid(column.seen.type_oid).name()
    );
    match params.run(session, &sql).await {
        Err(error) if !session.is_idle() => Err(error),
        outcome => Ok(outcome.ok().and_then(first_cell)),
    }
}
