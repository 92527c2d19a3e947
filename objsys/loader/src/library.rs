//! A loaded library, as its users see it.

use std::ffi::{CStr, CString, c_void};
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::Arc;
use std::{fmt, mem};

use crate::error::{Error, ErrorKind};
use crate::format;
use crate::image::{self, Hold, HoldKind};
use crate::named::NamedCopy;
use crate::options::LoadOptions;
use crate::retire::Retirement;
use crate::snapshot::Snapshot;
use crate::status::LibraryStatus;
use crate::sys::{self, Prepared};

/// A loaded library. Clones share it, and it retires when the last clone is dropped.
///
/// ```
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// // SAFETY: the library is trusted, and `gain` has this type.
/// let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// let gain = unsafe { library.get::<extern "C" fn(f32) -> f32>("gain")? };
/// assert_eq!(gain(0.5), 1.0);
/// library.close().wait(std::time::Duration::from_secs(5));
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone)]
pub struct Library(Arc<Users>);

struct Users {
    retirement: Arc<Retirement>,
    /// All the users together count as one object hold.
    hold: Option<Hold>,
}

impl Drop for Users {
    fn drop(&mut self) {
        self.retirement.begin();
        drop(self.hold.take());
    }
}

impl Snapshot {
    /// Loads the library. Each load has its own code and statics, even if the file is the same.
    ///
    /// # Errors
    /// [`ErrorKind::Link`] if a dependency or a symbol is missing, or if the library comes with
    /// another build of a dependency than the one that is already loaded.
    /// [`ErrorKind::WrongArchitecture`] if it was [inspected](Self::inspect), and is for another
    /// kind of machine.
    ///
    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound. Every promise
    /// that `options` make about the library must be true.
    pub unsafe fn load(self, options: &LoadOptions) -> Result<Library, Error> {
        let hazards = self.hazards();
        let (path, copies) = (self.path.clone(), options.copies());
        let refuse = |kind| Error::new(&path, kind);
        format::check_native(self.bytes()).map_err(refuse)?;
        let named = copies.as_ref().map(|copies| self.name_copy(copies));
        let (mut named, file) = named.transpose().map_err(ErrorKind::Copy).map_err(refuse)?.unzip();

        let original = self.origin.join(path.file_name().unwrap_or_default());
        let target = file.zip(named.as_ref().map(|named| &*named.path));
        let (prepared, tracking) =
            Prepared::new(self.copy, &original, options, target).map_err(refuse)?;

        let retirement = Retirement::new(path.clone(), tracking, options.clone(), hazards);
        let image = &retirement.image;
        let hold = image.hold(HoldKind::Object);
        image::announce(image);
        // SAFETY: the caller's promise.
        match unsafe { prepared.load(image) } {
            Ok((module, resources)) => {
                if copies.is_some_and(|copies| copies.keep) {
                    named.iter_mut().for_each(NamedCopy::keep);
                }
                retirement.own(module, resources, named);
            }
            Err(kind) => {
                image::withdraw(image);
                return Err(refuse(kind));
            }
        }
        image::publish(image);
        Ok(Library(Arc::new(Users { retirement, hold })))
    }
}

impl Library {
    /// On a system that never unmaps libraries, such as macOS or musl, this is the reason.
    /// Elsewhere it is `None`. On such a system, retirement ends after the `cleanup` hook, and this
    /// reason is the library's [permanent holder](crate::Holder::Permanent).
    ///
    /// ```
    /// if let Some(reason) = objsys_loader::Library::REASON_TO_STAY_MAPPED {
    ///     println!("each reload will take more memory: {reason}");
    /// }
    /// ```
    pub const REASON_TO_STAY_MAPPED: Option<&str> = sys::REASON_TO_STAY_MAPPED;

    /// Loads exactly this file, as it is now, with no library search. The file can then be
    /// rewritten or removed.
    ///
    /// This is [`Snapshot::take`] followed by [`Snapshot::load`]. [`Library`] has an example.
    ///
    /// # Errors
    /// Any error of those two functions.
    ///
    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe { Snapshot::take(path, None)?.load(&LoadOptions::new()) }
    }

    /// The path that the library was opened by.
    pub fn path(&self) -> &Path {
        &self.0.retirement.image.path
    }

    /// The address of a symbol of the library or of its dependencies.
    pub fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.0.retirement.module.get()?.symbol(name)
    }

    /// A symbol as a `T`, which is a function pointer, or a raw pointer to a variable.
    ///
    /// # Errors
    /// [`ErrorKind::NoSuchSymbol`] if there is none of that name.
    ///
    /// # Safety
    /// `T` must be the symbol's type. A copy of the `T` must not be used once the library retires.
    pub unsafe fn get<T: Copy>(&self, name: &str) -> Result<Symbol<'_, T>, Error> {
        const { assert!(size_of::<T>() == size_of::<usize>(), "a symbol is a pointer") };
        let Some(address) = CString::new(name).ok().and_then(|name| self.symbol(&name)) else {
            return Err(Error::new(self.path(), ErrorKind::NoSuchSymbol(name.to_owned())));
        };
        // SAFETY: the caller's promise, and the sizes are equal.
        Ok(Symbol(unsafe { mem::transmute_copy(&address) }, PhantomData))
    }

    /// Sets two functions that retirement calls on a background thread, while the library is still
    /// mapped. `stop` should tell the library's threads to end. `cleanup` runs once they have
    /// ended.
    ///
    /// A hook that owns a clone of this `Library` keeps the library from ever retiring.
    ///
    /// ```
    /// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
    /// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
    /// let (stopped, events) = std::sync::mpsc::channel();
    /// library.set_hooks(move || stopped.send(()).unwrap(), || println!("cleaning up"));
    /// drop(library);
    /// assert!(events.recv().is_ok());
    /// # Ok::<(), objsys_loader::Error>(())
    /// ```
    pub fn set_hooks(
        &self,
        stop: impl FnOnce() + Send + 'static,
        cleanup: impl FnOnce() + Send + 'static,
    ) {
        self.0.retirement.set_hooks(Box::new(stop), Some(Box::new(cleanup)));
    }

    /// Like [`set_hooks`](Self::set_hooks), for a library that has nothing to clean up.
    pub fn set_stop_hook(&self, stop: impl FnOnce() + Send + 'static) {
        self.0.retirement.set_hooks(Box::new(stop), None);
    }

    /// Keeps the library mapped for good. Use this when something may still point into the library.
    /// It retires as usual up to its `cleanup` hook, and its status then gives the first `reason`
    /// that was set.
    pub fn keep_mapped(&self, reason: impl Into<String>) {
        self.0.retirement.image.reason_to_stay.get_or_init(|| reason.into());
    }

    /// Returns a value that observes the library, without keeping it in use.
    pub fn status(&self) -> LibraryStatus {
        LibraryStatus::new(self.0.retirement.clone())
    }

    /// Drops this clone, and returns the status so that you can [wait](LibraryStatus::wait).
    pub fn close(self) -> LibraryStatus {
        self.status()
    }
}

impl fmt::Debug for Library {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Library").field(&self.path()).finish()
    }
}

/// A symbol of a [`Library`]. It dereferences to the `T`.
///
/// ```
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// // SAFETY: `gain` has this type.
/// let gain = unsafe { library.get::<extern "C" fn(f32) -> f32>("gain")? };
/// assert_eq!(gain(0.5), 1.0);
/// # Ok::<(), objsys_loader::Error>(())
/// ```
///
/// A symbol cannot outlive its library:
///
/// ```compile_fail,E0505
/// # fn main() -> Result<(), objsys_loader::Error> { unsafe {
/// let library = objsys_loader::Library::open("libgain.so")?;
/// let gain = library.get::<extern "C" fn(f32) -> f32>("gain")?;
/// library.close();
/// gain(0.5);
/// # Ok(()) } }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Symbol<'a, T>(T, PhantomData<&'a Library>);

impl<T> Deref for Symbol<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
