//! Loom's atomics, with a switch that removes their orderings. A model must fail when it is on.

use std::cell::Cell;
use std::sync::atomic::Ordering::{self, Relaxed};

thread_local! {
    /// Makes every operation on these atomics `Relaxed`. All of loom's threads run on this one.
    pub static WEAKENED: Cell<bool> = const { Cell::new(false) };
}

fn chosen(order: Ordering) -> Ordering {
    if WEAKENED.get() { Relaxed } else { order }
}

/// Declares an atomic, with the listed operations besides those that every model uses.
macro_rules! atomic {
    ($name:ident($int:ty): $($fetch:ident),*) => {
        #[derive(Default)]
        pub struct $name(loom::sync::atomic::$name);

        impl $name {
            $(pub fn $fetch(&self, value: $int, order: Ordering) -> $int {
                self.0.$fetch(value, chosen(order))
            })*

            pub fn load(&self, order: Ordering) -> $int {
                self.0.load(chosen(order))
            }

            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                set: Ordering,
                get: Ordering,
            ) -> Result<$int, $int> {
                self.0.compare_exchange(old, new, chosen(set), chosen(get))
            }

            pub fn fetch_update(
                &self,
                set: Ordering,
                get: Ordering,
                update: impl FnMut($int) -> Option<$int>,
            ) -> Result<$int, $int> {
                self.0.fetch_update(chosen(set), chosen(get), update)
            }
        }
    };
}

atomic!(AtomicUsize(usize): fetch_add, fetch_sub, fetch_and, fetch_or);
atomic!(AtomicU64(u64): fetch_sub);

impl AtomicU64 {
    pub fn new(value: u64) -> Self {
        Self(value.into())
    }
}
