//! Finds the directory entries that decide which file a path leads to.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use crate::host::sys::file;

/// The most symlinks that are followed, which is Linux's own limit.
const LINK_LIMIT: usize = 40;

/// Follows the absolute `path` through any symlinks, and returns the entry that it ends at, or the
/// first entry that is missing. That entry and each symlink on the way are added to `entries`. In
/// the paths that are added, only the last component may be a symlink.
///
/// The watcher needs all these entries because inotify watches inodes, and not paths. A replaced
/// symlink causes an event only in the folder that contains the link, and a write causes one only
/// in the folder that contains the file.
pub fn follow(path: &Path, entries: &mut BTreeSet<PathBuf>) -> PathBuf {
    let (mut here, mut ahead) = (PathBuf::new(), path.to_owned());
    let mut links = 0;
    loop {
        let mut parts = ahead.components();
        let Some(part) = parts.next() else { break };
        let mut rest = parts.as_path().to_owned();
        match part {
            Component::CurDir => {}
            Component::ParentDir => _ = here.pop(),
            _ => here.push(part),
        }
        match file::link_target(&here) {
            Some(target) if links < LINK_LIMIT => {
                links += 1;
                entries.insert(here.clone());
                here.pop();
                rest = target.join(rest);
            }
            // A prefix such as `\\?\C:` names a whole disk, which Windows does not call a folder.
            None if matches!(part, Component::Prefix(_)) || file::is_folder(&here) => {}
            _ => break,
        }
        ahead = rest;
    }
    entries.insert(here.clone());
    here
}
