//! A version's shipped counts under loom.
//!
//! Two calls have overlapped, so later holds go in the table. Each call writes to its version and
//! ends, while the last reference is dropped. Exactly one thread must be told that it was the last,
//! and that one must see every write.

#[path = "../../../../objsys/src/host/object/lifetime.rs"]
mod shipped;

mod sync {
    pub use loom::sync::atomic::{AtomicU32, AtomicU64, fence};
}

use std::sync::Arc;

use loom::cell::Cell;
use loom::thread;
use shipped::{HoldTable, Lifetime};

struct Version {
    lifetime: Lifetime,
    /// One for each call. Loom fails an access that is not ordered after the one before it.
    written: [Cell<bool>; 2],
}

// SAFETY: loom runs one thread at a time, and reports each access that would be a data race.
unsafe impl Sync for Version {}

impl Version {
    fn in_table(table: &Arc<HoldTable>) -> Arc<Self> {
        let lifetime = Lifetime::new();
        for hold in [(); 2].map(|()| lifetime.add_hold(table, || unreachable!())) {
            assert!(!lifetime.drop_hold(hold, table));
        }
        Arc::new(Self { lifetime, written: Default::default() })
    }

    /// Returns 1 if it destroys the version.
    fn destroy_if(&self, was_last: bool) -> usize {
        assert!(!was_last || self.written.iter().all(Cell::get), "a call is still inside");
        usize::from(was_last)
    }
}

fn model(check: impl Fn(&'static Arc<HoldTable>) + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.max_branches = 10_000;
    model.check(move || {
        let table = Box::into_raw(Box::new(Arc::new(HoldTable::new(2))));
        // SAFETY: `check` joins its threads, and keeps no reference.
        unsafe {
            check(&*table);
            drop(Box::from_raw(table));
        }
    });
}

/// Starts a call on each of `cpus`. Each thread returns whether it destroyed the version.
fn calls(
    version: &Arc<Version>,
    table: &'static Arc<HoldTable>,
    cpus: [usize; 2],
) -> [thread::JoinHandle<usize>; 2] {
    let holds = cpus.map(|cpu| version.lifetime.add_hold(table, || cpu));
    assert_eq!(version.lifetime.holds(table), 2);
    [0, 1].map(|call| {
        let (version, hold) = (version.clone(), holds[call]);
        thread::spawn(move || {
            version.written[call].set(true);
            version.destroy_if(version.lifetime.drop_hold(hold, table))
        })
    })
}

#[test]
fn exactly_one_thread_destroys_a_version_and_only_after_every_call() {
    // In one entry, in two, and with one in the word because its CPU has no row.
    for cpus in [[0, 0], [0, 1], [0, 2]] {
        model(move |table| {
            let version = Version::in_table(table);
            let calls = calls(&version, table, cpus);
            let own = version.destroy_if(version.lifetime.drop_reference(table));
            assert_eq!(own + calls.map(|it| it.join().unwrap()).iter().sum::<usize>(), 1);
            assert!(!version.lifetime.has_references() && version.lifetime.holds(table) == 0);
        });
    }
}

#[test]
fn a_swap_that_sees_no_holds_sees_what_the_calls_wrote() {
    model(|table| {
        let version = Version::in_table(table);
        let calls = calls(&version, table, [0, 1]);
        version.destroy_if(version.lifetime.holds(table) == 0);
        assert_eq!(calls.map(|it| it.join().unwrap()), [0, 0]);
    });
}

#[test]
fn versions_that_share_a_column_keep_their_own_counts() {
    model(|table| {
        let versions = Vec::from_iter((0..65).map(|_| Version::in_table(table)));
        let (first, second) = (&versions[0].lifetime, &versions[64].lifetime);
        let holds = [first, second, first].map(|it| it.add_hold(table, || 0));
        assert_eq!([first.holds(table), second.holds(table)], [2, 1]);

        assert!(!first.drop_reference(table) && !first.drop_hold(holds[0], table));
        // The entry is still in use, by a hold that has been moved.
        let beside_moved = second.add_hold(table, || 0);
        assert!(first.drop_hold(holds[2], table));
        let in_freed_entry = second.add_hold(table, || 0);
        second.add_reference();
        assert!(!second.drop_reference(table) && !second.drop_reference(table));
        let last = [holds[1], beside_moved, in_freed_entry].map(|it| second.drop_hold(it, table));
        assert_eq!(last, [false, false, true]);
    });
}
