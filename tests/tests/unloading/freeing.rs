//! What `free_leftovers` must leave alone, since other code or the kernel may still use it.

#![cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::{env, mem};

use objsys::OpenOptions;
use objsys::status::LeftBehind;
use objsys_tests::{PATIENCE, isolated};

use crate::adoption::{adopt_with, consult};
use crate::leftovers::after;
use crate::support::*;

/// Calls the library once, unloads it with `free_leftovers`, and returns what was left.
fn after_library(path: &Path) -> LeftBehind {
    let (registry, oracle) = consult(adopt_with(path, OpenOptions::new().free_leftovers(true)));
    assert_eq!(oracle.answer(0).unwrap(), 0);
    registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
    registry.status().left_behind.pop().unwrap_or_default()
}

#[track_caller]
fn assert_kept(left: &LeftBehind, reason: &str) {
    assert!(left.why_not_freed.as_ref().is_some_and(|it| it.contains(reason)), "{left:?}");
}

#[test]
fn a_number_that_has_become_the_hosts_is_not_closed() {
    // SAFETY: the descriptor is new.
    let event = || unsafe { OwnedFd::from_raw_fd(libc::eventfd(0, 0)) };
    let null = || OwnedFd::from(File::open("/dev/null").unwrap());
    isolated(|| {
        // Each has the same inode as the one that the library opened.
        for (take, own) in
            [("eventfd(0, 0)", &event as &dyn Fn() -> _), (r#"open("/dev/null", O_RDONLY)"#, &null)]
        {
            let mut taken = None;
            after(&format!("return {take}"), true, |number| {
                // SAFETY: the library does not use the number again.
                taken = Some(unsafe {
                    File::from_raw_fd(libc::dup2(own().as_raw_fd(), number as i32))
                });
            });
            taken.unwrap().metadata().unwrap();
        }
    });
}

#[test]
fn nothing_is_freed_that_other_code_may_still_use() {
    isolated(|| {
        let left = after(r#"putenv(strdup("FROM_HEAP=1"))"#, true, drop);
        assert!(left.heap_bytes > 0 && left.to_string().contains("putenv"), "{left}");
        assert_eq!(std::env::var("FROM_HEAP").unwrap(), "1");

        let stack = "stack_t old; sigaltstack(&(stack_t){ .ss_sp = malloc(1 << 16), .ss_size = 1 << 16 }, &old); sigaltstack(&old, 0)";
        let left = after(stack, true, drop);
        assert!(left.heap_bytes >= 1 << 16 && left.to_string().contains("sigaltstack"), "{left}");

        // `exit` will flush the stream.
        assert_eq!(after(r#"fdopen(open("/dev/null", O_WRONLY), "w")"#, true, drop).descriptors, 1);
    });
}

#[test]
fn setting_the_size_of_a_threads_stack_is_no_obstacle() {
    // Rust's `thread::spawn` does so.
    let body = "pthread_attr_t it; pthread_attr_init(&it); pthread_attr_setstacksize(&it, 1 << 20)";
    isolated(|| {
        assert_eq!(after(&format!("kept = malloc(8); {body}"), true, drop), LeftBehind::default());
    });
}

#[test]
fn nothing_is_freed_that_the_c_librarys_variables_point_to() {
    unsafe extern "C" {
        static program_invocation_short_name: *const std::ffi::c_char;
    }
    isolated(|| {
        let name = r#"program_invocation_short_name = strdup("folder/mine") + 7"#;
        assert_kept(&after(name, true, drop), "program_invocation_short_name");
        // SAFETY: it is a C string, unless it has been freed.
        assert_eq!(unsafe { CStr::from_ptr(program_invocation_short_name) }, c"mine");

        assert_eq!(after("kept = malloc(8); kept = environ[0]", true, drop), LeftBehind::default());
        let first = env::vars_os().next();
        assert_kept(&after("environ[0] = strdup(environ[0])", true, drop), "an entry of `environ`");
        for memory in [
            "calloc(n + 1, 8)",
            "mmap(0, 8 * n + 8, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)",
        ] {
            let list =
                format!("while (environ[n]) n++; environ = memcpy({memory}, environ, 8 * n)");
            assert_kept(&after(&list, true, drop), "left `environ`");
            assert_eq!(env::vars_os().next(), first);
        }
    });
}

#[test]
fn nothing_is_freed_for_a_library_that_calls_the_hosts_functions() {
    isolated(|| {
        let folder = Folder::new();
        let host = folder.build("host.so", "void *kept; void keep(void *it) { kept = it; }", &[]);
        let host = CString::new(host.to_str().unwrap()).unwrap();
        let flags = libc::RTLD_NOW | libc::RTLD_GLOBAL;
        // SAFETY: it is the test's own library.
        assert!(!unsafe { libc::dlopen(host.as_ptr(), flags) }.is_null());
        let source = "void keep(void *); long answer(long n) { keep(malloc(100)); return 0; }";
        assert_kept(&after_library(&folder.build("giver.so", source, &[])), "keep");
    });
}

#[test]
fn nothing_is_freed_for_a_library_whose_calls_to_free_cannot_be_seen() {
    let frees = [
        // The dynamic loader passes this one over for the C library's.
        "void free(void *it) {}",
        "void __libc_free(void *);\n#define free __libc_free",
        "#define free ((void (*)(void *))dlsym(RTLD_DEFAULT, \"free\"))",
    ];
    isolated(|| {
        for free in frees {
            let source = format!("{free}\nlong answer(long n) {{ free(malloc(100)); return 0; }}");
            let folder = Folder::new();
            let path = folder.build("own.so", &source, &["-fno-builtin"]);
            assert_kept(&after_library(&path), "free");
        }
    });
}

#[test]
fn nothing_is_freed_that_the_kernel_may_still_write_to() {
    // The calls count even if they fail, so this needs no kernel that allows them.
    isolated(|| {
        for number in [libc::SYS_io_uring_enter, libc::SYS_io_submit] {
            let left =
                after(&format!("kept = malloc(100); syscall({number}, -1L, 0L, 0L)"), true, drop);
            assert_kept(&left, "the kernel may");
        }
        let harmless =
            format!("kept = malloc(100); return syscall({}) - getpid()", libc::SYS_getpid);
        assert_eq!(after(&harmless, true, |it| assert_eq!(it, 0)), LeftBehind::default());
    });
}

#[test]
fn nothing_is_freed_while_there_is_a_ring_that_may_be_the_librarys() {
    /// Makes a ring in a way that the loader cannot see, as an inline system call would.
    fn make_ring() -> bool {
        let mut parameters = [0_u64; 15];
        // SAFETY: the parameters have the right size, and the kernel picks a free address.
        unsafe {
            let ring = libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) as i32;
            libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, libc::MAP_SHARED, ring, 0)
                != libc::MAP_FAILED
        }
    }
    isolated(|| {
        if !make_ring() {
            return eprintln!("skipped: this system does not allow io_uring");
        }
        assert_eq!(after("kept = malloc(100)", true, drop), LeftBehind::default());
        assert_kept(&after("kept = malloc(100)", true, |_| assert!(make_ring())), "io_uring");
    });
}

#[test]
fn a_descriptor_is_not_closed_if_that_would_release_a_lock() {
    /// Asks for, or about, a lock on the whole file. Returns the kind that the call leaves.
    fn lock(file: &File, command: i32) -> i32 {
        // SAFETY: zeros are a valid `flock`, and both commands take one.
        unsafe {
            let mut lock = libc::flock { l_type: libc::F_WRLCK as _, ..mem::zeroed() };
            assert_eq!(libc::fcntl(file.as_raw_fd(), command, &mut lock), 0);
            lock.l_type.into()
        }
    }
    isolated(|| {
        let folder = Folder::new();
        let path = folder.path("database");
        let (file, open) = (File::create(&path).unwrap(), format!("open({path:?}, O_RDWR)"));
        assert_eq!(after(&open, true, drop), LeftBehind::default());

        // A later version may lock the file at any moment, as this one has done.
        for locks in [
            "lockf(file, F_LOCK, 0); lockf(file, F_ULOCK, 0)",
            "fcntl(file, F_SETLK, &(struct flock){ .l_type = F_UNLCK })",
        ] {
            assert_kept(&after(&format!("int file = {open}; {locks}"), true, drop), "lock");
        }

        let left = after(&open, true, |_| _ = lock(&file, libc::F_SETLK));
        assert_eq!(lock(&file, libc::F_OFD_GETLK), libc::F_WRLCK);
        assert_eq!((left.descriptors, left.heap_bytes), (1, 0));
        assert_kept(&left, "lock");
    });
}
