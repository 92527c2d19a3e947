//! Loads and closes one library with glibc's dynamic loader.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int, c_void};
use std::fs::{File, Permissions};
use std::io::{self, Seek};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock};

use super::file::PrivateCopy;
use super::leftovers::{Lease, obstacles};
use super::linked::{self, Linked};
use super::loaded::Object;
use super::needs::Needs;
use super::other_threads::Before;
use super::rewrite::Rewrite;
use super::source::Source;
use super::{dependencies, dl, imports, locals, paths, retained, signals, variables};
use crate::elf::Elf;
use crate::error::ErrorKind;
use crate::hazard::Hazard;
use crate::image::{self, Image};
use crate::options::LoadOptions;
use crate::status::{Holder, LeftBehind};

/// What is recorded of one library.
#[derive(Default)]
pub(crate) struct Tracking {
    /// The name under which the dynamic loader knows the library.
    pub(super) name: CString,
    /// The absolute path of the file that it was copied from.
    pub(super) original: CString,
    /// A signal whose handler was the library's, until another library replaced it.
    pub(super) lost_signal: OnceLock<c_int>,
    /// Set if other code keeps a pointer into the library for good. It says how that happened.
    pub(super) retained: OnceLock<String>,
    /// A function through which the library has made the C library start threads.
    pub(super) untracked_threads: OnceLock<&'static str>,
    /// Set if the library has given a thread a signal stack, which may be in the library's heap.
    pub(super) set_signal_stack: OnceLock<()>,
    /// Set if the library has opened a handle to itself. That handle keeps `dlclose` from
    /// destroying its statics.
    pub(super) opened_itself: OnceLock<()>,
    /// Whether the library can put a pointer to its own memory in the environment.
    pub(super) can_set_environment: bool,
}

impl Tracking {
    /// The addresses at which the library is mapped now, if it is.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        dl::extent(&self.name)
    }

    /// A hazard that the library's file did not show, but its calls have.
    pub(crate) fn hazard(&self) -> Option<Hazard> {
        self.untracked_threads.get().map(|&name| Hazard::UntrackedThreads(name.to_owned()))
    }
}

/// What must be kept while a library is mapped.
pub(crate) struct Resources {
    source: Source,
    lease: Option<Lease>,
    /// Why the library's leftovers cannot be freed, although `free_leftovers` is set.
    obstacle: Option<String>,
}

impl Resources {
    /// Frees the library's leftovers if `free_leftovers` is set, and returns what remains.
    ///
    /// # Safety
    /// The library of `image` must be unmapped.
    pub(crate) unsafe fn release(self, image: &Image) -> LeftBehind {
        let Some(lease) = &self.lease else { return LeftBehind::default() };
        let has_stack =
            image.options.free_leftovers && image.tracking.set_signal_stack.get().is_some();
        let stack = || has_stack.then(|| "it gave a thread a stack with sigaltstack".to_owned());
        // SAFETY: the caller's promise, and what whoever loaded the library vouched for.
        unsafe {
            let obstacle = self.obstacle.clone().or_else(stack);
            let obstacle = obstacle.or_else(|| lease.obstacle(image.tracking.can_set_environment));
            let left = lease.settle(obstacle.is_none());
            LeftBehind { why_not_freed: obstacle.or(left.why_not_freed), ..left }
        }
    }
}

/// A private copy that has been rewritten and sealed.
pub(crate) struct Prepared {
    resources: Resources,
    needs: Needs,
}

impl Prepared {
    /// Prepares a checked copy of the file at the absolute path `original`. If `named` is given, it
    /// is an empty file and its path. The copy is then written to that file, and loaded from it.
    pub(crate) fn new(
        mut copy: PrivateCopy,
        original: &Path,
        options: &LoadOptions,
        named: Option<(File, &Path)>,
    ) -> Result<(Self, Tracking), ErrorKind> {
        let (elf, origin) = (Elf::parse(copy.bytes())?, original.parent().unwrap_or(original));
        let needs = Needs::of(&elf, origin)?;
        let can_set_environment =
            elf.imports().any(|(name, _)| variables::can_set_environment(name));
        let obstacle = options.free_leftovers.then(|| obstacles::in_file(&elf, &needs)).flatten();
        let lease = Lease::new(options.free_leftovers && obstacle.is_none());
        let rewrite = Rewrite::plan(&elf, origin, |name| {
            lease
                .as_ref()
                .and_then(|it| it.replacement(name))
                .or_else(|| imports::replacement(name))
        })?;

        let finish = || {
            rewrite.apply(&mut copy)?;
            let mut sealed = copy.seal()?;
            let Some((mut file, path)) = named else { return Source::new(sealed, None) };
            sealed.rewind().and_then(|()| io::copy(&mut sealed, &mut file))?;
            file.set_permissions(Permissions::from_mode(0o400))?;
            Source::new(file, Some(path))
        };
        let source = finish().map_err(ErrorKind::Copy)?;
        let original =
            CString::new(original.to_owned().into_os_string().into_vec()).unwrap_or_default();
        let tracking = Tracking {
            name: source.name.clone(),
            original,
            can_set_environment,
            ..Tracking::default()
        };
        Ok((Self { resources: Resources { source, lease, obstacle }, needs }, tracking))
    }

    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, image: &Image) -> Result<(Module, Resources), ErrorKind> {
        let Self { resources, needs } = self;
        if !dl::honours_absolute_symbols() {
            return Err(ErrorKind::Link("glibc 2.28 or later is needed".into()));
        }
        if !locals::prepare() {
            return Err(ErrorKind::Link("the process has run out of pthread keys".into()));
        }
        imports::watch_for_exit();

        let _arriving = dependencies::check(&needs)?;
        let before = needs.names.iter().any(|name| !linked::is_c_runtime(name)).then(Before::now);
        // SAFETY: the caller's promise.
        unsafe { dependencies::preload(&needs) };

        let name = &resources.source.name;
        // SAFETY: the caller's promise.
        let open = || unsafe { dl::Handle::open(name) };
        // Some C libraries use libm without linking it, since their usual hosts do.
        let opened = open().or_else(|error| if dl::export_libm() { open() } else { Err(error) });
        if opened.is_ok() {
            dependencies::keep_mapped(&needs);
        }
        // This is needed even if the load failed, because the preloaded dependencies stay loaded.
        before.iter().for_each(|before| linked::watch(&needs.names, before));

        let handle =
            opened.map_err(|message| ErrorKind::Link(explain(&message, name, &image.path)))?;
        handle.layout().iter().for_each(dl::Layout::prefault);
        let extent = image.extent().filter(|_| !image.options.joins_own_threads);
        let registered = extent.map(|it| Linked::to(image, &needs.names).registered_pointers(&it));
        Ok((
            Module {
                handle,
                needs: needs.names,
                registered: registered.unwrap_or_default(),
                linked: OnceLock::new(),
            },
            resources,
        ))
    }
}

/// Rewords an error from `dlopen`. The copy's name would mean nothing to the reader.
fn explain(message: &str, name: &CStr, path: &Path) -> String {
    let name = name.to_string_lossy();
    let message = message.strip_prefix(&format!("{name}: ")).unwrap_or(message);
    let message = message.replace(&*name, &path.to_string_lossy());
    match message.contains("static TLS block") {
        true => format!("{message}: {}", Hazard::StaticThreadLocals),
        false => message,
    }
}

/// A loaded library.
pub(crate) struct Module {
    handle: dl::Handle,
    needs: Vec<CString>,
    /// The pointers into the library that its constructors gave to linked libraries. Its static
    /// destructors are likely to withdraw those pointers.
    registered: Vec<usize>,
    /// The linked libraries whose threads this library waits for. It is set after the `cleanup`
    /// hook has run.
    linked: OnceLock<Vec<usize>>,
}

impl Module {
    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.handle.symbol(name)
    }

    /// Returns whether the library, whose `cleanup` hook has run, can be closed now. After
    /// `Ok(false)`, `image` is woken when it is worth asking again. An error says why the library
    /// can never be closed.
    pub(crate) fn is_ready_to_close(
        &self,
        image: &Arc<Image>,
        hazards: &[Hazard],
    ) -> Result<bool, String> {
        let stay_for = |reason: Option<String>| reason.map_or(Ok(()), Err);
        let (linked, extent) = (Linked::to(image, &self.needs), image.extent().unwrap_or(0..0));
        stay_for(hazards.contains(&Hazard::NoDelete).then(|| Hazard::NoDelete.to_string()))?;
        stay_for(linked.shared_std())?;
        if !image.options.joins_own_threads {
            stay_for(linked.untracked_threads())?;
            let keys = self.linked.get_or_init(|| linked.keys());
            if !linked::running_threads(keys, Some(image)).is_empty() {
                return Ok(false);
            }
            let may_destroy_statics = image.tracking.opened_itself.get().is_none();
            stay_for(
                linked.pointer_into(
                    &extent,
                    if may_destroy_statics { &self.registered } else { &[] },
                ),
            )?;
        }
        if hazards.contains(&Hazard::SignalHandlers) || !linked.is_empty() {
            stay_for(signals::reason_to_stay(image))?;
        }
        let can_set_environment =
            image.tracking.can_set_environment || linked.has_import(variables::can_set_environment);
        stay_for(retained::reason_to_stay(image, &extent, can_set_environment))?;
        Ok(true)
    }

    /// What [`is_ready_to_close`](Self::is_ready_to_close) is waiting for.
    pub(crate) fn holders(&self) -> Vec<Holder> {
        let running = self.linked.get().map(|keys| linked::running_threads(keys, None));
        running
            .into_iter()
            .flatten()
            .map(|(name, count)| Holder::LinkedThreads(name, count))
            .collect()
    }

    /// If linked libraries still have pointers that this library's constructors gave them, runs the
    /// static destructors now, so that they can withdraw those pointers. Inside `dlclose` it would
    /// be too late to keep the library mapped if a pointer remained. An error names a library that
    /// still has a pointer.
    ///
    /// # Safety
    /// As for [`close`](Self::close).
    unsafe fn withdraw_pointers(&self, image: &Image) -> Result<(), String> {
        if self.registered.is_empty() {
            return Ok(());
        }
        let (linked, extent) = (Linked::to(image, &self.needs), image.extent().unwrap_or(0..0));
        if linked.pointer_into(&extent, &[]).is_some()
            && let Some(object) = Object::find(&image.tracking.name)
        {
            // SAFETY: the caller's promise.
            unsafe { object.run_destructors() };
        }
        linked.pointer_into(&extent, &[]).map_or(Ok(()), Err)
    }

    /// Unmaps the library, or says why it stayed mapped for good.
    ///
    /// # Safety
    /// None of its code may be running or run later, `image` must be closed to holds and
    /// withdrawn, and this module must not be used again.
    pub(crate) unsafe fn close(&self, image: &Arc<Image>) -> Result<(), String> {
        CLOSING.set(image);
        // SAFETY: the caller's promise.
        let closed = unsafe { self.withdraw_pointers(image).map(|()| self.handle.close()) };
        CLOSING.set(ptr::null());
        closed?;

        // `dl::extent` is asked first because it opens no file. By now the name may refer to a
        // pipe, especially in a forked child, and opening that could block. The new handle is never
        // closed, so no other library can get this one's addresses.
        let name = &image.tracking.name;
        if dl::extent(name).is_some() && dl::Handle::existing(name).is_some() {
            return Err(
                "the dynamic loader kept it, as another library or a dlopen handle refers to it"
                    .into(),
            );
        }
        locals::delete_keys(image);
        paths::forget(image);
        Ok(())
    }
}

thread_local! {
    /// The library that this thread is closing. The library has already left the table of images,
    /// because its addresses may be given to another library before `dlclose` returns.
    static CLOSING: Cell<*const Arc<Image>> = const { Cell::new(ptr::null()) };
}

/// The library that this thread is closing.
pub(super) fn closing() -> Option<Arc<Image>> {
    // SAFETY: the pointer is set only within `Module::close`, to a borrow that outlives that call.
    unsafe { CLOSING.get().as_ref() }.cloned()
}

/// The library that contains `address`, which may be one that this thread is closing.
pub(super) fn find(address: usize) -> Option<Arc<Image>> {
    closing().filter(|image| image.contains(address)).or_else(|| image::find(address))
}
