//! Built by `.ci/checks/generations-linking.sh`, both as a program and as a shared library. The
//! program loads the library, lets it enter the program's domain, and then unmaps it. The kernel
//! kills the program if a thread still points to one of the library's sequence descriptors.

use std::ffi::{CString, c_char, c_void};
use std::time::Duration;

use generations::__private::Entrance;
use generations::Domain;

unsafe extern "C" {
    fn dlopen(name: *const c_char, flags: i32) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> Option<extern "C" fn(&Entrance)>;
    fn dlclose(library: *mut c_void) -> i32;
}
const NOW: i32 = 2;
const NO_LOAD: i32 = 4;

#[unsafe(no_mangle)]
pub extern "C" fn enter_and_leave(entrance: &Entrance) {
    // SAFETY: the caller keeps the domain and this library until the call returns.
    drop(unsafe { entrance.enter() });
}

pub fn main() {
    let name = CString::new(std::env::args().nth(1).unwrap()).unwrap();
    // With one slot, a guard on any other CPU takes the atomic way out.
    for domain in [Domain::new(), Domain::builder().cpu_slots(1).build()] {
        let Some(entrance) = Entrance::of(&domain) else {
            return println!("SKIPPED: there is no tuned path here");
        };
        // A preemption before the `dlclose` would hide the fault, so this is repeated.
        for _ in 0..20 {
            // SAFETY: the library is this file, and nothing of it is used after it is closed.
            unsafe {
                let library = dlopen(name.as_ptr(), NOW);
                assert!(!library.is_null());
                dlsym(library, c"enter_and_leave".as_ptr()).unwrap()(&entrance);
                assert_eq!(dlclose(library), 0);
                std::thread::sleep(Duration::from_micros(100));
                assert!(dlopen(name.as_ptr(), NOW | NO_LOAD).is_null(), "it is still mapped");
            }
        }
        domain.synchronize_timeout(Duration::from_secs(60)).unwrap();
    }
    println!("an unmapped library left no descriptor behind");
}
