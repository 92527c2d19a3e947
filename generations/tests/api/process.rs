//! What can happen to a process: fork, seccomp, signals, exit, and a libc without rseq.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{LazyLock, mpsc};
use std::{env, fs, thread};

use generations::__private::CpuWord;
use generations::{Cell, Domain, List, Path, WaitError};

use crate::{BRIEF, Drops, LONG, eventually, executor, isolated, on_both_paths, os};

/// Checks the results that every path must give.
fn works(domain: &Domain) {
    let drops = Drops::default();
    let guard = domain.enter();
    domain.defer(drops.callback());
    assert_eq!(domain.synchronize_timeout(BRIEF), Err(WaitError::TimedOut));
    assert_eq!(drops.count(), 0);
    drop(guard);
    assert_eq!((domain.synchronize_timeout(LONG), domain.barrier_timeout(LONG)), (Ok(()), Ok(())));
    assert_eq!(drops.count(), 1);
}

fn falls_back() {
    let domain = Domain::new();
    assert_eq!(domain.path(), Path::Portable);
    works(&domain);
}

#[test]
fn the_path_is_tuned_wherever_it_can_be() {
    // SAFETY: the symbol, if there is one, is an `unsigned int`; command 0 only asks.
    let available = unsafe {
        let size = libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_size".as_ptr()).cast::<u32>();
        size.as_ref().is_some_and(|&size| size > 0)
            && libc::syscall(libc::SYS_membarrier, 0, 0, 0) > 0
    };
    let forced = env::var("GENERATIONS_PATH").as_deref() == Ok("portable");
    let processor = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
    let tuned = processor && !cfg!(objsys_plain) && available && !forced;
    assert_eq!(Domain::new().path().to_string(), if tuned { "tuned" } else { "portable" });
}

#[test]
fn the_environment_can_force_the_portable_path() {
    isolated(&[("GENERATIONS_PATH", "portable")], falls_back);
}

#[test]
fn glibc_without_rseq_gives_the_portable_path() {
    isolated(&[("GLIBC_TUNABLES", "glibc.pthread.rseq=0")], falls_back);
}

#[test]
fn seccomp_refuses_membarrier_from_the_start() {
    isolated(&[], || {
        os::filter(libc::SYS_membarrier, os::REFUSE);
        falls_back();
    });
}

#[test]
fn seccomp_kills_for_membarrier_and_the_portable_setting_avoids_it() {
    isolated(&[], || {
        os::filter(libc::SYS_membarrier, libc::SECCOMP_RET_KILL_PROCESS);
        works(&Domain::builder().portable(true).build());
    });
}

fn context_switches() -> u64 {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap();
    let switches = status.lines().filter(|line| line.contains("ctxt_switches"));
    switches.map(|line| line.rsplit('\t').next().unwrap().parse::<u64>().unwrap()).sum()
}

#[test]
fn seccomp_refuses_membarrier_later_and_the_waiter_visits_each_cpu() {
    isolated(&[], || {
        let (domain, cpus) = (Domain::new(), os::allowed_cpus());
        os::filter(libc::SYS_membarrier, os::REFUSE);
        os::pin(0, cpus[0]);
        let before = context_switches();
        domain.synchronize();
        if domain.path() == Path::Tuned {
            assert!(context_switches() - before >= 2 * (cpus.len() as u64 - 1));
        }
        works(&domain);
        assert_eq!(os::allowed_cpus(), [cpus[0]], "its own affinity is put back");
    });
}

#[test]
fn seccomp_refuses_the_substitute_too_and_nothing_is_freed() {
    isolated(&[], || {
        let (domain, drops) = (Domain::new(), Drops::default());
        os::filter(libc::SYS_membarrier, os::REFUSE);
        os::filter(libc::SYS_sched_setaffinity, os::REFUSE);
        if domain.path() == Path::Portable {
            return works(&domain);
        }
        assert_eq!(executor::block_on(domain.grace_period()), Err(WaitError::Refused));
        assert_eq!(domain.synchronize_timeout(LONG), Err(WaitError::Refused));
        domain.defer(drops.callback());
        assert_eq!((domain.barrier_timeout(LONG), drops.count()), (Err(WaitError::Refused), 0));
    });
}

#[test]
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
fn a_thread_that_gave_up_its_rseq_registration_is_still_counted() {
    isolated(&[], || {
        let domain = Domain::new();
        let before = domain.enter();
        if domain.path() == Path::Tuned {
            // SAFETY: glibc's area is at this offset from the thread pointer, which `pthread_self`
            // is on x86-64. Flag 1 unregisters it.
            let status = unsafe {
                let offset =
                    *libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_offset".as_ptr()).cast::<isize>();
                libc::syscall(
                    libc::SYS_rseq,
                    libc::pthread_self() as isize + offset,
                    32,
                    1,
                    0x5305_3053,
                )
            };
            assert_eq!(status, 0);
        }
        drop(before);
        works(&domain);
    });
}

/// Runs `child` in a forked child, which is killed if it hangs.
fn in_fork(child: impl FnOnce()) {
    // SAFETY: the child leaves by `_exit`, and glibc's `malloc` works after a fork.
    unsafe {
        let (pid, mut status) = (libc::fork(), 0);
        if pid == 0 {
            libc::alarm(LONG.as_secs() as u32);
            libc::_exit(catch_unwind(AssertUnwindSafe(child)).is_err().into());
        }
        assert_eq!((libc::waitpid(pid, &mut status, 0), status), (pid, 0));
    }
}

#[test]
fn after_fork_reads_work_and_waits_fail_clearly() {
    isolated(&[], || {
        on_both_paths(|builder| {
            let (domain, drops) = (builder.clone().stall_after(BRIEF).build(), Drops::default());
            let (cell, list) = (Cell::new(&domain, 1), List::new(&domain));
            list.push_front(1);
            let ((enter, entered), (finish, finished)) = (mpsc::channel(), mpsc::channel::<()>());
            thread::scope(|scope| {
                let (domain, list) = (&domain, &list);
                scope.spawn(move || {
                    let guard = domain.enter();
                    let _locked = list.find_locked(&guard, |_| true);
                    enter.send(()).unwrap();
                    _ = finished.recv();
                });
                entered.recv().unwrap();
                domain.defer(drops.callback());
                eventually(|| domain.stats().stall.is_some());

                in_fork(|| {
                    cell.replace(2);
                    list.push_front(2);
                    assert_eq!(
                        (*cell.read(&domain.enter()), list.iter(&domain.enter()).count()),
                        (2, 2)
                    );
                    let forked = Err(WaitError::Forked);
                    assert_eq!(domain.synchronize_timeout(LONG), forked);
                    assert_eq!(domain.barrier_timeout(LONG), forked);
                    assert_eq!(executor::block_on(domain.grace_period()), forked);
                    assert_eq!(domain.grace_period().has_ended(), Err(WaitError::Forked));
                    assert!(catch_unwind(AssertUnwindSafe(|| domain.synchronize())).is_err());
                    let lock_lost = || drop(list.find_locked(&domain.enter(), |&value| value == 1));
                    assert!(catch_unwind(AssertUnwindSafe(lock_lost)).is_err());
                    assert_eq!((domain.stats().backlog, drops.count()), (1, 0));
                    works(&builder.build());
                });
                drop(finish);
            });
            domain.barrier();
            assert_eq!(drops.count(), 1);
        });
    });
}

#[test]
fn guards_work_in_a_signal_handler_and_in_a_thread_locals_destructor() {
    static CELL: LazyLock<Cell<usize>> = LazyLock::new(|| Cell::new(&Domain::new(), 1));
    static SUM: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn read(_: libc::c_int) {
        SUM.fetch_add(*CELL.read(&CELL.domain().enter()), SeqCst);
    }
    struct AtExit;
    impl Drop for AtExit {
        fn drop(&mut self) {
            read(0);
            CELL.replace(2); // This even starts the reclaimer.
            CELL.domain().synchronize();
        }
    }
    thread_local!(static AT_EXIT: AtExit = const { AtExit });

    let thread = thread::spawn(|| {
        AT_EXIT.with(|_| ());
        let _interrupted = CELL.domain().enter();
        os::interrupt(os::thread_id(), read);
        eventually(|| SUM.load(SeqCst) == 1);
    });
    thread.join().unwrap();
    assert_eq!((SUM.load(SeqCst), CELL.domain().barrier_timeout(LONG)), (2, Ok(())));
}

#[test]
fn the_process_exits_cleanly_with_readers_running_and_work_deferred() {
    isolated(&[], || {
        let cell: &Cell<_> = Box::leak(Box::new(Cell::new(&Domain::new(), vec![0])));
        for _ in 0..2 {
            thread::spawn(|| {
                loop {
                    cell.update(|old| vec![old[0] + 1]);
                }
            });
        }
        eventually(|| cell.domain().stats().rounds > 2);
    });
}

/// The status of each of the crate's own threads, which includes its count of context switches.
fn background_threads() -> Vec<String> {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let statuses =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let telling = |line: &&str| line.starts_with("State") || line.contains("ctxt_switches");
    statuses
        .filter(|status| status.starts_with("Name:\tgen-"))
        .map(|status| status.lines().filter(telling).collect())
        .collect()
}

#[test]
fn threads_start_when_needed_sleep_when_idle_and_end_with_the_domain() {
    isolated(&[], || {
        let domain = Domain::new();
        domain.synchronize();
        assert_eq!(background_threads().len(), 0);
        works(&domain);
        eventually(|| {
            let before = background_threads();
            thread::sleep(15 * BRIEF);
            before.len() == 2
                && before.iter().all(|status| status.contains("sleeping"))
                && background_threads() == before
        });
        drop(domain);
        eventually(|| background_threads().is_empty());
    });
}

#[test]
fn the_cpu_word_gives_this_threads_cpu() {
    // SAFETY: the offset is zero or a word's own.
    let copy = unsafe { CpuWord::from_offset(CpuWord::find().map_or(0, CpuWord::offset)) };
    assert!(copy.is_some() || Domain::new().path() == Path::Portable);
    for cpu in os::allowed_cpus() {
        os::pin(0, cpu);
        assert!(copy.is_none_or(|word| word.read() == cpu));
    }
}
