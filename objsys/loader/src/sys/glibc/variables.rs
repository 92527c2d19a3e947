//! The C library's variables that a library may point at its own code, data or heap.

use std::collections::BTreeMap;
use std::ffi::CStr;

use super::{dl, process};

const VARIABLES: [&CStr; 6] = [
    c"environ",
    c"program_invocation_name",
    c"program_invocation_short_name",
    c"error_print_progname",
    c"argp_program_version_hook",
    c"obstack_alloc_failed_handler",
];

/// Whether a library with this import can put a pointer of its own in the environment.
pub(super) fn can_set_environment(import: &str) -> bool {
    matches!(import, "putenv" | "environ" | "_environ" | "__environ")
}

/// The values of those variables, each with the variable's name. The entries of the environment are
/// included only if `with_entries` is true, because reading them races with any change to the
/// environment.
pub(super) fn pointers(with_entries: bool) -> BTreeMap<usize, String> {
    // SAFETY: each of these variables is a pointer.
    let value = |name| dl::global(name).map(|it| unsafe { it.cast::<usize>().read_volatile() });
    let named = |name: &'static CStr| Some((value(name)?, format!("`{}`", name.to_string_lossy())));
    let mut pointers: BTreeMap<_, _> = VARIABLES.into_iter().filter_map(named).collect();
    if let Some(list) = value(c"environ").filter(|&list| list != 0 && with_entries) {
        // SAFETY: this reads the list as `getenv` does, up to the null pointer at its end.
        let read = |entry| unsafe { process::read_memory(entry, &mut [0]).first().copied() };
        let entries =
            (list..).step_by(size_of::<usize>()).map_while(read).take_while(|&it| it != 0);
        pointers.extend(entries.map(|it| (it, "an entry of `environ`, as from putenv,".into())));
    }
    pointers
}
