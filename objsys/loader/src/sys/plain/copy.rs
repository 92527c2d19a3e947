//! Writes a checked copy to the file that the dynamic loader is given.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::sys::unix::file::check_size_limit;

/// Writes `bytes` to the empty `file`, which is at `path` in a private folder, and returns its final
/// path. From there, `relative_paths` lead to the same files as they do from the folder `origin`.
pub(super) fn write(
    bytes: &[u8],
    (mut file, path): (File, &Path),
    origin: &Path,
    relative_paths: &[&str],
) -> io::Result<PathBuf> {
    check_size_limit(bytes.len() as u64)?;
    file.write_all(bytes)?;
    file.set_permissions(Permissions::from_mode(0o500))?;
    drop(file);

    let mut folder = path.parent().unwrap_or(path).to_owned();
    let steps_up = |path: &&str| path.split('/').filter(|part| *part == "..").count();
    if let Some(depth) = relative_paths.iter().map(steps_up).max() {
        folder = mirror(&origin.canonicalize()?, depth, folder)?;
    }
    // macOS would prefer a file of the same name in `DYLD_LIBRARY_PATH`, such as the original.
    let mut name = OsString::from("copy-of-");
    name.push(path.file_name().unwrap_or_default());
    fs::rename(path, folder.join(&name))?;
    Ok(folder.join(name))
}

/// Makes `root` look like the folder that is `depth` levels above `origin`, with symlinks for all
/// but the folders on the way down. Returns the folder that stands for `origin`.
fn mirror(origin: &Path, depth: usize, root: PathBuf) -> io::Result<PathBuf> {
    let link_all = |real: &Path, folder: &Path| {
        // What cannot be listed or linked is reported by the dynamic loader, if it is needed.
        for entry in fs::read_dir(real).into_iter().flatten().flatten() {
            let _ = symlink(entry.path(), folder.join(entry.file_name()));
        }
    };
    let levels: Vec<_> = origin.ancestors().take(depth + 1).collect();
    let mut folder = root;
    for pair in levels.windows(2).rev() {
        let below = folder.join(pair[0].file_name().unwrap_or_default());
        fs::create_dir(&below)?;
        link_all(pair[1], &folder);
        folder = below;
    }
    link_all(origin, &folder);
    Ok(folder)
}
