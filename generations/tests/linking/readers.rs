//! Built by `.ci/checks/generations-linking.sh`, both as a program and as a shared library.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use generations::{Cell, Domain};

/// Each `N` has its own copies of the sequences.
#[inline(never)]
fn read<const N: usize>(cell: &Cell<usize>) -> usize {
    (0..N).map(|_| *cell.read(&cell.domain().enter())).sum()
}

/// Nothing calls this, so the linker may drop it, with or without its descriptors.
#[unsafe(no_mangle)]
pub fn unused(cell: &Cell<usize>) -> usize {
    read::<5>(cell)
}

#[unsafe(no_mangle)]
pub extern "C" fn exercise() {
    // This runs on a thread of its own, whose thread-locals end with it. They would otherwise keep
    // the library mapped.
    extern "C" fn start(_: usize) -> usize {
        preempt_readers();
        0
    }
    unsafe extern "C" {
        fn pthread_create(
            thread: &mut usize,
            _: usize,
            start: extern "C" fn(usize) -> usize,
            _: usize,
        ) -> i32;
        fn pthread_join(thread: usize, _: usize) -> i32;
    }
    let mut thread = 0;
    // SAFETY: these are the functions' types on Linux, with null for each optional pointer.
    assert!(unsafe {
        pthread_create(&mut thread, 0, start, 0) == 0 && pthread_join(thread, 0) == 0
    });
}

/// Has readers preempted many times. The kernel kills a process whose descriptor is wrong, and a
/// lost count leaves a round unable to end.
fn preempt_readers() {
    let domain = Domain::builder().pin_library(std::env::var_os("PIN").is_some()).build();
    let stop = AtomicBool::new(false);
    let cell = Cell::new(&domain, 1);
    thread::scope(|scope| {
        let reader = || {
            while !stop.load(Relaxed) {
                black_box(read::<1>(&cell) + read::<2>(&cell) + read::<7>(&cell));
            }
        };
        let readers = [(); 4].map(|()| scope.spawn(reader));
        let waits = (0..100).try_for_each(|_| {
            thread::sleep(Duration::from_micros(100));
            domain.synchronize_timeout(Duration::from_secs(60))
        });
        stop.store(true, Relaxed);
        // Joining waits until they have left this code for good.
        readers.into_iter().for_each(|reader| reader.join().unwrap());
        waits.unwrap();
    });
    println!("{}", domain.path());
}

pub fn main() {
    exercise();
}
