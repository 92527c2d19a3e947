//! Load native plugins, call them through typed handles, and swap or unload them while calls are
//! in flight.
//!
//! Host and plugin share an [interface](macro@interface). The plugin implements it and
//! [exports](export!) the class. The host opens the [`Plugin`], loads an object into a
//! [`Registry`], and calls it through a [`Handle`].
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use objsys::{CallError, Plugin, Registry};
//!
//! #[objsys::interface]
//! pub trait Counter {
//!     fn add(&self, n: u64) -> u64;
//! }
//!
//! let registry = Registry::new();
//! let counter = registry.load::<dyn Counter>("hits", unsafe { Plugin::open("libtally_v1.so")? })?;
//! assert_eq!(counter.add(1)?, 1);
//!
//! registry.swap("hits", unsafe { Plugin::open("libtally_v2.so")? })?;
//! assert_eq!(counter.add(1)?, 2);
//!
//! registry.unload("hits")?.wait(Duration::from_secs(5))?;
//! assert!(matches!(counter.add(1), Err(CallError::Unloaded { .. })));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Plugins are trusted code that runs in the host's process. This is no sandbox.
//!
//! # Features
//!
//! | Feature | Default | What it adds |
//! | --- | --- | --- |
//! | `host` | yes | The registry and the loader. A plugin can leave it out. |
//! | `logging` | yes | In a plugin, sends its `tracing` and `log` events to the host. |
//! | `futures` | no | Boxed streams in signatures. |
//! | `stress` | yes | The `stress` module, which races calls against swaps and unloads. |
//! | `watch` | yes | The `watch` module, which swaps plugins as their files change. |
//! | `anyhow`, `bytes`, `http`, `serde_json`, `uuid` | no | Makes the main types of that crate [`Value`](trait@Value)s. |

// Each module that needs `unsafe` says so where it is declared.
#![deny(unsafe_code)]
// On docs.rs, each item shows the features that it needs.
#![cfg_attr(docsrs, feature(doc_cfg))]

// The derive names this crate so, and this crate uses the derive.
extern crate self as objsys;

mod plugin;
pub use plugin::exports::*;
#[doc(hidden)]
pub use plugin::macro_support as __private;

#[cfg(feature = "host")]
mod host;
#[cfg(feature = "host")]
mod tools;
#[cfg(feature = "host")]
pub use {host::exports::*, tools::exports::*};

#[cfg_attr(feature = "host", path = "host/shortcut.rs")]
#[allow(unsafe_code, reason = "the stand-ins have the signatures of the host's functions")]
mod shortcut;

/// Makes a trait an interface, which a plugin can implement and a [`Handle`] can call.
///
/// A method takes `&self` or `&mut self`. If any takes `&mut self`, objsys gives each instance a
/// reader-writer lock. The trait gains the bounds `Send + Sync`, and may extend other interfaces.
///
/// Arguments and results are [`Value`](trait@Value)s, or boxed closures, iterators, futures, streams
/// and interfaces. An argument may also be a borrowed callback or interface, such as
/// `&mut dyn FnMut(..)`. For a result that is a `&str` or a `&[T]`, the caller gets an owned copy.
///
/// | Method | Protected by | For |
/// | --- | --- | --- |
/// | `fn` | a generation | Short calls. They cost almost nothing, but one that sleeps delays every retirement, and every swap with state, in its registry. |
/// | `#[blocking] fn` | a hold | Calls that may sleep. One keeps its own version alive, and delays nothing else. |
/// | `async fn` | a hold | Futures, which are `Send` and work on any executor. Dropping one cancels its call. |
///
/// Between builds, methods may be reordered, and methods with a default body may be added. Any
/// other difference is refused at load.
///
/// ```
/// #[objsys::interface]
/// pub trait Store {
///     fn get(&self, key: &str) -> Option<Vec<u8>>;
///     fn for_each(&self, visit: &mut dyn FnMut(&str, &[u8]));
///     #[blocking]
///     fn flush(&self) -> Result<(), String>;
///     async fn changed(&self, key: &str) -> Vec<u8>;
///     fn contains(&self, key: &str) -> bool {
///         self.get(key).is_some()
///     }
/// }
/// ```
///
/// A parameter may have `#[objsys(serde)]` or `#[objsys(as = R)]`, as a [field](macro@Value) may, and
/// a method may have either inside `#[objsys(returns(..))]`. A borrowed parameter with
/// `#[objsys(unsafe(native))]` crosses by its address. That is sound only if both sides have the
/// same source for the type and share one heap; the manual's page on types has the whole contract.
///
/// Most interfaces get a [proxy](Handle::proxy) by themselves. One that has an `async fn` asks for it
/// with `#[objsys::interface(proxy)]`. If a blanket impl conflicts with the proxy's impl of the trait,
/// `#[objsys::interface(no_proxy)]` leaves the proxy out.
///
/// Beside the trait it declares `StoreMethods`, where a handle's methods are documented.
pub use objsys_macros::interface;

/// Makes a `cdylib` a plugin. Write it once, with every class that the plugin has.
///
/// A class is `Type: Interface`, followed by any of `+ `[`Transfer`], `+ `[`Construct`] and
/// `+ `[`Lifecycle`]. Without `Construct`, instances come from [`Default`].
///
/// If the type implements one of those three and it is not listed, the compiler warns. To leave it
/// out on purpose, write `#[allow(deprecated)]` before the class.
///
/// | Setting | Meaning |
/// | --- | --- |
/// | `name`, `version` | For the manifest. By default, the package's. |
/// | `linked` | `true`, or a `cfg(..)`, to export no symbols and declare a [`PLUGIN`](linked::LinkedPlugin) for a host that links the crate. |
/// | `on_stop` | A `fn()` that runs once the library has no more users. It tells the plugin's threads to end. |
/// | `on_unload` | A `fn()` that runs once they have. Statics are not dropped, so it frees what they own. |
/// | `free_leftovers` | `true` to have the heap, descriptors and mappings that the plugin still has freed once it is unmapped, statics and all. The plugin must give none of them to other code to own, other than as values. |
/// | `thread_bound_locals` | `true` if thread-locals must be destroyed on their own threads. The code then stays mapped until those end. |
/// | `joins_own_threads` | `true` to vouch that threads which objsys cannot track, such as C++'s, end before the unload. |
///
/// ```
/// # #[objsys::interface]
/// # pub trait Greeter { fn greet(&self) -> String; }
/// #[derive(Default)]
/// struct English;
///
/// impl Greeter for English {
///     fn greet(&self) -> String {
///         "hello".into()
///     }
/// }
///
/// objsys::export!(English: Greeter, on_unload = || println!("goodbye"));
/// ```
pub use objsys_macros::export;

/// Lets a struct or an enum whose fields are [`Value`](trait@Value)s be one too.
///
/// Its name, and the names, order and types of its fields and variants, become part of every
/// signature that uses it. It may be generic or recursive, but not both.
///
/// ```
/// #[derive(objsys::Value)]
/// pub struct Request<'a> {
///     pub path: &'a str,
///     pub headers: Vec<(String, String)>,
/// }
/// ```
///
/// | In `#[objsys(..)]` | On | Meaning |
/// | --- | --- | --- |
/// | `serde` | the type, or a field | It crosses serialized. |
/// | `as = R` | the type, or a field | It crosses as the value `R`, by `R: From<&T>` and `T: TryFrom<R>`. |
/// | `extensible` | the type | Later releases may add members. It must be there from the first. |
/// | `added` | a field or a variant | It came later, and the other side may lack it. |
/// | `default = value` | an added field | Its value if the sender lacks it, in place of [`Default`]'s. |
/// | `other` | a variant with no fields | It stands for any variant that this build lacks. |
///
/// ```
/// #[derive(objsys::Value)]
/// #[objsys(extensible)]
/// pub struct Settings {
///     pub rate: u32,
///     #[objsys(added, default = 1.0)]
///     pub gain: f32,
/// }
/// ```
pub use objsys_macros::Value;
