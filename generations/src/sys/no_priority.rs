//! Replaces `linux/priority.rs` on systems where threads cannot be boosted.

use std::io;

pub(crate) fn make_real_time(_: u8) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn threads() -> io::Result<Vec<Thread>> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) enum Thread {}

impl Thread {
    pub(crate) fn is_starved(&self) -> bool {
        match *self {}
    }

    pub(crate) fn raise_during(&self, _: u8, _: impl FnOnce()) {
        match *self {}
    }
}
