//! A private, checked copy of a library's file.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::copy::{copy, origin};
use crate::error::{Error, ErrorKind};
use crate::format::{self, LibraryFile};
use crate::hazard::Hazard;
use crate::named::{Copies, NamedCopy};
use crate::sys::PrivateCopy;

/// A copy of a library's file that nothing else can change. None of its code has run.
///
/// ```
/// use objsys_loader::{LoadOptions, Snapshot};
///
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// let snapshot = Snapshot::take("libgain.so", None)?;
/// for hazard in snapshot.hazards() {
///     println!("note: {hazard}");
/// }
/// // SAFETY: the library is trusted.
/// let library = unsafe { snapshot.load(&LoadOptions::new())? };
/// # Ok::<(), objsys_loader::Error>(())
/// ```
pub struct Snapshot {
    pub(crate) path: PathBuf,
    /// The file's folder, as it was when the copy was made.
    pub(crate) origin: PathBuf,
    pub(crate) copy: PrivateCopy,
}

impl Snapshot {
    /// Copies and checks exactly the file at `path`. With `sha256`, the file must have that digest.
    ///
    /// # Errors
    /// If the file cannot be read, is unfinished, has the wrong digest, or is not a library for
    /// this machine.
    ///
    /// ```
    /// use objsys_loader::Snapshot;
    ///
    /// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
    /// let digest = Snapshot::take("libgain.so", None)?.sha256();
    /// assert!(Snapshot::take("libgain.so", Some(&digest)).is_ok());
    /// assert!(Snapshot::take("libgain.so", Some(&[0; 32])).is_err());
    /// # Ok::<(), objsys_loader::Error>(())
    /// ```
    pub fn take(path: impl AsRef<Path>, sha256: Option<&[u8; 32]>) -> Result<Self, Error> {
        Self::checked(path.as_ref(), |snapshot| {
            if let Some(&expected) = sha256
                && let found = snapshot.sha256()
                && found != expected
            {
                let (expected, found) = (expected.into(), found.into());
                return Err(ErrorKind::WrongDigest { expected, found });
            }
            format::check_native(snapshot.bytes())?;
            snapshot.file().check_structure()?;
            // A matching digest proves that the file is complete, so there is no need to search it
            // for blank parts.
            if sha256.is_some() { Ok(()) } else { snapshot.file().check_filled() }
        })
    }

    /// Like [`take`](Self::take), but the library may be for any system and any 64-bit processor.
    /// ELF, PE and Mach-O files are told apart by their contents. [`load`](Self::load) still refuses
    /// one that is not for this machine.
    ///
    /// ```
    /// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
    /// let snapshot = objsys_loader::Snapshot::inspect("libgain.so")?;
    /// println!("{:?}", snapshot.hazards());
    /// # Ok::<(), objsys_loader::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the file cannot be read, is unfinished, or is not a library.
    pub fn inspect(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::checked(path.as_ref(), |snapshot| {
            let file = format::parse(snapshot.bytes())?;
            file.check_structure().and_then(|()| file.check_filled())
        })
    }

    fn checked(
        path: &Path,
        check: impl FnOnce(&Self) -> Result<(), ErrorKind>,
    ) -> Result<Self, Error> {
        let take = || {
            let snapshot = Self { path: path.to_owned(), copy: copy(path)?, origin: origin(path)? };
            check(&snapshot).map(|()| snapshot)
        };
        take().map_err(|kind| Error::new(path, kind))
    }

    fn file(&self) -> Box<dyn LibraryFile<'_> + '_> {
        format::parse(self.bytes()).expect("these bytes were parsed when the snapshot was taken")
    }

    /// Makes an empty file for a named copy, with the library's debug files beside it.
    pub(crate) fn name_copy(&self, copies: &Copies) -> io::Result<(NamedCopy, File)> {
        let (named, file) = NamedCopy::create(copies, &self.path)?;
        named.add_debug_files(&self.origin, self.file().debug_link());
        Ok((named, file))
    }

    /// The whole file.
    pub fn bytes(&self) -> &[u8] {
        self.copy.bytes()
    }

    /// The contents of the section called `name`. In a Mach-O file, the name begins with the
    /// segment's name, as in `__TEXT,__text`.
    pub fn section(&self, name: &str) -> Option<&[u8]> {
        self.file().section(name)
    }

    /// The file's SHA-256 digest.
    pub fn sha256(&self) -> [u8; 32] {
        hmac_sha256::Hash::hash(self.bytes())
    }

    /// The features of the file that affect whether the library can be unloaded.
    pub fn hazards(&self) -> Vec<Hazard> {
        self.file().hazards()
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.path).finish()
    }
}
