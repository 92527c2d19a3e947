//! Misuse that must not compile. Each case follows a similar one that does compile.
//!
//! A guard cannot outlive its domain:
//!
//! ```
//! let domain = generations::Domain::new();
//! let guard = domain.enter();
//! drop(guard);
//! drop(domain);
//! ```
//! ```compile_fail,E0505
//! let domain = generations::Domain::new();
//! let guard = domain.enter();
//! drop(domain);
//! drop(guard);
//! ```
//!
//! What is read cannot outlive the guard, its renewal, or the cell:
//!
//! ```
//! let domain = generations::Domain::new();
//! let (cell, mut guard) = (generations::Cell::new(&domain, 1), domain.enter());
//! let value = cell.read(&guard);
//! assert_eq!(*value, 1);
//! guard.renew();
//! drop((guard, cell));
//! ```
//! ```compile_fail,E0505
//! let domain = generations::Domain::new();
//! let (cell, guard) = (generations::Cell::new(&domain, 1), domain.enter());
//! let value = cell.read(&guard);
//! drop(guard);
//! assert_eq!(*value, 1);
//! ```
//! ```compile_fail,E0502
//! let domain = generations::Domain::new();
//! let (cell, mut guard) = (generations::Cell::new(&domain, 1), domain.enter());
//! let value = cell.read(&guard);
//! guard.renew();
//! assert_eq!(*value, 1);
//! ```
//! ```compile_fail,E0505
//! let domain = generations::Domain::new();
//! let (cell, guard) = (generations::Cell::new(&domain, 1), domain.enter());
//! let value = cell.read(&guard);
//! drop(cell);
//! assert_eq!(*value, 1);
//! ```
//!
//! Only a hold outlives the guard:
//!
//! ```
//! let list = generations::List::<u8>::new(&generations::Domain::new());
//! let found = list.find(&list.domain().enter(), |_| true).map(|entry| entry.hold());
//! assert!(found.is_none());
//! ```
//! ```compile_fail,E0716
//! let list = generations::List::<u8>::new(&generations::Domain::new());
//! let found = list.find(&list.domain().enter(), |_| true);
//! assert!(found.is_none());
//! ```
//!
//! A value that is dropped later cannot borrow:
//!
//! ```
//! let text = String::from("owned");
//! generations::Cell::new(&generations::Domain::new(), String::new()).replace(text);
//! ```
//! ```compile_fail,E0597
//! let text = String::from("borrowed");
//! generations::Cell::new(&generations::Domain::new(), "").replace(&text);
//! ```
//!
//! A structure is shared only if its values can be both shared and sent:
//!
//! ```
//! fn shared<T: Send + Sync>() {}
//! shared::<(generations::Cell<u8>, generations::List<u8>, generations::Table<u8>)>();
//! shared::<(generations::Guard<'_>, generations::list::Hold<u8>)>();
//! ```
//! ```compile_fail,E0277
//! fn shared<T: Sync>() {}
//! shared::<generations::Cell<std::cell::Cell<u8>>>();
//! ```
//! ```compile_fail,E0277
//! fn shared<T: Sync>() {}
//! shared::<generations::List<std::sync::MutexGuard<'static, u8>>>();
//! ```
//! ```compile_fail,E0277
//! fn shared<T: Sync>() {}
//! shared::<generations::Table<std::cell::Cell<u8>>>();
//! ```
//!
//! Nor can an iterator take such values to another thread:
//!
//! ```
//! fn sent(_: impl Send) {}
//! let table = generations::Table::<u8>::new(&generations::Domain::new());
//! sent(table.iter(&table.domain().enter()));
//! ```
//! ```compile_fail,E0277
//! fn sent(_: impl Send) {}
//! let table = generations::Table::<std::cell::Cell<u8>>::new(&generations::Domain::new());
//! sent(table.iter(&table.domain().enter()));
//! ```
//!
//! A structure cannot be made to accept values with a shorter lifetime:
//!
//! ```
//! fn same<'a>(list: &'a generations::List<&'static str>) -> &'a generations::List<&'static str> {
//!     list
//! }
//! ```
//! ```compile_fail
//! fn shorter<'a>(list: &'a generations::List<&'static str>) -> &'a generations::List<&'a str> {
//!     list
//! }
//! ```
