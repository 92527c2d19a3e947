//! The private copy of a file, for the systems that cannot load a library from memory.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// A file's bytes, on the heap. They are checked here, and then written to a new file to be loaded.
pub(crate) struct PrivateCopy(Vec<u8>);

impl PrivateCopy {
    /// Copies the first `size` bytes of `source`, or all that it has if that is less.
    pub(crate) fn of(source: &File, size: u64, _label: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(size as usize)?;
        source.take(size).read_to_end(&mut bytes)?;
        Ok(Self(bytes))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}
