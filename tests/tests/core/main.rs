//! The contract: loading, calling, swapping and unloading real plugins.

mod bad_input;
mod contract;
mod from_plugins;
mod parked;
#[path = "../../fixtures/probe/src/interface.rs"]
mod probe;
mod process;
mod races;
mod retirement;
mod spans;

/// Whether the kernel has code mapped at `address`. Only for a test in a process of its own.
fn is_mapped(address: usize) -> bool {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    maps.lines().filter(|line| line.contains(" r-xp ")).any(|line| {
        let mut bounds = line.split(['-', ' ']).map(|hex| usize::from_str_radix(hex, 16).unwrap());
        (bounds.next().unwrap()..bounds.next().unwrap()).contains(&address)
    })
}
