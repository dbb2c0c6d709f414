//! The order of text. We either call the very library that PostgreSQL calls, or decline.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod glibc;
mod probes;

/// Without glibc, no locale can be opened.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub(super) enum Locale {}

    impl Locale {
        pub(super) fn open(_name: &str) -> Option<Locale> {
            None
        }

        pub(super) fn compare(&self, _a: &str, _b: &str) -> std::cmp::Ordering {
            match *self {}
        }
    }

    pub(super) fn version() -> Option<&'static str> {
        None
    }
}

use std::cmp::Ordering;
use std::sync::{Mutex, PoisonError};
use std::{fmt, ptr};

use glibc::Locale;

/// Every locale opened so far. The machine's locales bound their number.
static OPENED: Mutex<Vec<&'static Opened>> = Mutex::new(Vec::new());

struct Opened {
    name: String,
    locale: Locale,
}

/// A deterministic collation: only identical strings are equal under it.
#[derive(Clone, Copy)]
pub struct Collation(Option<&'static Opened>);

impl Collation {
    /// The order of bytes, which in UTF-8 is that of code points.
    pub const C: Collation = Collation(None);

    /// Strings whose order tells locales, and versions of one locale, apart.
    pub const PROBES: &[&str] = probes::PROBES;

    /// The database's collation, if this process can order text exactly as it does.
    ///
    /// `provider` is as in `pg_collation`, `locale` is the `LC_COLLATE` name, and `version` is the
    /// actual version that the database reports. The first call for a locale loads it from disk.
    pub fn reproduce(provider: char, locale: &str, version: Option<&str>) -> Option<Collation> {
        match provider {
            'c' | 'b' if is_code_point_order(locale) => Some(Collation::C),
            'c' if version? == Collation::libc_version()? => Collation::open(locale),
            _ => None,
        }
    }

    /// The version of glibc in this process, as PostgreSQL would report it.
    pub fn libc_version() -> Option<&'static str> {
        glibc::version()
    }

    fn open(name: &str) -> Option<Collation> {
        // To glibc, other names mean the environment, a path or a list of locales.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_.-@".contains(c);
        if name.is_empty() || !name.chars().all(is_plain) {
            return None;
        }
        let mut all = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(opened) = all.iter().find(|opened| opened.name == name) {
            return Some(Collation(Some(opened)));
        }
        let (locale, name) = (Locale::open(name)?, name.to_owned());
        let opened = Box::leak(Box::new(Opened { name, locale }));
        all.push(opened);
        Some(Collation(Some(opened)))
    }

    /// Bytes break the locale's ties. The caller has removed the padding of a `char(n)`.
    #[inline]
    pub fn compare(self, a: &str, b: &str) -> Ordering {
        match self.0 {
            Some(opened) if a != b => opened.locale.compare(a, b).then_with(|| a.cmp(b)),
            _ => a.cmp(b),
        }
    }
}

fn is_code_point_order(locale: &str) -> bool {
    let names = [
        "C",
        "POSIX",
        "C.UTF-8",
        "C.UTF8",
        "ucs_basic",
        "PG_UNICODE_FAST",
    ];
    names.iter().any(|name| name.eq_ignore_ascii_case(locale))
}

impl PartialEq for Collation {
    fn eq(&self, other: &Collation) -> bool {
        self.0.map(ptr::from_ref) == other.0.map(ptr::from_ref)
    }
}

impl Eq for Collation {}

impl fmt::Debug for Collation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Collation({})",
            self.0.map_or("C", |opened| &opened.name)
        )
    }
}
