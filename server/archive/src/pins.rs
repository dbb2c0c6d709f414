//! Keeps the objects of a restored fragment for as long as a query that saw it live may need them.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::catalog::Object;

#[derive(Default)]
pub struct Pins {
    serial: AtomicU64,
    /// Each holder's fragments, or `None` until it has read the catalog.
    holders: Mutex<HashMap<u64, Option<HashSet<i64>>>>,
}

pub struct Pin<'a> {
    pins: &'a Pins,
    holder: u64,
}

impl Pins {
    /// Pins everything. Due before the catalog is read.
    pub fn take(&self) -> Pin<'_> {
        let holder = self.serial.fetch_add(1, Ordering::Relaxed);
        self.holders.lock().insert(holder, None);
        Pin { pins: self, holder }
    }

    /// For an object that has been seen dead, and so can gain no further holders that matter.
    pub fn holds(&self, object: &Object) -> bool {
        let fragment = object.fragment.unwrap_or(object.id);
        let holders = self.holders.lock();
        (holders.values()).any(|held| held.as_ref().is_none_or(|held| held.contains(&fragment)))
    }
}

impl Pin<'_> {
    pub fn narrow(&self, fragments: impl Iterator<Item = i64>) {
        let fragments = Some(fragments.collect());
        self.pins.holders.lock().insert(self.holder, fragments);
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.pins.holders.lock().remove(&self.holder);
    }
}
