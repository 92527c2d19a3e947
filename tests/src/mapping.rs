//! Whether code is mapped, and whether it has retired.

use objsys::status::Retired;
use objsys::{Holder, Plugin, Registry};

/// Whether the system has code at `address`. Only for a test in a process of its own.
pub fn is_mapped(address: usize) -> bool {
    cfg_select! {
        target_os = "linux" => {
            let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
            maps.lines().filter(|line| line.contains(" r-xp ")).any(|line| {
                let mut bounds = line.split(['-', ' ']).map(|hex| usize::from_str_radix(hex, 16).unwrap());
                (bounds.next().unwrap()..bounds.next().unwrap()).contains(&address)
            })
        }
        windows => {
            use windows_sys::Win32::System::Memory::{MEM_IMAGE, MEMORY_BASIC_INFORMATION, VirtualQuery};
            let mut region = MEMORY_BASIC_INFORMATION::default();
            // SAFETY: `VirtualQuery` does not read from the address, and `region` has this size.
            unsafe { VirtualQuery(address as _, &mut region, size_of_val(&region)) };
            region.Type == MEM_IMAGE
        }
        unix => {
            let mut library = std::mem::MaybeUninit::uninit();
            // SAFETY: `dladdr` does not read from the address, and `library` is valid for writes.
            unsafe { libc::dladdr(address as _, library.as_mut_ptr()) != 0 }
        }
    }
}

/// Whether the code at `address` is as a retired library's should be: gone, or still there on a
/// system that unmaps nothing.
pub fn looks_retired(address: usize) -> bool {
    is_mapped(address) != Plugin::CAN_UNMAP
}

/// Whether a library with `name` in its path has retired, and stays mapped only because this system
/// unmaps nothing.
pub fn stays_mapped(registry: &Registry, name: &str) -> bool {
    registry.status().retired.iter().any(|it| {
        is_kept_by_the_system(it)
            && it.path.as_ref().is_some_and(|it| it.to_string_lossy().contains(name))
    })
}

/// How many versions and libraries have yet to retire as far as this system allows.
pub fn still_retiring(registry: &Registry) -> usize {
    registry.status().retired.iter().filter(|it| !is_kept_by_the_system(it)).count()
}

fn is_kept_by_the_system(retired: &Retired) -> bool {
    retired.holders == [Holder::Loader("code is never unmapped on this system".into())]
}
