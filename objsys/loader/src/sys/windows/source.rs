//! The file that Windows maps a library from. It cannot map one from memory.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::os::windows::fs::OpenOptionsExt;
use std::path::{self, Path, PathBuf};
use std::sync::Once;
use std::time::Duration;
use std::{env, process};

use windows_sys::Win32::Storage::FileSystem::{FILE_ATTRIBUTE_TEMPORARY, FILE_SHARE_READ};

/// How the name of each temporary copy begins. The process's number and a random one follow.
const PREFIX: &str = "objsys-mapped-";
/// A copy that is younger than this may be about to be opened by the process that wrote it.
const YOUTH: Duration = Duration::from_secs(60);

/// A copy that is kept open, so that nothing can write to it, rename it or remove it.
pub(super) struct Source {
    pub(super) path: PathBuf,
    _file: File,
    /// This field is dropped after `_file`, because the file cannot be removed while it is open.
    _temporary: Option<Temporary>,
}

/// Removes a file when it is dropped.
struct Temporary(PathBuf);

impl Drop for Temporary {
    fn drop(&mut self) {
        // If a virus scanner has it open, a later process removes it.
        let _ = fs::remove_file(&self.0);
    }
}

impl Source {
    /// Writes `bytes` to the empty file in `named`, or else to a new one in the temporary folder.
    pub(super) fn new(
        bytes: &[u8],
        original: &Path,
        named: Option<(File, &Path)>,
    ) -> io::Result<Self> {
        let (mut writer, path, temporary) = match named {
            Some((file, path)) => (file, path.to_owned(), None),
            None => {
                let (file, path) = create_temporary(original)?;
                (file, path.clone(), Some(Temporary(path)))
            }
        };
        let written = writer.write_all(bytes);
        // Windows maps no file that is open for writing.
        drop(writer);
        written?;
        let file = File::options().read(true).share_mode(FILE_SHARE_READ).open(&path)?;
        // This tells a sweep of named copies that the file is in use.
        let _ = file.try_lock_shared();
        if !has_contents(&file, bytes)? {
            return Err(io::Error::other(format!(
                "{} was changed by something else",
                path.display()
            )));
        }
        Ok(Self { path, _file: file, _temporary: temporary })
    }
}

/// Creates an empty file in the temporary folder. Its name differs from the original's, so a DLL
/// that imports from the original by name is never bound to the copy.
fn create_temporary(original: &Path) -> io::Result<(File, PathBuf)> {
    static SWEPT: Once = Once::new();
    let folder = path::absolute(env::temp_dir())?;
    SWEPT.call_once(|| sweep(&folder));

    // Part of the name only, to stay within the limit on a path's length.
    let stem: String =
        original.file_stem().unwrap_or_default().to_string_lossy().chars().take(40).collect();
    let random = RandomState::new().hash_one(());
    let path = folder.join(format!("{PREFIX}{}-{random:016x}-{stem}.dll", process::id()));
    let mut options = File::options();
    match options.write(true).create_new(true).attributes(FILE_ATTRIBUTE_TEMPORARY).open(&path) {
        Ok(file) => Ok((file, path)),
        Err(error) => {
            Err(io::Error::new(error.kind(), format!("in {}: {error}", folder.display())))
        }
    }
}

/// Removes the copies that were still mapped when their processes ended. Windows refuses to remove
/// one that is in use.
fn sweep(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
        if entry.file_name().to_string_lossy().starts_with(PREFIX)
            && age().is_some_and(|it| it > YOUTH)
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn has_contents(mut file: &File, bytes: &[u8]) -> io::Result<bool> {
    if file.metadata()?.len() != bytes.len() as u64 {
        return Ok(false);
    }
    let mut buffer = vec![0; 256 << 10];
    for expected in bytes.chunks(buffer.len()) {
        let found = &mut buffer[..expected.len()];
        file.read_exact(found)?;
        if found != expected {
            return Ok(false);
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn a_copy_cannot_be_changed_and_goes_with_its_source() {
        let source = Source::new(b"bytes", Path::new("a.dll"), None).unwrap();
        let path = source.path.clone();
        assert!(fs::write(&path, "other").is_err() && fs::remove_file(&path).is_err());
        assert!(fs::rename(&path, path.with_extension("moved")).is_err());
        assert_eq!(fs::read(&path).unwrap(), b"bytes");
        drop(source);
        assert!(!path.exists());
    }

    #[test]
    fn only_old_unused_copies_are_swept() {
        let folder = tempfile::tempdir().unwrap();
        let make = |name: &str, age: Duration| {
            let path = folder.path().join(name);
            File::create(&path).unwrap().set_modified(SystemTime::now() - age).unwrap();
            path
        };
        let [old, used] = ["old", "used"].map(|it| make(&format!("{PREFIX}{it}"), 2 * YOUTH));
        let (recent, other) = (make(PREFIX, Duration::ZERO), make("other", 2 * YOUTH));
        let _open = File::options().read(true).share_mode(FILE_SHARE_READ).open(&used).unwrap();
        sweep(folder.path());
        assert!(recent.exists() && used.exists() && other.exists() && !old.exists());
    }
}
