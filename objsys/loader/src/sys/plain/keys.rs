//! Notices when the process is about to run out of pthread keys.
//!
//! A library that stays mapped never gives its keys back. A Rust library aborts the process if it
//! cannot get a key, and so does the dynamic loader of macOS.

use std::iter;

use super::{ForkLock, Global};

/// How many keys must be free before a load. One would not be enough, because a library creates its
/// keys only when it first uses them, and so earlier libraries may still need some.
const SPARE_KEYS: usize = 16;

/// The lock keeps two loads from counting at once, when each would miss the keys that the other took.
struct Keys {
    have_run_low: bool,
}

impl Global for Keys {
    fn instance() -> &'static ForkLock<Self> {
        static KEYS: ForkLock<Keys> = ForkLock::new(Keys { have_run_low: false });
        &KEYS
    }
}

/// Whether enough keys are free to load another library.
///
/// The only way to count the free keys is to take them. If there are too few, that takes the last
/// one for a moment, and a library that needs a key just then would abort. So this is risked only
/// once: after the first `false`, the keys are never counted again.
pub(super) fn are_enough() -> bool {
    let mut keys = Keys::lock();
    keys.have_run_low = keys.have_run_low || count_free(SPARE_KEYS) < SPARE_KEYS;
    !keys.have_run_low
}

/// Counts the free keys, up to `limit`.
fn count_free(limit: usize) -> usize {
    let create = || {
        let mut key = 0;
        // SAFETY: `key` is valid for writes.
        (unsafe { libc::pthread_key_create(&mut key, None) } == 0).then_some(key)
    };
    let keys: Vec<_> = iter::from_fn(create).take(limit).collect();
    for &key in &keys {
        // SAFETY: the key was just created, and nothing else knows it.
        unsafe { libc::pthread_key_delete(key) };
    }
    keys.len()
}
