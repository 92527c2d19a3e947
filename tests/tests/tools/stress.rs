//! The stress harness passes sound plugins, and finds each fault that it claims to.
//!
//! It measures the whole process's memory, so each test has a process of its own.

use std::error::Error;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use counter::Counter;
use objsys::stress::{Problem, Report, Stress};
use objsys::{Handle, Holder, OpenOptions, Plugin, SwapOptions};
use objsys_tests::{PATIENCE, isolated, isolated_with};

fn stress(packages: &[&str]) -> Stress {
    // SAFETY: they are this workspace's own plugins.
    let stress = unsafe { Stress::new(packages.iter().map(|it| plugin_builder::rust(it))) };
    let swap = SwapOptions::new().deadline(PATIENCE);
    stress.cycles(10).patience(PATIENCE).swap(swap)
}

fn faulty(class: &str) -> Stress {
    stress(&["faulty"]).class(class)
}

fn count(
    counter: &Handle<dyn Counter>,
    added: &AtomicU64,
    random: u64,
) -> Result<(), Box<dyn Error>> {
    let (before, n) = (added.load(SeqCst), random % 4);
    let total = counter.add(n)?;
    added.fetch_add(n, SeqCst);
    assert!(total >= before + n, "the total fell");
    if random >> 60 == 0 {
        counter.describe("")?;
    }
    Ok(())
}

#[track_caller]
fn only_problem(report: &Report) -> &Problem {
    assert!(report.to_string().starts_with("FAILED with seed"));
    assert_eq!(report.problems.len(), 1, "{report}");
    &report.problems[0]
}

fn the_samples_pass() {
    let stress = stress(&["tally-v1", "tally-v2"]).cycles(30);
    let report = stress.run(|counter: &Handle<dyn Counter>, added, random| {
        count(counter, added, random)?;
        counter.wait_for(added.load(SeqCst))?;
        Ok(())
    });
    assert!(report.passed(), "{report}");
    assert_eq!((report.cycles, report.failed_calls), (30, 0));
    assert!(report.swaps >= 30 && report.calls > report.swaps, "{report}");
    assert!(report.thread_exits > 0 && report.growth.is_some() == Plugin::CAN_UNMAP, "{report}");
    assert!(!report.longest_pause.is_zero() && !report.slowest_call.is_zero());
    if let Ok(maps) = std::fs::read_to_string("/proc/self/maps") {
        assert_eq!(maps.contains("libtally"), !Plugin::CAN_UNMAP, "{maps}");
    }
}

#[test]
fn the_samples_pass_on_the_best_path() {
    isolated(the_samples_pass);
}

#[test]
fn the_samples_pass_on_the_portable_path() {
    let portable =
        |child: &mut std::process::Command| _ = child.env("GENERATIONS_PATH", "portable");
    isolated_with(portable, the_samples_pass);
}

#[test]
fn thread_locals_pass_whoever_destroys_them() {
    isolated(|| {
        for bound in [false, true] {
            let stress = faulty("Sound").open(OpenOptions::new().thread_bound_locals(bound));
            if bound && cfg!(all(windows, target_env = "gnu")) {
                // For this target, Rust gives every `thread_local!` a destructor. Carrying state
                // uses one, so the thread that makes the swaps keeps each version mapped.
                let report = stress.patience(Duration::from_secs(5)).run(count);
                let Problem::Mapped { holders, .. } = only_problem(&report) else {
                    panic!("{report}");
                };
                assert_eq!(holders, &[Holder::ThreadLocals(1)]);
            } else {
                let report = stress.run(count);
                assert!(report.passed(), "{report}");
            }
        }
    });
}

#[test]
fn it_finds_lost_state() {
    isolated(|| {
        let report = faulty("Forgetful").seed(5).run(count);
        let problem = only_problem(&report);
        assert!(matches!(problem, Problem::Call { message, .. } if message.contains("total fell")));
        assert!(report.seed == 5 && report.failed_calls > 0, "{report}");
    });
}

#[test]
#[cfg_attr(
    not(any(windows, all(target_os = "linux", target_env = "gnu", not(objsys_plain)))),
    ignore = "needs a system that unmaps code"
)]
fn it_finds_a_leak() {
    isolated(|| {
        let report = faulty("Leaky").run(count);
        let problem = only_problem(&report);
        assert!(matches!(problem, Problem::Leak { bytes: 50_000..150_000, .. }), "{report}");
        assert!(faulty("Leaky").leak_limit(1 << 20).run(count).passed());
    });
}

#[test]
#[cfg_attr(
    not(any(windows, all(target_os = "linux", target_env = "gnu", not(objsys_plain)))),
    ignore = "needs a system that unmaps code"
)]
fn it_finds_a_leak_that_bypasses_malloc() {
    isolated(|| {
        let report = faulty("Hoarding").run(count);
        assert!(matches!(only_problem(&report), Problem::Leak { bytes: 500_000.., .. }));
    });
}

#[test]
#[cfg_attr(
    not(any(windows, all(target_os = "linux", target_env = "gnu", not(objsys_plain)))),
    ignore = "needs a system that unmaps code"
)]
fn it_finds_code_that_stays_mapped() {
    isolated(|| {
        let report = faulty("Clingy").patience(Duration::from_secs(3)).run(count);
        let Problem::Mapped { holders, .. } = only_problem(&report) else {
            panic!("{report}");
        };
        assert!(holders.contains(&Holder::Threads(1)), "{report}");
    });
}

#[test]
fn it_finds_a_swap_that_fails() {
    isolated(|| {
        let report = faulty("Panicking").run(count);
        let problem = only_problem(&report);
        assert!(matches!(problem, Problem::Swap { message, .. } if message.contains("on purpose")));
    });
}

#[test]
fn it_outlives_a_call_that_hangs() {
    isolated(|| {
        let stress = faulty("Sound").patience(Duration::from_millis(200));
        let report = stress.run(|counter: &Handle<dyn Counter>, _: &(), _| {
            counter.wait_for(0)?;
            Ok(())
        });
        assert!(matches!(only_problem(&report), Problem::Hang { .. }));
    });
}

#[test]
fn a_test_that_cannot_begin_fails() {
    for (stress, cause) in [
        (stress(&[]), "no file"),
        (stress(&["meters"]), "does not fit"),
        (stress(&["faulty"]), "several classes"),
        (faulty("Absent"), "no class `Absent`"),
    ] {
        let report = stress.run(count);
        let problem = only_problem(&report);
        assert!(
            matches!(problem, Problem::Load { message, .. } if message.contains(cause)),
            "{report}"
        );
    }
}

#[test]
fn the_seed_fixes_the_numbers_that_calls_get() {
    let first_number = |seed| {
        let stress = stress(&["tally-v1"]).seed(seed).threads(1);
        let report = stress.run(|_: &Handle<dyn Counter>, _: &(), n| Err(n.to_string().into()));
        only_problem(&report).clone()
    };
    assert_eq!(first_number(1), first_number(1));
    assert_ne!(first_number(1), first_number(2));
}
