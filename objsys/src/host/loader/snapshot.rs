//! A private, checked copy of a library's file.

use std::path::{Path, PathBuf};

use super::copy::{copy, origin};
use super::elf::{Elf, Needs, Rewrite};
use super::error::{OpenError, OpenErrorKind};
use super::hazard::{self, Hazard};
use super::image::LoadOptions;
use super::imports;
use super::library::{Library, Prepared};
use crate::host::sys::file::Mapped;

/// A copy of a library that nothing else can change. None of its code has run.
pub(crate) struct Snapshot {
    path: PathBuf,
    /// The file's folder, as it was when the copy was made.
    origin: PathBuf,
    copy: Mapped,
}

impl Snapshot {
    /// Copies and checks exactly the file at `path`.
    pub(crate) fn take(path: &Path, sha256: Option<&[u8; 32]>) -> Result<Self, OpenError> {
        let take = || {
            let copy = copy(path)?;
            let origin = origin(path)?;
            let snapshot = Self { path: path.to_owned(), origin, copy };
            snapshot.check(sha256)?;
            Ok(snapshot)
        };
        take().map_err(|kind| OpenError::new(path, kind))
    }

    fn check(&self, sha256: Option<&[u8; 32]>) -> Result<(), OpenErrorKind> {
        if let Some(&expected) = sha256
            && let found = self.sha256()
            && found != expected
        {
            return Err(OpenErrorKind::WrongDigest {
                expected: expected.into(),
                found: found.into(),
            });
        }
        let elf = Elf::parse(self.copy.bytes())?;
        elf.check_structure()?;
        // A digest proves what the search for blanks can only infer.
        if sha256.is_none() {
            elf.check_filled()?;
        }
        Ok(())
    }

    fn elf(&self) -> Elf<'_> {
        Elf::parse(self.copy.bytes()).expect("these bytes were parsed when the snapshot was taken")
    }

    /// The contents of the section called `name`.
    pub(crate) fn section(&self, name: &str) -> Option<&[u8]> {
        self.elf().section(name)
    }

    /// The digest of the file's original bytes.
    pub(crate) fn sha256(&self) -> [u8; 32] {
        hmac_sha256::Hash::hash(self.copy.bytes())
    }

    /// Tells files apart by their bytes, within this process, several times faster than a digest.
    #[cfg(feature = "watch")]
    pub(crate) fn fingerprint(&self) -> u64 {
        use std::hash::{BuildHasher, RandomState};
        use std::sync::LazyLock;

        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        KEY.hash_one(self.copy.bytes())
    }

    pub(crate) fn hazards(&self) -> Vec<Hazard> {
        hazard::find(&self.elf())
    }

    /// Loads the library.
    ///
    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, options: LoadOptions) -> Result<Library, OpenError> {
        let path = self.path.clone();
        self.prepare()
            // SAFETY: the caller's promise.
            .and_then(|prepared| unsafe { Library::load(prepared, options) })
            .map_err(|kind| OpenError::new(&path, kind))
    }

    fn prepare(self) -> Result<Prepared, OpenErrorKind> {
        let elf = self.elf();
        let rewrite = Rewrite::plan(&elf, &self.origin, imports::replacement)?;
        let needs = Needs::of(&elf, &self.origin)?;
        let hazards = hazard::find(&elf);

        let mut file = self.copy;
        let name =
            rewrite.apply(&mut file).and_then(|()| file.seal()).map_err(OpenErrorKind::Snapshot)?;
        Ok(Prepared { path: self.path, file, name, needs, hazards })
    }
}
