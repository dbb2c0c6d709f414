//! Keeps the objects of a restored fragment for as long as a query that saw it live may need them.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::catalog::Object;

/// Each holder's fragments, or `None` until it has read the catalog.
#[derive(Default)]
pub struct Pins(Mutex<(u64, HashMap<u64, Option<HashSet<i64>>>)>);

pub struct Pin<'a>(&'a Pins, u64);

impl Pins {
    /// Pins everything. Due before the catalog is read.
    pub fn take(&self) -> Pin<'_> {
        let (serial, holders) = &mut *self.0.lock();
        *serial += 1;
        holders.insert(*serial, None);
        Pin(self, *serial)
    }

    /// For an object that has been seen dead, and so can gain no further holders that matter.
    pub fn holds(&self, object: &Object) -> bool {
        let fragment = object.fragment.unwrap_or(object.id);
        let holders = &self.0.lock().1;
        (holders.values()).any(|held| held.as_ref().is_none_or(|held| held.contains(&fragment)))
    }
}

impl Pin<'_> {
    pub fn narrow(&self, fragments: impl Iterator<Item = i64>) {
        self.0.0.lock().1.insert(self.1, Some(fragments.collect()));
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0.0.lock().1.remove(&self.1);
    }
}
