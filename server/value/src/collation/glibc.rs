//! Calls into glibc's locales: the only unsafe code in this crate.

#![allow(unsafe_code)]

use std::cmp::Ordering;
use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;

use smallvec::SmallVec;

/// Longer strings are copied to the heap to get their terminating zero.
const MAX_STACK_BYTES: usize = 128;

unsafe extern "C" {
    fn strcoll_l(a: *const c_char, b: *const c_char, locale: libc::locale_t) -> c_int;
}

pub(super) fn version() -> Option<&'static str> {
    // SAFETY: glibc returns a static string that ends in a zero.
    unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }
        .to_str()
        .ok()
}

/// Owns a valid locale object.
pub(super) struct Locale(libc::locale_t);

// SAFETY: a locale object belongs to no thread, and nothing changes it after `newlocale`.
unsafe impl Send for Locale {}
// SAFETY: as above; the functions called through `&Locale` only read it.
unsafe impl Sync for Locale {}

impl Locale {
    /// `None` unless this machine has the locale, and has it in UTF-8.
    pub(super) fn open(name: &str) -> Option<Locale> {
        let name = CString::new(name).ok()?;
        let categories = libc::LC_COLLATE_MASK | libc::LC_CTYPE_MASK;
        // SAFETY: `name` ends in a zero, and a null base asks for a new object.
        let handle = unsafe { libc::newlocale(categories, name.as_ptr(), ptr::null_mut()) };
        let locale = (!handle.is_null()).then(|| Locale(handle))?;
        // SAFETY: the locale is valid, and owns the terminated string for as long as it lives.
        let encoding = unsafe { CStr::from_ptr(libc::nl_langinfo_l(libc::CODESET, locale.0)) };
        (encoding == c"UTF-8").then_some(locale)
    }

    pub(super) fn compare(&self, a: &str, b: &str) -> Ordering {
        let (a, b) = (terminated(a), terminated(b));
        // SAFETY: both strings end in a zero and outlive the call, and the locale is valid.
        unsafe { strcoll_l(a.as_ptr().cast(), b.as_ptr().cast(), self.0) }.cmp(&0)
    }
}

impl Drop for Locale {
    fn drop(&mut self) {
        // SAFETY: the object came from `newlocale`, and this is its only owner.
        unsafe { libc::freelocale(self.0) }
    }
}

#[inline]
fn terminated(text: &str) -> SmallVec<[u8; MAX_STACK_BYTES]> {
    let mut bytes = SmallVec::with_capacity(text.len() + 1);
    bytes.extend_from_slice(text.as_bytes());
    bytes.push(0);
    bytes
}
