//! A plugin: its manifest is checked, then it is loaded and asked for its classes.

use std::borrow::Cow;
use std::ffi::c_void;
use std::fmt;
use std::mem::transmute;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::host_table::HOST;
use super::{OpenOptions, Source};
use crate::host::error::Error;
use crate::host::events::Origin;
use crate::host::loader::{Library, LoadOptions, OpenError, OpenErrorKind, Snapshot};
use crate::host::manifest::{self, Manifest, ReadError};
use crate::host::object::{Blueprint, Code, Functions};
use crate::plugin::abi::codec::ExtendedClass;
use crate::plugin::abi::{self, Attach, Outcome, table};
use crate::plugin::boundary::failure::accept;
use crate::plugin::boundary::interface::Interface;
use crate::plugin::linked::LinkedPlugin;

/// A loaded plugin, from which objects can be made.
///
/// Clones share one library. It is unmapped once they, and every version made from it, are gone.
#[derive(Clone)]
pub struct Plugin(Arc<Loaded>);

struct Loaded {
    path: PathBuf,
    name: String,
    version: String,
    aborts_on_panic: bool,
    classes: Arc<[Blueprint]>,
}

impl Plugin {
    /// Whether this system unmaps a plugin's code. macOS and musl do not. Swaps, destructors and
    /// hooks work there all the same, and [`Registry::status`](crate::Registry::status) lists the
    /// libraries that stay mapped.
    ///
    /// ```
    /// if !objsys::Plugin::CAN_UNMAP {
    ///     println!("each version that is opened keeps its memory until the process ends");
    /// }
    /// ```
    pub const CAN_UNMAP: bool = crate::host::loader::CAN_UNMAP;

    /// Opens exactly this file, as it is now, with no library search.
    ///
    /// It loads a private copy, so the file can then be rewritten or removed. A file that is
    /// unfinished or is no plugin is refused before any of its code runs.
    ///
    /// # Safety
    ///
    /// The plugin's code runs in this process, with all its rights. You trust it to be free of
    /// undefined behaviour, as you would a library that you link.
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        // SAFETY: the caller's promise.
        unsafe { Self::open_with(path, &OpenOptions::new()) }
    }

    /// [`open`](Self::open), with options.
    ///
    /// # Safety
    ///
    /// As for [`open`](Self::open), and what `options` vouch for is true.
    pub unsafe fn open_with(
        path: impl AsRef<Path>,
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let path = path.as_ref();
        // SAFETY: the caller's promises.
        unsafe { Self::load(path, options.snapshot(path)?, options) }
    }

    /// # Safety
    ///
    /// As for [`open_with`](Self::open_with).
    pub(crate) unsafe fn load(
        path: &Path,
        snapshot: Snapshot,
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let _span = tracing::debug_span!("open", path = %path.display()).entered();
        let manifest = read_manifest(path, &snapshot)?;
        // What such a plugin allocates may end up in its caller's value, which will free it.
        let shares_heap = manifest.classes.iter().any(|it| it.interfaces.has_native_types());
        let options = LoadOptions {
            thread_bound_locals: options.load.thread_bound_locals || manifest.thread_bound_locals,
            joins_own_threads: options.load.joins_own_threads || manifest.joins_own_threads,
            free_leftovers: (options.load.free_leftovers || manifest.free_leftovers)
                && !shares_heap,
            ..options.load.clone()
        };
        // SAFETY: the caller trusts the plugin, and so that it follows the ABI that it declares.
        let classes = unsafe { attach(&snapshot.load(&options)?, &manifest) }
            .map_err(|cause| OpenError::new(path, OpenErrorKind::Attach(cause.into())))?;
        Ok(Self::new(path, manifest, classes))
    }

    /// Opens a plugin that is [linked](LinkedPlugin) into this program.
    ///
    /// Its objects load and swap as any others do. Its code is never unmapped, so its `on_stop` and
    /// `on_unload` never run.
    ///
    /// # Errors
    ///
    /// If its manifest is over one of the limits that apply to a file's.
    ///
    /// ```
    /// # #[objsys::interface]
    /// # pub trait Greeter { fn greet(&self) -> String; }
    /// # #[derive(Default)]
    /// # struct English;
    /// # impl Greeter for English { fn greet(&self) -> String { "hello".into() } }
    /// objsys::export!(English: Greeter, linked = true);
    ///
    /// let registry = objsys::Registry::new();
    /// let greeter = registry.load::<dyn Greeter>("greeter", objsys::Plugin::linked(&PLUGIN)?)?;
    /// assert_eq!(greeter.greet()?, "hello");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn linked(plugin: &'static LinkedPlugin) -> Result<Self, OpenError> {
        let path = Path::new("(linked)");
        let manifest = parse_manifest(path, Some(plugin.manifest))?;
        // SAFETY: promised to `LinkedPlugin`'s constructor.
        let classes = unsafe { blueprints(plugin.table, &manifest, None) }
            .map_err(|cause| OpenError::new(path, OpenErrorKind::Attach(cause.into())))?;
        Ok(Self::new(path, manifest, classes))
    }

    fn new(path: &Path, manifest: Manifest, classes: Arc<[Blueprint]>) -> Self {
        let Manifest { name, version, aborts_on_panic, .. } = manifest;
        Self(Arc::new(Loaded { path: path.into(), name, version, aborts_on_panic, classes }))
    }

    /// The path that it was opened by, or `(linked)`.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The name in its manifest: by default, its package's.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The version in its manifest: by default, its package's.
    pub fn version(&self) -> &str {
        &self.0.version
    }

    /// Whether it was built with `panic = "abort"`, so that a panic in it ends the process.
    pub fn aborts_on_panic(&self) -> bool {
        self.0.aborts_on_panic
    }

    /// The names of its classes.
    pub fn classes(&self) -> impl Iterator<Item = &str> {
        self.0.classes.iter().map(|class| class.code().origin.class.as_str())
    }

    /// Each class's name together with each of its interfaces: its own, and then those that this
    /// extends.
    ///
    /// ```
    /// # #[objsys::interface]
    /// # pub trait Greeter { fn greet(&self) -> String; }
    /// # #[derive(Default)]
    /// # struct English;
    /// # impl Greeter for English { fn greet(&self) -> String { "hello".into() } }
    /// # objsys::export!(English: Greeter, linked = true);
    /// # let plugin = objsys::Plugin::linked(&PLUGIN)?;
    /// assert_eq!(Vec::from_iter(plugin.interfaces()), [("English", "Greeter")]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn interfaces(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.classes.iter().map(Blueprint::code).flat_map(|code| {
            code.interfaces.root().names().map(|name| (code.origin.class.as_str(), name))
        })
    }

    /// The names of the classes that have the interface `I`, with the same methods. It does not count
    /// those that need an [adaptor](crate::Registry::adapt).
    ///
    /// ```
    /// # #[objsys::interface]
    /// # pub trait Greeter { fn greet(&self) -> String; }
    /// # #[derive(Default)]
    /// # struct English;
    /// # impl Greeter for English { fn greet(&self) -> String { "hello".into() } }
    /// # objsys::export!(English: Greeter, linked = true);
    /// # let (plugin, registry) = (objsys::Plugin::linked(&PLUGIN)?, objsys::Registry::new());
    /// for name in plugin.classes_with::<dyn Greeter>() {
    ///     registry.load::<dyn Greeter>(name, plugin.class(name)?)?;
    /// }
    /// # registry.get::<dyn Greeter>("English")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn classes_with<I: Interface + ?Sized>(&self) -> impl Iterator<Item = &str> {
        let codes = self.0.classes.iter().map(Blueprint::code);
        codes.filter(|code| code.fits(I::INFO)).map(|code| code.origin.class.as_str())
    }

    /// One class, for when several have the same interface.
    pub fn class(&self, name: &str) -> Result<Source, Error> {
        let index = self.classes().position(|class| class == name).ok_or_else(|| {
            let classes = self.classes().map(str::to_owned).collect();
            Error::NoSuchClass {
                plugin: self.path().display().to_string(),
                class: name.into(),
                classes,
            }
        })?;
        Ok(Source::single(self.0.classes[index].clone()))
    }
}

pub(crate) fn read_manifest(path: &Path, snapshot: &Snapshot) -> Result<Manifest, OpenError> {
    parse_manifest(path, manifest::SECTIONS.iter().find_map(|name| snapshot.section(name)))
}

fn parse_manifest(path: &Path, section: Option<&[u8]>) -> Result<Manifest, OpenError> {
    let manifest = section.ok_or(OpenErrorKind::NoManifest).and_then(|section| {
        Manifest::read(section).map_err(|error| match error {
            ReadError::Malformed(cause) => OpenErrorKind::BadManifest(cause),
            ReadError::UnsupportedAbi(found) => {
                OpenErrorKind::UnsupportedAbi { found, supported: abi::VERSION }
            }
        })
    });
    manifest.map_err(|kind| OpenError::new(path, kind))
}

/// Calls the entry point, and returns the classes.
///
/// # Safety
///
/// The library follows the ABI, as far as that cannot be checked here.
unsafe fn attach(library: &Library, manifest: &Manifest) -> Result<Arc<[Blueprint]>, &'static str> {
    let entry = library.symbol(c"objsys_attach").ok_or("it does not export `objsys_attach`")?;
    // SAFETY: the caller's promise.
    unsafe {
        let plugin = transmute::<*mut c_void, Attach>(entry.as_ptr())(&HOST);
        let plugin = table::read(plugin).ok_or("`objsys_attach` returned no table")?;
        let cleanup = plugin.cleanup.is_some().then(|| hook(plugin.cleanup, "on_unload"));
        library.set_hooks(hook(plugin.stop, "on_stop"), cleanup);
        blueprints(&plugin, manifest, Some(library))
    }
}

/// Pairs each class of a plugin's table with the manifest's.
///
/// # Safety
///
/// The table follows the ABI. It is in `library`, or else in the host's own image.
unsafe fn blueprints(
    plugin: &abi::Plugin,
    manifest: &Manifest,
    library: Option<&Library>,
) -> Result<Arc<[Blueprint]>, &'static str> {
    // SAFETY: the caller's promise. `library` keeps the tables mapped, and each blueprint has a
    // clone of it.
    unsafe {
        let tables = plugin.classes.items::<*const ExtendedClass>();
        if tables.len() != manifest.classes.len() {
            return Err("its manifest and its table have different numbers of classes");
        }
        let classes = tables.iter().zip(&manifest.classes).map(|(&table, class)| {
            let ExtendedClass { class: table, codec } =
                table::read(table).ok_or("a class's table is missing or too small")?;
            let vtable = table.vtable;
            table::read(vtable).ok_or("a class's vtable is missing or too small")?;
            let transfer = table.save.zip(table.restore);
            if transfer.is_some() != class.state.is_some() {
                return Err(
                    "a class needs `save` and `restore` exactly if its manifest has a state",
                );
            }
            let origin = Origin {
                class: class.name.clone(),
                plugin: Some((manifest.name.clone(), manifest.version.clone())),
                path: library.map(|library| library.path().to_owned()),
            };
            let (interfaces, state) = (Cow::Owned(class.interfaces.clone()), class.state.clone());
            let functions = Functions { vtable, transfer, notify: table.notify, codec };
            let code = Code::new(origin, interfaces, state, functions, library.cloned());
            let create = table.create;
            Ok(Blueprint::new(code.into(), Arc::new(move |creation| create(creation))))
        });
        classes.collect()
    }
}

/// # Safety
///
/// The result runs only while `function` is mapped.
unsafe fn hook(
    function: Option<unsafe extern "C" fn() -> Outcome>,
    name: &'static str,
) -> Box<dyn FnOnce() + Send> {
    Box::new(move || {
        // SAFETY: the caller's promise.
        if let Some(Err(failure)) = function.map(|function| unsafe { accept(function()) }) {
            tracing::warn!(hook = name, error = failure.explain(), "a plugin's hook failed");
        }
    })
}

impl From<&Plugin> for Source {
    fn from(plugin: &Plugin) -> Self {
        Self(Ok(plugin.0.classes.clone()))
    }
}

impl From<Plugin> for Source {
    fn from(plugin: Plugin) -> Self {
        Self::from(&plugin)
    }
}

impl fmt::Debug for Plugin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Loaded { path, name, version, .. } = &*self.0;
        let mut plugin = f.debug_struct("Plugin");
        plugin
            .field("path", path)
            .field("name", name)
            .field("version", version)
            .finish_non_exhaustive()
    }
}
