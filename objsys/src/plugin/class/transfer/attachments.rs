//! The parts of a state that cannot be encoded as bytes: handles and open descriptors.
//!
//! serde gives a value no way to reach its serializer's own data. So while a state is encoded or
//! decoded, a thread-local points to a list of attachments, and the message contains only indices
//! into that list. This is sound even if safe code forges an index, which can only find another
//! entry of the same list, or none.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ptr;
use std::sync::Arc;

use serde::de::{Deserialize, Deserializer, Error as _};
use serde::ser::{Error as _, Serialize, Serializer};

use crate::plugin::abi::codec::State;
use crate::plugin::abi::{self, Slice};
use crate::plugin::boundary::interface::Interface;
use crate::plugin::boundary::scope::Scope;
use crate::plugin::boundary::shared::Reference;
use crate::plugin::boundary::value::Value;
use crate::plugin::handle::Handle;

thread_local! {
    static CURRENT: Cell<*const Attachments> = const { Cell::new(ptr::null()) };
}

/// The attachments of one encoding or decoding.
#[derive(Default)]
pub struct Attachments {
    pub(super) sent: RefCell<Sent>,
    pub(super) received: Option<Arc<Received>>,
}

/// Keeps the handles and descriptors of a saved state alive, so that the state itself can be
/// dropped.
#[derive(Default)]
pub struct Sent {
    handles: Vec<Reference>,
    descriptors: Vec<c_int>,
    owners: Vec<Arc<dyn Any>>,
}

impl Sent {
    /// `owner` keeps `descriptor` open. Returns its index.
    #[cfg(any(unix, windows))]
    pub(super) fn add_descriptor(&mut self, descriptor: c_int, owner: Arc<dyn Any>) -> usize {
        self.owners.push(owner);
        self.descriptors.push(descriptor);
        self.descriptors.len() - 1
    }

    pub fn lend<R>(&self, message: &[u8], receive: impl FnOnce(&State) -> R) -> R {
        let handles: Vec<_> = self.handles.iter().map(Reference::as_ptr).collect();
        receive(&State {
            size: size_of::<State>(),
            message: Slice::new(message),
            handles: Slice::new(&handles),
            descriptors: Slice::new(&self.descriptors),
        })
    }
}

/// The handles and descriptors that came with a state.
pub struct Received {
    handles: Vec<Reference>,
    /// These stay open for as long as this struct exists.
    pub(super) descriptors: Vec<c_int>,
}

impl Received {
    /// Returns `None` if nothing came.
    ///
    /// # Safety
    ///
    /// `state` is as the ABI describes it, and stays lent until the result is dropped.
    pub unsafe fn new(state: &State) -> Option<Arc<Self>> {
        // SAFETY: the caller's promise.
        (state.handles.len + state.descriptors.len > 0).then(|| unsafe {
            let handles = state.handles.items::<*const abi::Handle>().iter();
            let handles = handles.map(|&handle| Reference::retain(handle)).collect();
            Arc::new(Self { handles, descriptors: state.descriptors.items().to_vec() })
        })
    }
}

impl Attachments {
    /// Makes these the thread's attachments while `work` runs.
    pub fn during<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Reset(*const Attachments);
        impl Drop for Reset {
            fn drop(&mut self) {
                CURRENT.set(self.0);
            }
        }
        let _reset = Reset(CURRENT.replace(self));
        work()
    }

    fn with_current<R>(work: impl FnOnce(&Self) -> Option<R>) -> Option<R> {
        // SAFETY: the pointer is null, or was set by a call of `during` that is still on this
        // thread's stack, and that borrows the attachments.
        unsafe { CURRENT.get().as_ref() }.and_then(work)
    }
}

/// Adds an attachment, and writes its kind and the index that `add` returns.
pub fn write<S: Serializer>(
    serializer: S,
    kind: &str,
    add: impl FnOnce(&mut Sent) -> usize,
) -> Result<S::Ok, S::Error> {
    match Attachments::with_current(|current| Some(add(&mut current.sent.borrow_mut()))) {
        Some(index) => (kind, index).serialize(serializer),
        None => Err(S::Error::custom(format_args!(
            "a `{kind}` can be serialized only in a `Transfer::State`, and only if the host and \
             the next version are Rust built with objsys 0.1.1 or later"
        ))),
    }
}

/// Reads what [`write()`] wrote, and returns what `get` finds at that index.
pub fn read<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    kind: &str,
    get: impl FnOnce(&Received, usize) -> Option<T>,
) -> Result<T, D::Error> {
    let (found, index) = <(String, usize)>::deserialize(deserializer)?;
    if found != kind {
        return Err(D::Error::custom(format_args!("expected a `{kind}`, found a `{found}`")));
    }
    Attachments::with_current(|current| get(current.received.as_ref()?, index)).ok_or_else(|| {
        D::Error::custom(format_args!("a `{kind}` can be deserialized only from a saved state"))
    })
}

/// The interfaces whose handles implement `Serialize`. That is every interface, except those with a
/// method called `serialize`, which serde's method would hide.
#[diagnostic::on_unimplemented(
    message = "a handle to `{Self}` cannot be part of a state",
    note = "rename the interface's method `serialize`, which serde's method would hide"
)]
pub trait SerializableHandle: Interface {}

fn handle_kind<I: Interface + ?Sized>() -> String {
    format!("Handle<dyn {}>", I::INFO.name)
}

/// A handle can be part of a [`Transfer::State`](crate::Transfer::State), and the next version gets
/// a handle to the same object. Serializing it anywhere else is an error.
impl<I: SerializableHandle + ?Sized> Serialize for Handle<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let view = self.__lend(&Scope::default()).map_err(|it| S::Error::custom(it.explain()))?;
        write(serializer, &handle_kind::<I>(), |sent| {
            // SAFETY: a handle's view is the ABI handle, which `self` keeps alive.
            sent.handles.push(unsafe { Reference::retain(view) });
            sent.handles.len() - 1
        })
    }
}

impl<'de, I: Interface + ?Sized> Deserialize<'de> for Handle<I> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let get = |received: &Received, index: usize| received.handles.get(index).cloned();
        read(deserializer, &handle_kind::<I>(), get).map(Self::from_reference)
    }
}
