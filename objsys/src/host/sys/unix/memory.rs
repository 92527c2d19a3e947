//! Stubs for systems that never unmap code. Memory is not measured there, since every version would
//! look like a leak.

pub(crate) fn heap() -> u64 {
    0
}

pub(crate) fn resident() -> u64 {
    0
}

pub(crate) fn trim() {}
