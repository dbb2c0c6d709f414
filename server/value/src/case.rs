//! Upper and lower case, one character at a time, as PostgreSQL maps them under libc.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::{array, fmt};

/// The case mapping of one locale.
#[derive(PartialEq)]
pub struct CaseMap {
    pub(crate) lower: Mapping,
    pub(crate) upper: Mapping,
}

impl CaseMap {
    /// From characters with their lower and upper case. Those not listed map to themselves.
    pub fn new(chars: impl IntoIterator<Item = (char, char, char)>) -> CaseMap {
        let pairs = chars
            .into_iter()
            .map(|(c, lower, upper)| ((c, lower), (c, upper)));
        let (lower, upper) = pairs.unzip();
        CaseMap {
            lower: Mapping::new(lower),
            upper: Mapping::new(upper),
        }
    }

    /// That of the C locale, which changes only the ASCII letters.
    pub fn ascii() -> &'static CaseMap {
        static ASCII: LazyLock<CaseMap> = LazyLock::new(|| {
            CaseMap::new(('A'..='z').map(|c| (c, c.to_ascii_lowercase(), c.to_ascii_uppercase())))
        });
        &ASCII
    }
}

impl fmt::Debug for CaseMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (lower, upper) = (self.lower.others.len(), self.upper.others.len());
        write!(f, "CaseMap({lower} lower and {upper} upper beyond ASCII)")
    }
}

#[derive(PartialEq)]
pub(crate) struct Mapping {
    /// Not bytes: Turkish maps `I` and `i` out of ASCII.
    ascii: Box<[char; 128]>,
    /// Sorted, and only those that change.
    others: Vec<(char, char)>,
}

impl Mapping {
    fn new(mut others: Vec<(char, char)>) -> Mapping {
        let mut ascii = Box::new(array::from_fn(|code| char::from(code as u8)));
        for &(from, to) in others.iter().filter(|(from, _)| from.is_ascii()) {
            ascii[from as usize] = to;
        }
        others.retain(|(from, to)| !from.is_ascii() && from != to);
        others.sort_unstable();
        others.shrink_to_fit();
        Mapping { ascii, others }
    }

    #[inline]
    fn get(&self, c: char) -> char {
        self.ascii.get(c as usize).copied().unwrap_or_else(|| {
            let found = self.others.binary_search_by_key(&c, |pair| pair.0);
            found.map_or(c, |at| self.others[at].1)
        })
    }

    /// Borrows if nothing changes.
    pub(crate) fn apply<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let Some(first) = text.find(|c| self.get(c) != c) else {
            return Cow::Borrowed(text);
        };
        let mut mapped = String::with_capacity(text.len());
        mapped.push_str(&text[..first]);
        mapped.extend(text[first..].chars().map(|c| self.get(c)));
        Cow::Owned(mapped)
    }
}
