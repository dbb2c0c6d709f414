//! The allocator, and how much it keeps of what has been freed.

#![allow(unsafe_code)]

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name. It is 15 in mimalloc 2 and 3.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
/// By default it is a second, in which a load leaves tens of megabytes behind.
const PURGE_DELAY_MS: std::ffi::c_long = 10;

/// One byte in use keeps a huge page of 2 MiB, which adds up to some 25 MB. Whoever prefers their
/// speed sets mimalloc's own variable.
pub fn avoid_huge_pages() {
    #[cfg(target_os = "linux")]
    if std::env::var_os("MIMALLOC_ALLOW_THP").is_none() {
        // SAFETY: this request takes a flag, and no pointers. A failure only costs memory.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_u64, 0_u64, 0_u64, 0_u64) };
    }
}

/// Under a memory limit, gives up some speed to keep resident memory near to what is in use.
pub fn be_frugal() {
    // SAFETY: mimalloc reads an option each time that it needs it, and any delay is valid.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
}

/// Hands freed memory back to the system now.
pub fn trim() {
    // SAFETY: it may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}
