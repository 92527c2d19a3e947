//! The plugin ABI: every type whose layout two separately built images rely on.
//!
//! `include/objsys.h` declares the same types for C, and `docs/abi.md` states the rules. No layout
//! here may ever change, except that a table may gain fields at its end. That is why each table
//! begins with its size. Read another image's table with [`table::read`], because it may be shorter
//! than the struct.

pub mod codec;
pub mod describe;
#[allow(dead_code, reason = "a host and a plugin each use one half")]
pub mod direct;
#[allow(dead_code, reason = "a plugin need not log")]
pub mod logging;
pub mod shape;
#[allow(dead_code, reason = "only a host gives the faults")]
pub mod store;
pub mod table;

use std::ffi::c_void;
use std::mem::MaybeUninit;

/// The ABI version that this crate writes into manifests.
pub const VERSION: u32 = 1;

/// Any function. Its real type is known from where it was found.
pub type Function = unsafe extern "C" fn();

/// # Safety
///
/// `address` is that of a function.
pub const unsafe fn function(address: *const ()) -> Function {
    // SAFETY: the caller's promise.
    unsafe { std::mem::transmute(address) }
}

/// Borrowed elements or bytes. The pointer may be null when the length is 0.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Slice {
    pub ptr: *const c_void,
    pub len: usize,
}

impl Slice {
    #[inline]
    pub const fn new<T>(items: &[T]) -> Self {
        Self { ptr: items.as_ptr().cast(), len: items.len() }
    }

    /// # Safety
    ///
    /// The slice has `len` valid `T`s, which stay unchanged for `'a`.
    #[inline]
    pub unsafe fn items<'a, T>(self) -> &'a [T] {
        if self.len == 0 {
            return &[];
        }
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(self.ptr.cast(), self.len) }
    }

    /// Copies text that may come from C, and so may not be UTF-8.
    ///
    /// # Safety
    ///
    /// The slice has `len` readable bytes.
    pub unsafe fn to_text(self) -> String {
        // SAFETY: the caller's promise.
        String::from_utf8_lossy(unsafe { self.items() }).into_owned()
    }
}

/// Elements that the receiver may change.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct SliceMut {
    pub ptr: *mut c_void,
    pub len: usize,
    /// Set when `ptr` is only a copy. The receiver then hands `len` new elements to this function.
    pub write_back: Option<unsafe extern "C" fn(origin: *mut c_void, items: Slice) -> Outcome>,
    pub origin: *mut c_void,
}

/// A borrowed closure, called like a method.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Callback {
    pub this: *mut c_void,
    pub function: Function,
}

/// Why a function gave no value. The receiver copies it and calls `free` at once.
#[repr(C)]
pub struct Fault {
    pub kind: u32,
    pub message: Slice,
    pub free: Option<unsafe extern "C" fn(*mut Fault)>,
}

impl Fault {
    pub const FAILED: u32 = 1;
    pub const PANICKED: u32 = 2;
    /// The call did nothing, and asks to be made again in whichever version is current.
    pub const RESTART: u32 = 3;
    /// An async call is not ready, and will wake its waker.
    pub const PENDING: u32 = 4;
    pub const UNLOADED: u32 = 5;
    pub const REFUSED: u32 = 6;
}

/// What every function returns, in two registers.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Outcome {
    /// Null on success.
    pub fault: *mut Fault,
    /// The result's bytes, if it is a scalar that fits. Any other result goes to a [`Reply`].
    pub word: u64,
}

/// Receives a callee's result. The caller copies the result, so neither side frees the other's
/// memory.
#[repr(C)]
pub struct Reply {
    /// `utf8` is true if the sender guarantees that its strings are UTF-8. Otherwise the receiver
    /// checks them.
    pub deliver: unsafe extern "C" fn(reply: *mut Reply, value: *const c_void, utf8: bool),
}

/// One entry of a [`Vtable`]: `fn(this, arguments.., reply) -> Outcome`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Method {
    /// The hash of the method's name and whole signature.
    pub key: u64,
    pub function: Function,
}

/// The methods of one implementation of an interface, in any order.
#[repr(C)]
pub struct Vtable {
    pub size: usize,
    /// Elements of type [`Method`].
    pub methods: Slice,
    pub destroy: unsafe extern "C" fn(this: *mut c_void) -> Outcome,
}

/// An instance and its methods.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Object {
    pub this: *mut c_void,
    pub vtable: *const Vtable,
}

impl Object {
    /// # Safety
    ///
    /// The vtable's image is mapped.
    #[inline]
    pub unsafe fn find(&self, key: u64) -> Option<Function> {
        // SAFETY: the caller's promise.
        unsafe { (*self.vtable).find(key) }
    }
}

impl Vtable {
    /// # Safety
    ///
    /// `methods` is as its field says.
    #[inline]
    pub unsafe fn find(&self, key: u64) -> Option<Function> {
        // SAFETY: the caller's promise.
        let methods = unsafe { self.methods.items::<Method>() };
        methods.iter().find(|method| method.key == key).map(|method| method.function)
    }
}

/// The start of a running async method's state. The method returns this struct's address in its
/// word.
#[repr(C)]
pub struct Task {
    /// `waker` is borrowed, and has one method with the key [`WAKE`].
    pub poll: unsafe extern "C" fn(*mut Task, waker: *const Handle, *mut Reply) -> Outcome,
    pub destroy: unsafe extern "C" fn(*mut Task) -> Outcome,
}

/// What a caller may pass to an async method as its `reply`, to have it polled at once.
///
/// A call that is ready at its first poll then needs no allocation. A method that does not know
/// this struct ignores it, and returns a task as usual.
#[repr(C)]
pub struct FirstPoll {
    pub reply: *mut Reply,
    pub waker: *const LentWaker,
    /// Space in which the method may keep its task. It lasts as long as the task.
    pub space: *mut TaskSpace,
    /// The method sets this if it has polled its future. The method's outcome is then the poll's
    /// outcome.
    pub polled: bool,
    /// The method sets this if the poll left the call pending.
    pub task: *mut Task,
}

impl FirstPoll {
    /// Disguises this struct as a `Reply`. The address has its lowest bit set, which no real
    /// `Reply`'s address has.
    #[inline]
    pub fn as_reply(&mut self) -> *mut Reply {
        std::ptr::from_mut(self).map_addr(|address| address | 1).cast()
    }

    /// Null unless `reply` came from [`as_reply`](Self::as_reply).
    #[inline]
    pub fn from_reply(reply: *mut Reply) -> *mut Self {
        reply.map_addr(|address| if address & 1 == 1 { address - 1 } else { 0 }).cast()
    }
}

/// The start of a waker that is valid only during one poll. Any thread may use it during that time.
#[repr(C)]
pub struct LentWaker {
    pub wake: unsafe extern "C" fn(*const LentWaker),
    /// Returns one reference to a waker that may be kept, or null if there can be none.
    pub keep: unsafe extern "C" fn(*const LentWaker) -> *const Handle,
}

/// Space inside the caller's future, in which the method can keep its own future.
#[repr(C, align(16))]
pub struct TaskSpace(MaybeUninit<[u8; 256]>);

impl TaskSpace {
    pub const EMPTY: Self = Self(MaybeUninit::uninit());
}

/// The key of a waker's method, `fn(this, reply)`.
pub const WAKE: u64 = 1;
/// The key of a directory's method, `fn(this, name, interface description, reply) -> handle`.
pub const LOOKUP: u64 = 2;

/// How a call is protected.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Short = 0,
    Blocking = 1,
    Async = 2,
}

/// The caller's half of a call through a [`Handle`].
#[repr(C)]
pub struct Request {
    pub method: Slice,
    pub kind: Kind,
    /// Makes the call, while `object` is protected. Returns 0 on success, and otherwise the kind of
    /// the fault.
    pub body: unsafe extern "C" fn(context: *mut c_void, object: *const Object) -> u32,
    pub context: *mut c_void,
}

/// The head of a reference-counted object in the host.
#[repr(C)]
pub struct Handle {
    pub ops: &'static HandleOps,
}

/// What can be done with a [`Handle`].
///
/// `call` and `poll` succeed if the request's body ran, even if the body itself returned a fault.
#[repr(C)]
pub struct HandleOps {
    pub size: usize,
    pub retain: unsafe extern "C" fn(*const Handle),
    pub release: unsafe extern "C" fn(*const Handle),
    pub name: unsafe extern "C" fn(*const Handle) -> Slice,
    pub call: unsafe extern "C" fn(*const Handle, *const Request) -> Outcome,
    /// Begins an async call. The handle and the method's name must outlive it.
    pub start: unsafe extern "C" fn(*const Handle, method: Slice) -> *mut c_void,
    pub poll: unsafe extern "C" fn(*mut c_void, *const Request, waker: *const Handle) -> Outcome,
    /// Ends an async call, once its task is destroyed.
    pub finish: unsafe extern "C" fn(*mut c_void),
}

/// What a constructor is given. All of it is borrowed.
#[repr(C)]
pub struct Creation {
    pub size: usize,
    pub name: Slice,
    /// Empty if the host gave no configuration. It is plain MessagePack, unless the class asks for
    /// another format with [`codec::config`].
    pub config: Slice,
    /// Has one method, with the key [`LOOKUP`].
    pub directory: *const Handle,
    /// The object, for opening its stores. Null if the host has no stores.
    pub owner: store::Owner,
}

/// The state functions of a class. States are plain MessagePack here; see [`codec`] for more.
pub type Save = unsafe extern "C" fn(this: *mut c_void, reply: *mut Reply) -> Outcome;
pub type Restore = unsafe extern "C" fn(this: *mut c_void, version: u32, state: Slice) -> Outcome;
/// Tells an instance of a notice. Unknown notices are ignored.
pub type Notify = unsafe extern "C" fn(this: *mut c_void, notice: u32) -> Outcome;

/// The values that [`Notify`] takes.
pub mod notice {
    pub const SWAP_WAITING: u32 = 1;
    pub const SWAP_WITHDRAWN: u32 = 2;
    pub const RETIRING: u32 = 3;
    pub const BEFORE_SAVE: u32 = 4;
}

/// One class of a plugin.
#[repr(C)]
pub struct Class {
    pub size: usize,
    pub vtable: *const Vtable,
    /// Returns the instance's address in its word.
    pub create: unsafe extern "C" fn(*const Creation) -> Outcome,
    pub save: Option<Save>,
    pub restore: Option<Restore>,
    pub notify: Option<Notify>,
}

/// What a plugin's entry point returns.
#[repr(C)]
pub struct Plugin {
    pub size: usize,
    /// Pointers to [`Class`]es, in the manifest's order.
    pub classes: Slice,
    pub stop: Option<unsafe extern "C" fn() -> Outcome>,
    pub cleanup: Option<unsafe extern "C" fn() -> Outcome>,
}

/// What a plugin's entry point is given. It outlives the plugin.
#[repr(C)]
pub struct Host {
    pub size: usize,
    /// Takes over an object, and keeps its vtable's library mapped until it is destroyed.
    pub share: unsafe extern "C" fn(Object) -> *const Handle,
    /// Holds the library that contains the address. Null if there is none.
    pub hold: unsafe extern "C" fn(address: *const c_void) -> *mut c_void,
    pub release: unsafe extern "C" fn(hold: *mut c_void),
    pub release_at_thread_exit: unsafe extern "C" fn(hold: *mut c_void),
    /// Finds an optional table by name. Null if the host has none.
    pub extension: unsafe extern "C" fn(name: Slice) -> *const c_void,
}

/// The type of the symbol `objsys_attach`.
#[allow(dead_code, reason = "only a host calls it")]
pub type Attach = unsafe extern "C" fn(*const Host) -> *const Plugin;

// SAFETY: a plugin's tables are immutable, and point only to other immutable statics.
unsafe impl Sync for Plugin {}
// SAFETY: a callback is only ever called through a closure type that has exactly the `Send` and
// `Sync` bounds of the interface's signature, which the lender's closure had to meet.
unsafe impl Send for Callback {}
// SAFETY: as for `Send`.
unsafe impl Sync for Callback {}
