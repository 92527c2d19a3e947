//! Libraries in C and C++ that were not built for objsys.

use std::ffi::c_long;
use std::path::{Path, PathBuf};

use objsys::{AdoptedLibrary, CallError, Handle, HostClass, OpenErrorKind, OpenOptions, Registry};
use objsys_tests::isolated;

use crate::support::*;

#[objsys::interface]
pub trait Oracle {
    fn answer(&self, n: i64) -> i64;
}

pub struct Adapter(extern "C" fn(c_long) -> c_long);

impl Oracle for Adapter {
    fn answer(&self, n: i64) -> i64 {
        self.0(n)
    }
}

pub fn plain(flags: &[&str]) -> PathBuf {
    plugin_builder::c("tests/fixtures/foreign/plain.c", flags)
}

fn modern(flags: &[&str]) -> PathBuf {
    plugin_builder::c("tests/fixtures/foreign/modern.cpp", flags)
}

pub fn adopt(path: &Path) -> AdoptedLibrary {
    adopt_with(path, OpenOptions::new())
}

pub fn adopt_with(path: &Path, options: OpenOptions) -> AdoptedLibrary {
    // SAFETY: the tests open only their own fixtures.
    unsafe { AdoptedLibrary::open_with(path, &options) }.unwrap()
}

pub fn class(library: AdoptedLibrary) -> HostClass<Adapter> {
    // SAFETY: that is its type, and only an instance of the class uses it.
    library.adapt::<dyn Oracle, _>(|library| Ok(Adapter(unsafe { library.symbol("answer")? })))
}

pub fn consult(library: AdoptedLibrary) -> (Registry, Handle<dyn Oracle>) {
    let registry = Registry::new();
    let oracle = registry.load::<dyn Oracle>(NAME, class(library)).unwrap();
    (registry, oracle)
}

/// Swaps between builds with `VERSION` 1 and 2 under threads that outlive both.
fn swaps_and_unloads(build: fn(&[&str]) -> PathBuf) {
    let builds = [build(&["-DVERSION=1"]), build(&["-DVERSION=2"])];
    let ((registry, oracle), pool) = (consult(adopt(&builds[0])), Pool::new(4));
    let keys = free_keys();
    for version in [2, 1].repeat(20) {
        registry.swap(NAME, class(adopt(&builds[version - 1]))).unwrap();
        let oracle = oracle.clone();
        pool.each(move || assert_eq!(oracle.answer(40).unwrap(), 40 + version as i64));
    }
    unload_wholly(&registry);
    assert!(matches!(oracle.answer(0), Err(CallError::Unloaded { .. })));
    assert_eq!(free_keys(), keys);
    pool.join();
}

#[test]
fn a_c_library_swaps_and_unloads() {
    isolated(|| swaps_and_unloads(plain));
}

#[test]
#[ignore = "needs g++"]
fn each_version_of_a_cpp_library_has_its_own_inline_statics_and_unloads() {
    isolated(|| swaps_and_unloads(modern));
}

#[test]
#[ignore = "needs g++"]
fn cpp_threads_keep_the_code_mapped_unless_vouched_for() {
    isolated(|| {
        let path = modern(&["-DVERSION=1", "-DUSES_THREAD"]);
        let (registry, oracle) =
            consult(adopt_with(&path, OpenOptions::new().joins_own_threads(true)));
        assert_eq!(oracle.answer(1).unwrap(), 2);
        unload_wholly(&registry);
        assert!(reason_to_stay(&consult(adopt(&path)).0).contains("std::thread"));
    });
}

#[test]
fn a_missing_symbol_is_an_error_at_open() {
    isolated(|| {
        let path = plain(&["-DNEEDS_SYMBOL", "-Wl,-z,lazy"]);
        // SAFETY: it is the fixture.
        let error = unsafe { AdoptedLibrary::open(&path) }.unwrap_err();
        assert!(matches!(error.kind(), OpenErrorKind::Link(_)));
        let message = error.to_string();
        assert!(message.contains("nowhere_defined") && !message.contains("/proc/"), "{message}");
    });
}

#[test]
fn an_adapter_that_fails_leaves_the_old_version_serving() {
    isolated(|| {
        let path = plain(&["-DVERSION=1"]);
        let (registry, oracle) = consult(adopt(&path));
        // SAFETY: there is no such symbol to misuse.
        let broken = adopt(&path)
            .adapt::<dyn Oracle, _>(|it| Ok(Adapter(unsafe { it.symbol("question")? })));
        let error = registry.swap(NAME, broken).unwrap_err().to_string();
        assert!(error.contains("question"), "{error}");
        assert_eq!(oracle.answer(1).unwrap(), 2);
        objsys_tests::eventually("the second copy is gone", || mapped_libraries() == 1);
    });
}

#[test]
fn a_library_that_expects_libm_from_its_host_gets_it() {
    isolated(|| {
        let (registry, oracle) = consult(adopt(&plain(&["-DNEEDS_LIBM"])));
        assert_eq!(oracle.answer(27).unwrap(), 3);
        unload_wholly(&registry);
    });
}
