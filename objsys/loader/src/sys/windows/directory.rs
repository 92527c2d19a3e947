//! The way from an address, or from a slot for thread-locals, to its library.
//!
//! The table in [`crate::image`] lets go of a library before it is closed. This one has it for as
//! long as any of its code can run, and uses no thread-local, so an ending thread may ask.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::process::lock;
use super::slots::Slot;
use crate::image::Image;

struct Directory {
    /// By the address at which they are mapped.
    images: BTreeMap<usize, Arc<Image>>,
    slots: BTreeMap<Slot, Arc<Image>>,
}

static DIRECTORY: Mutex<Directory> =
    Mutex::new(Directory { images: BTreeMap::new(), slots: BTreeMap::new() });

/// Lists a library that has just been mapped.
pub(super) fn add(image: &Arc<Image>, extent: Range<usize>) {
    let Some(mut directory) = lock(&DIRECTORY) else { return };
    // Another thread may have unmapped a library here, and have yet to remove it.
    let stale: Vec<_> = directory.images.extract_if(extent.clone(), |_, _| true).collect();
    directory.images.insert(extent.start, image.clone());
    drop((directory, stale));
}

/// Removes a library that has been unmapped.
pub(super) fn remove(image: &Arc<Image>) {
    if let (Some(extent), Some(mut directory)) = (image.extent(), lock(&DIRECTORY))
        && directory.images.get(&extent.start).is_some_and(|it| Arc::ptr_eq(it, image))
    {
        directory.images.remove(&extent.start);
    }
}

/// The library that contains `address`.
pub(super) fn find(address: usize) -> Option<Arc<Image>> {
    let directory = lock(&DIRECTORY)?;
    let (_, image) = directory.images.range(..=address).next_back()?;
    image.contains(address).then(|| image.clone())
}

pub(super) fn all() -> Vec<Arc<Image>> {
    lock(&DIRECTORY).map(|it| it.images.values().cloned().collect()).unwrap_or_default()
}

pub(super) fn add_slot(slot: Slot, image: Arc<Image>) {
    if let Some(mut directory) = lock(&DIRECTORY) {
        directory.slots.insert(slot, image);
    }
}

/// Removes a slot, and returns the library that had it.
pub(super) fn remove_slot(slot: Slot) -> Option<Arc<Image>> {
    lock(&DIRECTORY)?.slots.remove(&slot)
}

/// The library that allocated `slot`.
pub(super) fn owner(slot: Slot) -> Option<Arc<Image>> {
    lock(&DIRECTORY)?.slots.get(&slot).cloned()
}
