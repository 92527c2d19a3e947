//! Opening a plugin: checking its manifest, loading the library, and reading its table of classes.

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
/// Clones share one library. The library is unmapped once all the clones, and all the versions that
/// were made from it, are gone.
///
/// ```
#[doc = include_str!("example.rs.in")]
/// // SAFETY: the file is our own plugin.
/// let plugin = unsafe { Plugin::open(&v1_path)? };
/// assert_eq!(plugin.name(), "tally-v1");
/// assert_eq!(Vec::from_iter(plugin.classes()), ["Tally"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
    /// Whether this system can unmap a plugin's code. macOS and musl cannot. Swaps, destructors and
    /// hooks still work there, and [`Registry::status`](crate::Registry::status) lists the
    /// libraries that stay mapped.
    ///
    /// ```
    /// if !objsys::Plugin::CAN_UNMAP {
    ///     println!("each version that is opened keeps its memory until the process ends");
    /// }
    /// ```
    pub const CAN_UNMAP: bool = crate::host::loader::CAN_UNMAP;

    /// Opens the plugin at `path`. It does not search the system's library folders, and it loads
    /// the file's present contents even if an earlier build from the same path is still loaded.
    ///
    /// It loads a private copy, so you can rewrite or remove the file afterwards. A file that is
    /// incomplete, or is not a plugin, is refused before any of its code runs.
    ///
    /// # Safety
    ///
    /// The plugin's code runs in this process, with all of the process's rights. You must trust it
    /// to be free of undefined behaviour, as you would a library that you link.
    ///
    /// # Errors
    ///
    /// The file cannot be read, is not a complete plugin for this system and this ABI, or cannot be
    /// linked. [`OpenError::kind`] says which.
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let v2_path = plugin_builder::rust("tally-v2");
    /// let registry = Registry::new();
    /// // SAFETY: both files are our own plugins.
    /// let (v1, v2) = unsafe { (Plugin::open(&v1_path)?, Plugin::open(&v2_path)?) };
    ///
    /// let counter = registry.load::<dyn Counter>("hits", v1)?;
    /// assert_eq!(counter.add(1)?, 1);
    /// registry.swap("hits", v2)?;
    /// assert_eq!(counter.add(1)?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        // SAFETY: the caller's promise.
        unsafe { Self::open_with(path, &OpenOptions::new()) }
    }

    /// Like [`open`](Self::open), with options. See [`OpenOptions`] for an example.
    ///
    /// # Safety
    ///
    /// As for [`open`](Self::open). In addition, every promise that `options` makes about the
    /// plugin must be true.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open), or the file does not have the digest that `options` requires.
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
        // A plugin with native types may leave its allocations in a caller's value, which frees
        // them later. So such a plugin's leftovers are never freed.
        let shares_heap = manifest.classes.iter().any(|it| it.interfaces.has_native_types());
        let options = LoadOptions {
            thread_bound_locals: options.load.thread_bound_locals || manifest.thread_bound_locals,
            joins_own_threads: options.load.joins_own_threads || manifest.joins_own_threads,
            free_leftovers: (options.load.free_leftovers || manifest.free_leftovers)
                && !shares_heap,
            ..options.load.clone()
        };
        // SAFETY: the caller trusts the plugin, which includes that it follows the ABI.
        let classes = unsafe { attach(&snapshot.load(&options)?, &manifest) }
            .map_err(|cause| OpenError::new(path, OpenErrorKind::Attach(cause.into())))?;
        Ok(Self::new(path, manifest, classes))
    }

    /// Opens a plugin that is [linked](LinkedPlugin) into this program.
    ///
    /// Its objects are loaded and swapped like any others. Its code is never unmapped, so its
    /// `on_stop` and `on_unload` hooks never run.
    ///
    /// # Errors
    ///
    /// It fails if the plugin's manifest exceeds one of the limits that also apply to plugin files,
    /// such as the number of classes.
    ///
    /// # Examples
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
        // SAFETY: the caller of `LinkedPlugin`'s constructor promised that the table follows the
        // ABI.
        let classes = unsafe { blueprints(plugin.table, &manifest, None) }
            .map_err(|cause| OpenError::new(path, OpenErrorKind::Attach(cause.into())))?;
        Ok(Self::new(path, manifest, classes))
    }

    fn new(path: &Path, manifest: Manifest, classes: Arc<[Blueprint]>) -> Self {
        let Manifest { name, version, aborts_on_panic, .. } = manifest;
        Self(Arc::new(Loaded { path: path.into(), name, version, aborts_on_panic, classes }))
    }

    /// The path with which the plugin was opened, or `(linked)`.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The name in the plugin's manifest. By default it is the name of the plugin's package.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The version in the plugin's manifest. By default it is the version of the plugin's package.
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

    /// Pairs of a class's name and the name of an interface that the class has. For each class, its
    /// own interface comes first, followed by the interfaces which that one extends.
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

    /// The names of the classes that can be loaded as the interface `I`. Classes that would need an
    /// [adaptor](crate::Registry::adapt) are left out.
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

    /// Chooses one class by its name. You need this if several classes have the same interface.
    ///
    /// # Errors
    ///
    /// The plugin has [no such class](Error::NoSuchClass).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let (plugin, registry) = (unsafe { Plugin::open(&v1_path)? }, Registry::new());
    /// registry.load::<dyn Counter>("hits", plugin.class("Tally")?)?;
    /// assert!(plugin.class("Abacus").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
/// The library follows the ABI. This function can check only part of that.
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

/// Makes a blueprint from each class in a plugin's table and the same class in its manifest.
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
