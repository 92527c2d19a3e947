//! Hosts that do unusual things with their descriptors and their main thread.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::{process, thread};

use objsys_tests::{eventually, isolated};

use crate::adoption::{adopt, class, consult, plain};
use crate::support::*;

/// The descriptor of the only private copy.
fn copys_descriptor() -> i32 {
    let is_copy = |number: &i32| {
        fs::read_link(format!("/proc/self/fd/{number}"))
            .is_ok_and(|to| to.to_string_lossy().contains("memfd:"))
    };
    (3..100).find(is_copy).unwrap()
}

#[test]
fn the_new_code_runs_after_the_host_has_closed_every_descriptor() {
    isolated(|| {
        let builds = [plain(&["-DVERSION=1"]), plain(&["-DVERSION=2"])];
        let (registry, oracle) = consult(adopt(&builds[0]));
        let mut old = Vec::new();
        for version in [2, 1, 2, 1] {
            // SAFETY: only the private copies are open, and this is what the test is about.
            (3..100).for_each(|number| _ = unsafe { libc::close(number) });
            old.push(adopt(&builds[version - 1]));
            registry.swap(NAME, class(old[old.len() - 1].clone())).unwrap();
            assert_eq!(oracle.answer(0).unwrap(), version as i64);
        }

        // Their number is now the host's, and no retirement may close it.
        let number = copys_descriptor();
        let file = File::open(&builds[0]).unwrap();
        // SAFETY: as above.
        assert_eq!(unsafe { libc::dup2(file.as_raw_fd(), number) }, number);
        drop(old);
        unload_wholly(&registry);
        assert_eq!(
            fs::read_link(format!("/proc/self/fd/{number}")).unwrap(),
            builds[0].canonicalize().unwrap()
        );
    });
}

#[test]
fn a_forked_child_that_drops_a_library_leaves_its_parents_pipe_alone() {
    isolated(|| {
        let library = adopt(&plain(&["-DVERSION=1"]));
        let number = copys_descriptor();
        let ((mut may_drop, mut go), (mut reader, mut writer)) =
            (io::pipe().unwrap(), io::pipe().unwrap());
        // SAFETY: the child uses only objsys and the allocator, which both allow for `fork`.
        let child = unsafe { libc::fork() };
        if child == 0 {
            finish_child(|| {
                may_drop.read_exact(&mut [0]).unwrap();
                drop(library);
                eventually("the child has closed its copy", || {
                    fs::metadata(format!("/proc/self/fd/{number}")).is_err()
                });
            });
        }
        drop(library);
        eventually("the number is free", || {
            fs::read_link(format!("/proc/self/fd/{number}")).is_err()
        });
        // SAFETY: nothing has that number.
        assert_eq!(unsafe { libc::dup2(reader.as_raw_fd(), number) }, number);
        writer.write_all(&[7; 4096]).unwrap();
        go.write_all(&[0]).unwrap();
        await_child(child);
        drop(writer);
        assert_eq!(reader.read(&mut [0; 8192]).unwrap(), 4096);
    });
}

#[test]
fn a_library_loads_after_the_main_thread_has_exited() {
    isolated(|| {
        let path = plain(&["-DVERSION=1"]);
        // The thread that forks is the child's main thread.
        in_child(|| {
            thread::spawn(move || {
                finish_child(|| {
                    let stat = format!("/proc/{}/stat", process::id());
                    eventually("the main thread is gone", || {
                        fs::read_to_string(&stat).unwrap().contains(") Z ")
                    });
                    let (registry, oracle) = consult(adopt(&path));
                    assert_eq!(oracle.answer(1).unwrap(), 2);
                    assert_eq!(mapped_libraries(), 1);
                    unload_wholly(&registry);
                })
            });
            // SAFETY: this ends only the calling thread, whose stack nothing borrows from.
            unsafe { libc::syscall(libc::SYS_exit, 0) };
        });
    });
}
