//! Refuses subqueries that could never run.

use hmhybrid_value::{Code, Error, Result};
use rustc_hash::FxHashMap;

use super::Scheduler;
use crate::Subquery;

impl Scheduler {
    pub(super) fn check(&self, subqueries: &[Subquery]) -> Result<()> {
        let (queued, added) = (self.graph.subqueries(), subqueries.len());
        if queued + added > self.limits.subqueries {
            let limit = self.limits.subqueries;
            return Err(
                Error::new(Code::LIMIT_EXCEEDED, "too many archive subqueries")
                    .detail(format!(
                        "{added} would join {queued}; the limit is {limit}."
                    ))
                    .hint("Narrow the query, or wait for other archive queries to end."),
            );
        }
        let mut seen = FxHashMap::default();
        for subquery in subqueries {
            if subquery.bytes() > self.cache_bytes {
                return Err(too_large(subquery, self.cache_bytes));
            }
            for fragment in subquery.fragments() {
                let known = || self.graph.find(fragment.id).map(|node| node.fragment);
                let entry = seen.entry(fragment.id);
                if *entry.or_insert_with(|| known().unwrap_or(fragment)) != fragment {
                    let message = format!("fragment {} has two places or sizes", fragment.id.0);
                    return Err(Error::new(Code::INTERNAL, message));
                }
            }
        }
        Ok(())
    }
}

fn too_large(subquery: &Subquery, cache_bytes: u64) -> Error {
    let first = subquery.first.id.0;
    let message = match subquery.second.map(|second| second.id.0) {
        None => format!("fragment {first} does not fit in the archive cache"),
        Some(second) => {
            format!("fragments {first} and {second} do not fit in the archive cache together")
        }
    };
    let bytes = subquery.bytes();
    Error::new(Code::LIMIT_EXCEEDED, message)
        .detail(format!(
            "It takes {bytes} bytes; the cache has {cache_bytes}."
        ))
        .hint("Enlarge the cache, or archive the rows again in smaller fragments.")
}
