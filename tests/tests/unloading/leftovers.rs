//! What a version leaves behind: counting it, warning of it, and freeing it.

#![cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]

use std::path::{Path, PathBuf};

use objsys::status::LeftBehind;
use objsys::stress::{Problem, Stress};
use objsys::{Handle, OpenOptions, Registry};
use objsys_tests::{PATIENCE, eventually, isolated, open};
use plugin_builder::Cargo;

use crate::adoption::{adopt_with, consult};
use crate::hoard::Hoard;
use crate::support::*;

fn hoarder(features: &str) -> PathBuf {
    Cargo::new("hoarder").release(false).args(&["--features", features]).build()
}

fn heap() -> usize {
    // SAFETY: it has no preconditions.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// Has pool threads use each of `versions` versions of `path`, and unloads the last.
fn cycle(path: &Path, versions: usize, work: fn(&Handle<dyn Hoard>)) -> Registry {
    let (registry, pool) = (Registry::new(), Pool::new(2));
    let subject = registry.load::<dyn Hoard>(NAME, open(path)).unwrap();
    for version in 1..=versions {
        let subject = subject.clone();
        pool.each(move || work(&subject));
        if version < versions {
            registry.swap(NAME, open(path)).unwrap();
            eventually("few versions are left", || registry.status().retired.len() < 4);
        }
    }
    unload_wholly(&registry);
    pool.join();
    registry
}

fn page_size() -> u64 {
    // SAFETY: it has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

fn only_entry(registry: &Registry) -> LeftBehind {
    let [left] = &registry.status().left_behind[..] else { panic!("{}", registry.status()) };
    left.clone()
}

#[test]
fn statics_show_in_the_status_and_in_a_warning() {
    isolated(|| {
        let (path, warnings) = (hoarder(""), Warnings::collect());
        let registry = cycle(&path, 8, |subject| subject.keep(500_000).unwrap());
        let left = only_entry(&registry);
        assert_eq!((&left.path, left.versions, left.descriptors, left.mappings), (&path, 8, 16, 0));
        assert!((8_000_000..8_500_000).contains(&left.heap_bytes), "{left}");

        let status = registry.status().to_string();
        assert!(status.contains("Left behind") && status.contains("16 descriptors"), "{status}");
        assert!(!Registry::new().status().to_string().contains("Left behind"));
        let mut seen = Vec::new();
        eventually("the last warning is given", || {
            seen.extend(warnings.take());
            seen.iter().any(|it| it.contains("16 descriptors") && it.contains("free_leftovers"))
        });
        assert!(seen.len() < 8, "{seen:#?}");
    });
}

#[test]
fn the_symbols_for_a_backtrace_are_counted() {
    isolated(|| {
        let left =
            only_entry(&cycle(&hoarder(""), 1, |subject| drop(subject.backtrace().unwrap())));
        assert!(
            left.mappings > 0 && left.mapped_bytes > 1 << 20 && left.heap_bytes > 100_000,
            "{left}"
        );
    });
}

#[test]
fn a_plugin_that_opts_in_leaves_nothing() {
    fn work(subject: &Handle<dyn Hoard>) {
        subject.keep(1_000_000).unwrap();
        assert!(subject.backtrace().unwrap().contains("hoarder"));
    }
    isolated(|| {
        let path = hoarder("free-leftovers");
        let level = || (descriptors(), mapped_files());
        drop(cycle(&path, 1, work));
        let (before, heap_before) = (level(), heap());
        assert_eq!(cycle(&path, 4, work).status().left_behind, []);
        assert_eq!(level(), before);
        assert!(heap() < heap_before + 500_000, "{} bytes more", heap() - heap_before);
    });
}

#[test]
fn the_stress_harness_names_what_is_left() {
    isolated(|| {
        let run = |features| {
            // SAFETY: it is the fixture.
            let stress = unsafe { Stress::new([hoarder(features)]) }.cycles(2);
            stress.run(|subject: &Handle<dyn Hoard>, (), _| Ok(subject.keep(0)?))
        };
        let report = run("");
        assert!(matches!(report.problems[..], [Problem::Descriptors { .. }]), "{report}");
        assert!(report.to_string().contains("left behind by"), "{report}");
        let report = run("free-leftovers");
        assert!(report.passed() && report.left_behind.is_empty(), "{report}");
    });
}

/// Runs the C statements in `body` once, shows `between` their result, unloads, and returns what
/// was left.
pub fn after(body: &str, free: bool, between: impl FnOnce(i64)) -> LeftBehind {
    let folder = Folder::new();
    let path = folder.build(
        "taker.so",
        &format!("void *volatile kept; long answer(long n) {{ {body}; return 0; }}"),
        &["-fno-builtin"],
    );
    let (registry, oracle) = consult(adopt_with(&path, OpenOptions::new().free_leftovers(free)));
    between(oracle.answer(0).unwrap());
    registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
    registry.status().left_behind.pop().unwrap_or_default()
}

const TAKES: &str = r#"
    int pair[2], page = getpagesize();
    kept = malloc(1000); kept = calloc(10, 100); kept = realloc(malloc(8), 1000);
    kept = aligned_alloc(64, 1024); posix_memalign((void **)&kept, 256, 1000);
    kept = reallocarray(0, 10, 100);
    int file = open("/dev/null", O_RDONLY);
    dup(file); fcntl(file, F_DUPFD_CLOEXEC, 0); pipe(pair); eventfd(0, 0); epoll_create1(0);
    char *pages = mmap(0, 5 * page, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    munmap(pages + page, page);
    mmap(pages + 2 * page, page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    kept = mremap(mmap(0, page, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), page, 16 * page, MREMAP_MAYMOVE)"#;

#[test]
fn every_way_to_take_is_counted_or_freed() {
    isolated(|| {
        let left = after(TAKES, false, drop);
        assert_eq!((left.descriptors, left.mapped_bytes), (7, 20 * page_size()));
        // The last mapping counts as one with a neighbour, if the kernel puts it next to one.
        assert!(matches!(left.mappings, 2 | 3), "{left}");
        assert!((6000..6500).contains(&left.heap_bytes), "{left}");
        let before = descriptors();
        assert_eq!(after(TAKES, true, drop), LeftBehind::default());
        assert_eq!(descriptors(), before);
    });
}

#[test]
fn what_is_given_back_is_neither_counted_nor_freed_again() {
    let body = r#"
        free(malloc(100)); free(strdup("text")); free(realpath("/", 0)); free(0);
        kept = malloc(100); if (realloc(kept, -4096)) return 1; kept = realloc(kept, 0);
        close(open("/dev/null", O_RDONLY)); fclose(fopen("/dev/null", "r")); closedir(opendir("/"));
        fclose(fdopen(open("/dev/null", O_RDONLY), "r"));
        munmap(mmap(0, 100, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 100);
        if (open("/no such file", O_RDONLY) != -1 || errno != ENOENT) return 1"#;
    isolated(|| {
        for free in [false, true] {
            assert_eq!(after(body, free, |answer| assert_eq!(answer, 0)), LeftBehind::default());
        }
    });
}

#[test]
fn a_signal_handler_can_map_memory_whatever_it_interrupts() {
    // The program's `malloc` cannot be made to stop halfway, but a call to it can be seen.
    let body = r#"
        void handle(int number) {
            for (int i = 0; i < 1000; i++) munmap(mmap(0, 2 * page, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), page);
        }"#;
    let source = format!(
        "#include <malloc.h>\n#define page getpagesize()\n{body}
        long answer(long n) {{
            signal(SIGUSR1, handle);
            size_t before = mallinfo2().uordblks;
            raise(SIGUSR1);
            size_t after = mallinfo2().uordblks;
            signal(SIGUSR1, SIG_DFL);
            return after - before;
        }}"
    );
    isolated(|| {
        let folder = Folder::new();
        let path = folder.build("handler.so", &source, &[]);
        // A forked child has no other thread that allocates.
        in_child(|| {
            let (registry, oracle) = consult(adopt_with(&path, OpenOptions::new()));
            assert_eq!(oracle.answer(0).unwrap(), 0);
            unload_wholly(&registry);
            assert_eq!(only_entry(&registry).mapped_bytes, 1000 * page_size());
        });
    });
}

#[test]
#[ignore = "builds tokio and regex"]
fn slow_a_tokio_runtime_leaves_two_descriptors_unless_the_plugin_opts_in() {
    isolated(|| {
        let work = |subject: &Handle<dyn Hoard>| assert!(subject.serve().unwrap());
        assert_eq!(only_entry(&cycle(&hoarder("service"), 5, work)).descriptors, 10);
        let path = hoarder("service,free-leftovers");
        let before = descriptors();
        assert_eq!(cycle(&path, 100, work).status().left_behind, []);
        assert_eq!(descriptors(), before);
    });
}

#[test]
#[ignore = "builds mimalloc"]
fn slow_mimalloc_is_warned_of_counted_and_freed() {
    isolated(|| {
        let work = |subject: &Handle<dyn Hoard>| subject.keep(1_000_000).unwrap();
        let warnings = Warnings::collect();
        drop(open(hoarder("mimalloc")));
        assert!(warnings.take().iter().any(|it| it.contains("local_dynamic_tls")));
        eventually("it is unmapped", || mapped_libraries() == 0);

        let left = only_entry(&cycle(&hoarder("dynamic-tls"), 3, work));
        assert!(left.mapped_bytes > 6_000_000, "{left}");
        let path = hoarder("dynamic-tls,free-leftovers");
        let before = mappings().len();
        assert_eq!(cycle(&path, 100, work).status().left_behind, []);
        assert!(mappings().len() < before + 50);
    });
}
