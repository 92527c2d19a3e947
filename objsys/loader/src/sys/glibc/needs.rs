//! The libraries that a library depends on, and where it says to look for them.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::elf;

use crate::elf::{Elf, Tag};
use crate::error::ErrorKind;

pub(super) const SEARCH_PATH_LIMIT: usize = 64 << 10;

/// A library's dependencies, with `$ORIGIN` expanded.
#[derive(Clone)]
pub(crate) struct Needs {
    pub(crate) names: Vec<CString>,
    /// Its `RUNPATH`, or else its `RPATH`.
    pub(crate) folders: Vec<PathBuf>,
    pub(crate) has_runpath: bool,
}

impl Needs {
    /// Reads the needs of a library that is in the folder `origin`.
    pub(crate) fn of(file: &Elf, origin: &Path) -> Result<Self, ErrorKind> {
        let text = |tag: &Tag| -> Result<_, ErrorKind> {
            let text = file.string(tag)?;
            check_length(text)?;
            Ok(expand(text, origin)?.unwrap_or_else(|| text.to_vec()))
        };
        let name =
            |tag| CString::new(text(tag)?).map_err(|error| ErrorKind::Link(error.to_string()));
        let search_path = file.tagged(elf::DT_RPATH).chain(file.tagged(elf::DT_RUNPATH)).last();
        let search_path = search_path.map(text).transpose()?.unwrap_or_default();
        Ok(Self {
            names: file.tagged(elf::DT_NEEDED).map(name).collect::<Result<_, _>>()?,
            folders: search_path
                .split(|&byte| byte == b':')
                .filter(|folder| !folder.is_empty())
                .map(|folder| OsStr::from_bytes(folder).into())
                .collect(),
            has_runpath: file.value(elf::DT_RUNPATH).is_some(),
        })
    }
}

pub(super) fn check_length(paths: &[u8]) -> Result<(), ErrorKind> {
    if paths.len() > SEARCH_PATH_LIMIT {
        return Err(ErrorKind::Link(format!(
            "its search paths are over {SEARCH_PATH_LIMIT} bytes long"
        )));
    }
    Ok(())
}

/// Replaces `$ORIGIN` and `${ORIGIN}`. `None` if `text` has neither.
pub(super) fn expand(mut text: &[u8], origin: &Path) -> Result<Option<Vec<u8>>, ErrorKind> {
    let folder = origin.as_os_str().as_bytes();
    let continues_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let mut expanded = Vec::new();
    let mut found = false;
    while let Some((&first, rest)) = text.split_first() {
        let bare =
            text.strip_prefix(b"$ORIGIN").filter(|rest| !rest.first().is_some_and(continues_name));
        if let Some(rest) = bare.or(text.strip_prefix(b"${ORIGIN}")) {
            expanded.extend(folder);
            check_length(&expanded)?;
            (text, found) = (rest, true);
        } else {
            expanded.push(first);
            text = rest;
        }
    }
    if found && folder.contains(&b':') {
        return Err(ErrorKind::Link(
            "it uses $ORIGIN, and a search path cannot hold the ':' in its folder's name".into(),
        ));
    }
    Ok(found.then_some(expanded))
}
