//! The folder entries that decide where a path leads.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use crate::host::sys::file;

/// As many as the kernel follows.
const LINK_LIMIT: usize = 40;

/// Follows the absolute `path`, and returns the entry where it ends or breaks off. That entry, and
/// each symlink on the way, is added to `entries` under a name with no symlinks before its last part.
///
/// inotify watches inodes, not paths. So a flipped symlink shows only in the folder that has the
/// link, and a write only in the folder that has the file.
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
