//! Builds a C library three times under one name, and loads and unloads each build.
//!
//! The main thread keeps a value with a destructor in each build, and outlives them all. With plain
//! `dlopen` and `dlclose`, every round would run the first build.

use std::error::Error;
use std::fs;
use std::process::Command;
use std::time::Duration;

use objsys_loader::{Library, State};

const SOURCE: &str = r#"
#include <stdio.h>

/* This is what a `thread_local` with a destructor calls, in C++ and in Rust. */
int __cxa_thread_atexit_impl(void (*)(void *), void *, void *);
extern void *__dso_handle;

static void destroy(void *unused) { printf("build %d destroys its thread-local\n", BUILD); }

int build(void) {
    __cxa_thread_atexit_impl(destroy, 0, &__dso_handle);
    return BUILD;
}
"#;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("demo.c"), SOURCE)?;

    for round in 1..=3 {
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-o", "libdemo.so", "demo.c", &format!("-DBUILD={round}")]);
        if !cc.current_dir(&folder).status()?.success() {
            return Err("the C compiler failed".into());
        }

        // SAFETY: the library is the one above, and `build` has this type.
        let library = unsafe { Library::open(folder.path().join("libdemo.so"))? };
        // SAFETY: as above.
        let build = unsafe { library.get::<extern "C" fn() -> i32>("build")? }();
        println!("build {build} is running");
        assert_eq!(build, round);

        let state = library.close().wait(Duration::from_secs(30));
        println!("build {build} is now {state:?}");
        assert_eq!(state == State::Unmapped, Library::REASON_TO_STAY_MAPPED.is_none());
    }
    Ok(())
}
