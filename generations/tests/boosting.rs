//! Priority boosting. This is a program of its own, because one test takes a CPU for a while.
#![cfg(all(target_os = "linux", not(objsys_plain)))]

#[path = "api/os.rs"]
#[expect(dead_code, reason = "the other tests use the rest")]
mod os;

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use generations::{Builder, Domain};

const SOON: Duration = Duration::from_millis(1);
/// The real-time thread stops by itself after this long.
const TAKEN_FOR: Duration = Duration::from_millis(850);
/// The CPU time that the reader needs. Linux keeps 50 ms of each second for ordinary threads.
const WORK: Duration = Duration::from_millis(70);

fn cpu_time() -> Duration {
    // SAFETY: all zeroes is a valid `timespec`, and the pointer to it is valid for the call.
    let time = unsafe {
        let mut time = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn set_policy(policy: libc::c_int, priority: libc::c_int) {
    // SAFETY: the kernel's `sched_param` is one `int`, and the pointer is valid for the call.
    let status =
        unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &raw const priority) };
    assert_eq!(status, 0);
}

/// The calling thread's policy and nice value.
fn schedule() -> (libc::c_int, libc::c_int) {
    // SAFETY: neither call takes a pointer.
    unsafe {
        let policy = libc::syscall(libc::SYS_sched_getscheduler, 0) as libc::c_int;
        (policy & !libc::SCHED_RESET_ON_FORK, libc::getpriority(libc::PRIO_PROCESS, 0))
    }
}

fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        thread::sleep(SOON);
    }
}

/// Has a real-time thread preempt a reader inside its guard, and the token's carrier too. Returns
/// whether the round ended while that thread ran, and the number of boosts.
fn round_ends_under_a_real_time_thread(builder: Builder) -> (bool, u64) {
    let domain = builder.stall_after(SOON).build();
    let (preempted, (enter, entered)) = (AtomicBool::new(false), mpsc::channel());
    let ended = thread::scope(|scope| {
        scope.spawn(|| {
            set_policy(libc::SCHED_BATCH, 0);
            // SAFETY: it takes no pointer. On Linux it changes only this thread.
            unsafe { libc::nice(1) };
            let (before, guard) = (schedule(), domain.enter());
            enter.send(()).unwrap();
            eventually(|| preempted.load(SeqCst));
            let start = cpu_time();
            while cpu_time() - start < WORK {}
            drop(guard);
            eventually(|| schedule() == before);
        });
        entered.recv().unwrap();
        let _period = domain.grace_period();
        eventually(|| domain.stats().stall.is_some());
        let real_time = scope.spawn(|| {
            set_policy(libc::SCHED_FIFO, 1);
            preempted.store(true, SeqCst);
            let (start, mut ended) = (Instant::now(), false);
            while !ended && start.elapsed() < TAKEN_FOR {
                let look = Instant::now() + 10 * SOON;
                while Instant::now() < look {}
                ended = domain.stats().rounds > 0;
            }
            ended
        });
        real_time.join().unwrap()
    });
    domain.synchronize();
    (ended, domain.stats().boosts)
}

fn boosters() -> usize {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let names = threads.filter_map(|thread| fs::read(thread.path().join("comm")).ok());
    names.filter(|name| name == b"gen-booster\n").count()
}

#[test]
fn a_real_time_thread_stalls_a_round_unless_it_boosts() {
    // Every thread that the test starts inherits this, so the other CPUs stay free.
    os::pin(0, *os::allowed_cpus().last().unwrap());
    let boosting = match Domain::builder().boosting(2, SOON) {
        Ok(builder) => builder,
        // This is not captured, so it is seen although the test passes.
        Err(error) => {
            _ = writeln!(io::stderr(), "SKIPPED: {error}");
            return;
        }
    };
    let (ended, boosts) = round_ends_under_a_real_time_thread(boosting);
    assert!(ended && boosts > 0, "ended: {ended}, after {boosts} boosts");
    eventually(|| boosters() == 0);
    assert_eq!(round_ends_under_a_real_time_thread(Domain::builder()), (false, 0));
}

#[test]
fn a_priority_out_of_range_is_an_error() {
    for priority in [0, 99, 255] {
        let error = Domain::builder().boosting(priority, SOON).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
}

#[test]
#[cfg(target_arch = "x86_64")] // Emulators of other processors have no seccomp.
fn a_missing_privilege_is_an_error_that_names_it() {
    os::filter(libc::SYS_sched_setscheduler, os::REFUSE);
    let error = Domain::builder().boosting(2, SOON).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PermissionDenied);
    assert!(error.to_string().contains("CAP_SYS_NICE"), "{error}");
}
