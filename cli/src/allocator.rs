//! The allocator, and how much it keeps of what has been freed.

#![allow(unsafe_code)]

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name. It is 15 in mimalloc 2 and 3.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
/// By default it is a second, in which a load leaves tens of megabytes behind.
const PURGE_DELAY_MS: std::ffi::c_long = 10;

/// Under a memory limit, gives up some speed to keep resident memory near to what is in use.
pub fn be_frugal() {
    // SAFETY: mimalloc reads an option each time that it needs it, and any delay is valid.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
    // One byte in use would keep a huge page of 2 MiB. If this fails, it only costs memory.
    #[cfg(target_os = "linux")]
    // SAFETY: this request takes a flag, and no pointers.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1_u64, 0_u64, 0_u64, 0_u64)
    };
}

/// Hands freed memory back to the system now.
pub fn trim() {
    // SAFETY: it may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}
