//! Load native plugins, call them through typed handles, and swap or unload them while calls are
//! in flight.
//!
//! The host and the plugin share an [interface](macro@interface), which is a trait. The plugin
//! implements the trait for one of its types, and [exports](export!) that type as a *class*. The
//! host opens the [`Plugin`], loads an *object* of the class into a [`Registry`], and calls the
//! object through a [`Handle`]. A *swap* gives the object a new version, and the same handles keep
//! working.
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
//! Plugins are trusted code that runs in the host's process. objsys is not a sandbox.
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
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]
// On docs.rs, each item shows the features that it needs.
#![cfg_attr(docsrs, feature(doc_cfg))]

// The code that `#[derive(Value)]` generates refers to `objsys`, and this crate uses that derive
// itself.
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
/// Arguments and results are [`Value`](trait@Value)s, or boxed closures, iterators, futures,
/// streams and interfaces. An argument may also be a borrowed callback or interface, such as
/// `&mut dyn FnMut(..)`. If a method returns a `&str` or a `&[T]`, the caller gets an owned copy.
///
/// | Method | Protected by | For |
/// | --- | --- | --- |
/// | `fn` | a generation | Short calls, which cost almost nothing. A short call must not sleep, since that delays every retirement and every swap with state in its registry. |
/// | `#[blocking] fn` | a hold | Calls that may sleep. Such a call keeps its own version alive, and does not affect other objects. |
/// | `async fn` | a hold | Futures, which are `Send` and work on any executor. Dropping the future cancels the call. |
///
/// From one build to the next, you may reorder the methods, and add methods that have a default
/// body. A plugin with any other difference is refused when it is loaded.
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
/// A parameter may have the attribute `#[objsys(serde)]` or `#[objsys(as = R)]`, with the same
/// meaning as on a [field](macro@Value). For a result, put either one inside
/// `#[objsys(returns(..))]` on the method.
///
/// A borrowed parameter with `#[objsys(unsafe(native))]` is passed by its address, with no
/// conversion. That is sound only if the host and the plugin have the same source for the type, and
/// share one heap. The manual's page on types has the whole contract.
///
/// Most interfaces get a [proxy](Handle::proxy) by themselves. One that has an `async fn` asks for it
/// with `#[objsys::interface(proxy)]`. If a blanket impl conflicts with the proxy's impl of the trait,
/// `#[objsys::interface(no_proxy)]` leaves the proxy out.
///
/// The macro also declares a type for the methods of a handle, and you can find their documentation
/// there. For the trait above, it is `StoreMethods`.
pub use objsys_macros::interface;

/// Makes a `cdylib` a plugin. Write it once, with every class that the plugin has.
///
/// A class is `Type: Interface`, followed by any of `+ `[`Transfer`], `+ `[`Construct`] and
/// `+ `[`Lifecycle`]. Without `Construct`, instances come from [`Default`].
///
/// If the type implements one of those three traits but does not list it, the compiler warns. To
/// leave a trait out on purpose, write `#[allow(deprecated)]` before the class.
///
/// | Setting | Meaning |
/// | --- | --- |
/// | `name`, `version` | The name and the version in the plugin's manifest. By default, they are the package's. |
/// | `linked` | If this is `true`, or a `cfg(..)` that is true, the macro exports no symbols. It declares a [`PLUGIN`](linked::LinkedPlugin) instead, for a host that links the crate. |
/// | `on_stop` | A `fn()` that runs once the library has no more users. Use it to tell the plugin's threads to end. |
/// | `on_unload` | A `fn()` that runs once those threads have ended. Statics are never dropped, so use it to free what they own. |
/// | `free_leftovers` | If `true`, objsys frees the heap, descriptors and mappings that the plugin still has when it is unmapped, including those that statics own. The plugin must not give other code ownership of any of those, except by passing values in calls. |
/// | `thread_bound_locals` | `true` if thread-locals must be destroyed on their own threads. The code then stays mapped until those threads end. |
/// | `joins_own_threads` | `true` to promise that any threads which objsys cannot track, such as a C++ `std::thread`, end before the unload. |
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

/// Implements [`Value`](trait@Value) for a struct or an enum whose fields are all `Value`s, so that
/// it can be an argument or a result.
///
/// The type's name, and the names, order and types of its fields and variants, become part of every
/// signature that uses the type. The type may be generic or recursive, but not both.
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
/// | `serde` | the type, or a field | The value is serialized with serde to cross between host and plugin. |
/// | `as = R` | the type, or a field | The value is converted to the `Value` type `R` to cross. That needs `R: From<&T>` and `T: TryFrom<R>`. |
/// | `extensible` | the type | Later releases may add fields or variants. The type must have this attribute from its first release. |
/// | `added` | a field or a variant | The member was added in a later release, so the other side may not have it. |
/// | `default = value` | an added field | The field's value if the sender does not have the field. Without this, [`Default`] gives the value. |
/// | `other` | a variant with no fields | This variant is received in place of any variant that this build does not have. |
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
