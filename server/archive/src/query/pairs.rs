//! Whether a join runs on pairs of fragments, and on which. No I/O.

use super::gather::Pair;
use super::plan::Plan;
use super::side::Side;
use crate::catalog::Column;
use crate::limits::{MAX_CANDIDATE_PAIRS, MAX_PAIRS};
use crate::settings::ArchiveSettings;

/// `None` if each table is to be read by itself. Pairs can fetch a fragment many times, so that is
/// better where both tables are archived and fit in the work space.
pub fn choose(plan: &Plan, settings: &ArchiveSettings, has_large: bool) -> Option<Vec<Pair>> {
    let (Some(columns), [left, right]) = (&plan.join_columns, &plan.sides[..]) else {
        return None;
    };
    let (m, n) = (left.fragments.len(), right.fragments.len());
    let (mut total_bytes, mut pair_bytes) = (0, 0);
    for side in [left, right] {
        if !side.apart().is_disjoint(&columns[side.place]) {
            return None;
        }
        let sizes = side.fragments.iter().map(|fragment| fragment.staged_bytes);
        total_bytes += sizes.clone().sum::<u64>();
        pair_bytes += sizes.max().unwrap_or(0);
    }
    // Only pairs tell which rows' large values are needed.
    let is_better = m == 0 || n == 0 || has_large || total_bytes > settings.work_bytes;
    if !is_better || pair_bytes > settings.cache_bytes || m * n > MAX_CANDIDATE_PAIRS {
        return None;
    }

    let key = |&[a, b]: &[i32; 2]| column(left, a).zip(column(right, b));
    let keys: Vec<_> = plan.equal.iter().filter_map(key).collect();
    let can_match = |&[a, b]: &Pair| {
        let (Some(a), Some(b)) = (a, b) else {
            return a.or(b).is_some();
        };
        !keys.iter().any(|(ours, theirs)| {
            let ours = left.fragments[a].statistics_of(ours);
            let theirs = right.fragments[b].statistics_of(theirs);
            ours.zip(theirs).is_some_and(|(x, y)| x.is_disjoint(y))
        })
    };
    let all = pieces(left).flat_map(|a| pieces(right).map(move |b| [a, b]));
    let most = m + n + MAX_PAIRS;
    let pairs: Vec<Pair> = all.filter(can_match).take(most + 1).collect();
    (pairs.len() <= most).then_some(pairs)
}

fn column(side: &Side, id: i32) -> Option<&Column> {
    side.columns().find(|column| column.id == id)
}

/// Its fragments, and its hot rows if it has any.
fn pieces(side: &Side) -> impl Iterator<Item = Option<usize>> {
    let hot = (side.hot_rows > 0).then_some(None);
    (0..side.fragments.len()).map(Some).chain(hot)
}
