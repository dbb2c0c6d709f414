//! Entry points for the fuzz targets whose subjects are private to this crate.

pub use crate::door::pg::fuzz as door;
use crate::{journal::record, sql, template};

pub fn journal(group: &[u8]) {
    for transaction in record::transactions(group).unwrap_or(vec![group]) {
        let Ok((receipt, rest)) = record::split_receipt(transaction) else {
            continue;
        };
        if let Some(receipt) = receipt {
            let again = record::receipt_bytes(receipt);
            assert_eq!(record::split_receipt(&again), Ok((Some(receipt), &[][..])));
        }
        let mut changes = Vec::new();
        let _ = record::read_changes(rest, &mut changes);
        for change in changes {
            let parts = change.cells().count() + record::key_fields(change.key).count();
            assert!(parts <= rest.len());
        }
    }
}

pub fn statement(text: &str) {
    let _ = sql::classify(text);
    let _ = sql::parse_statement(text);
    for one in template::statements(text) {
        template::Template::of(one);
    }
}
