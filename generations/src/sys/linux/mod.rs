//! Linux, with any C library. The tuned path also needs glibc, and x86-64 or aarch64.

pub(crate) mod priority;
#[cfg_attr(
    not(all(
        any(target_arch = "x86_64", target_arch = "aarch64"),
        target_endian = "little",
        target_pointer_width = "64",
        target_env = "gnu",
        not(target_feature = "crt-static"),
        not(loom),
    )),
    path = "../no_tuned_path.rs"
)]
pub(crate) mod tuned;

use super::posix::configured_cpus;
pub(crate) use super::posix::{count_forks, forks, now, thread_id};

pub(crate) fn possible_cpus() -> usize {
    let listed = std::fs::read_to_string("/sys/devices/system/cpu/possible").ok();
    let highest = listed.as_deref().and_then(last_in_list);
    highest.map_or_else(configured_cpus, |cpu| cpu + 1)
}

/// The last number in a list such as `0-3,8-11`.
fn last_in_list(list: &str) -> Option<usize> {
    list.trim().rsplit([',', '-']).next()?.parse().ok()
}

/// The CPU that this thread was on a moment ago. Safe in a signal handler.
#[cfg(not(loom))]
#[inline]
pub fn current_cpu() -> usize {
    // SAFETY: `sched_getcpu` has no preconditions.
    unsafe { libc::sched_getcpu() }.max(0) as usize
}

#[test]
fn cpu_lists_may_have_gaps() {
    let lists = ["0\n", "0-1\n", "0-3,8-11\n", "0,2,64\n", "", "all"];
    assert_eq!(lists.map(last_in_list), [Some(0), Some(1), Some(11), Some(64), None, None]);
}
