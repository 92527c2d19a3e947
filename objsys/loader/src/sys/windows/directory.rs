//! Finds the library that an address or a thread-local slot belongs to.
//!
//! The table in [`crate::image`] cannot serve here, because it forgets a library just before the
//! library is closed, and closing runs the library's destructors. This table keeps a library until
//! it is unmapped. It also uses no thread-local, so a thread that is ending may use it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::process::is_exiting;
use super::slots::Slot;
use crate::image::Image;

struct Directory {
    /// By the address at which they are mapped.
    images: BTreeMap<usize, Arc<Image>>,
    slots: BTreeMap<Slot, Arc<Image>>,
}

/// As the process exits, Windows ends the other threads wherever they are, so a lock may stay taken.
/// A library's last destructors are then reached only through this table. Nearly every use of it is
/// a read, which does not stand in their way.
static DIRECTORY: RwLock<Directory> =
    RwLock::new(Directory { images: BTreeMap::new(), slots: BTreeMap::new() });

/// This and [`write()`] follow the rules of [`lock`](super::process::lock).
fn read() -> Option<RwLockReadGuard<'static, Directory>> {
    if is_exiting() {
        DIRECTORY.try_read().ok()
    } else {
        Some(DIRECTORY.read().unwrap_or_else(PoisonError::into_inner))
    }
}

fn write() -> Option<RwLockWriteGuard<'static, Directory>> {
    if is_exiting() {
        DIRECTORY.try_write().ok()
    } else {
        Some(DIRECTORY.write().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Lists a library that has just been mapped.
pub(super) fn add(image: &Arc<Image>, extent: Range<usize>) {
    let Some(mut directory) = write() else { return };
    // Another thread may have unmapped a library here, and have yet to remove it.
    let stale: Vec<_> = directory.images.extract_if(extent.clone(), |_, _| true).collect();
    directory.images.insert(extent.start, image.clone());
    drop((directory, stale));
}

/// Removes a library that has been unmapped.
pub(super) fn remove(image: &Arc<Image>) {
    if let (Some(extent), Some(mut directory)) = (image.extent(), write())
        && directory.images.get(&extent.start).is_some_and(|it| Arc::ptr_eq(it, image))
    {
        directory.images.remove(&extent.start);
    }
}

/// The library that contains `address`.
pub(super) fn find(address: usize) -> Option<Arc<Image>> {
    let directory = read()?;
    let (_, image) = directory.images.range(..=address).next_back()?;
    image.contains(address).then(|| image.clone())
}

pub(super) fn add_slot(slot: Slot, image: Arc<Image>) {
    if let Some(mut directory) = write() {
        directory.slots.insert(slot, image);
    }
}

/// Removes a slot, and returns the library that had it.
pub(super) fn remove_slot(slot: Slot) -> Option<Arc<Image>> {
    write()?.slots.remove(&slot)
}

/// The library that allocated `slot`.
pub(super) fn owner(slot: Slot) -> Option<Arc<Image>> {
    read()?.slots.get(&slot).cloned()
}
