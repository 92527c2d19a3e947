//! Borrows of any Rust type, for a host and a plugin that are built together.
//!
//! Only the address crosses. The type's description includes the compiler, the target and the
//! layout, so a plugin that differs in any of those is refused from its manifest. The types must
//! also have the same `TypeId`, but that cannot be read during compilation. So the vtable has a
//! function that returns the `TypeId`'s hash, and each view carries the hash too.

use std::any::TypeId;
use std::ffi::c_void;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::adapter::Transparent;
use super::mutable::pointer_in;
use super::{Failure, Lift, Scope, Type, Value, forms};
use crate::plugin::abi::table::Table;
use crate::plugin::abi::{Outcome, Reply, Slice, shape};
use crate::plugin::boundary::link;

/// What `#[objsys(unsafe(native))]` puts around a borrow. `Id` is the borrowed type, with every
/// lifetime `'static`.
#[repr(transparent)]
pub struct Native<B, Id, const UNLOAD: bool>(B, PhantomData<fn() -> Id>);

// SAFETY: it is `#[repr(transparent)]`.
unsafe impl<B, Id, const UNLOAD: bool> Transparent for Native<B, Id, UNLOAD> {
    type Plain = B;
}

// SAFETY: the wrapper exists only at the start of a call, on the caller's thread. An async call's
// future stores the borrow itself, so the future is `Send` only if the borrow is.
unsafe impl<B, Id, const UNLOAD: bool> Send for Native<B, Id, UNLOAD> {}
// SAFETY: as for `Send`.
unsafe impl<B, Id, const UNLOAD: bool> Sync for Native<B, Id, UNLOAD> {}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawNative {
    address: *mut c_void,
    identity: u64,
}

macro_rules! native {
    ($borrow:ty as $form:ident, $address:expr) => {
        // SAFETY: the attribute's user promised that types with one description and one `TypeId`
        // are the same on both sides.
        unsafe impl<'a, T, Id: 'static, const UNLOAD: bool> Value for Native<$borrow, Id, UNLOAD> {
            type Raw = RawNative;
            const TYPE: &'static Type = &Type::Of(
                &forms::$form,
                &[&Type::Native(shape::Native {
                    build: env!("OBJSYS_BUILD"),
                    size: size_of::<T>(),
                    align: align_of::<T>(),
                    needs_drop: std::mem::needs_drop::<T>(),
                    unload: UNLOAD,
                })],
            );

            #[inline(always)]
            fn __lend(&self, _: &Scope) -> Result<RawNative, Failure> {
                stay_mapped::<Id, UNLOAD>();
                Ok(RawNative { address: $address(&self.0).cast(), identity: identity::<Id>() })
            }

            #[inline(always)]
            unsafe fn __lift(raw: &RawNative, _: &Scope) -> Result<Self, Failure> {
                if raw.identity != identity::<Id>() {
                    return Err(another_type(std::any::type_name::<Id>()));
                }
                stay_mapped::<Id, UNLOAD>();
                // SAFETY: the caller's promise about the view. A reference is laid out as a pointer.
                Ok(Self(unsafe { (&raw const raw.address).cast::<$borrow>().read() }, PhantomData))
            }
        }

        // SAFETY: the borrow ends with the call.
        unsafe impl<'a, 'call: 'a, T, Id: 'static, const UNLOAD: bool> Lift<'call>
            for Native<$borrow, Id, UNLOAD>
        {
        }
    };
}

native!(&'a T as NATIVE_REF, |borrow: &&T| ptr::from_ref::<T>(*borrow).cast_mut());
native!(&'a mut T as NATIVE_MUT, pointer_in::<T>);

/// The name of the host's extension for native types.
pub const NAME: &str = "objsys.native";

/// The host's extension for native types.
#[repr(C)]
pub struct Natives {
    pub size: usize,
    /// Keeps the library that contains `address` mapped for good, for the type with this name.
    pub keep_mapped: unsafe extern "C" fn(address: *const c_void, name: Slice),
}

// SAFETY: it is `repr(C)`, and begins with its size. All of its fields are required.
unsafe impl Table for Natives {
    const REQUIRED: usize = 2 * size_of::<usize>();
}

/// Keeps this image mapped, since the other side may now get pointers to its code or its statics.
///
/// This has to be done at run time. A manifest does not list the interfaces that a plugin looks up,
/// nor those of the objects that the plugin passes to them.
#[inline(always)]
fn stay_mapped<Id, const UNLOAD: bool>() {
    static IS_KEPT: AtomicBool = AtomicBool::new(false);

    #[cold]
    fn keep(name: &str) {
        let address = (&raw const IS_KEPT).cast();
        // SAFETY: this is the name of that table, and the type's name is lent for the call.
        unsafe {
            match (link::extension::<Natives>(NAME), link::host()) {
                (Some(table), _) => (table.keep_mapped)(address, Slice::new(name.as_bytes())),
                // An older host has no way to record a reason, so take a hold and never release it.
                (None, Some(host)) => _ = (host.hold)(address),
                (None, None) => return,
            }
        }
        // Pairs with the load below, so that no thread continues before the host has been told.
        IS_KEPT.store(true, Release);
    }

    if !UNLOAD && link::host().is_some() && !IS_KEPT.load(Acquire) {
        keep(std::any::type_name::<Id>());
    }
}

/// The part of an error message that says why two builds may disagree on a type, and how to fix
/// that.
pub const BUILD_TOGETHER: &str = "it is another type, or its crate was built with another version, \
     profile, features or dependencies; build host and plugin with one cargo command";

#[cold]
fn another_type(name: &str) -> Failure {
    Failure::failed(format!("the caller's native type is not this `{name}`: {BUILD_TOGETHER}"))
}

/// The hash of a `TypeId`, which the optimizer makes a constant.
#[inline(always)]
fn identity<T: 'static>() -> u64 {
    struct Fold(u64);
    impl Hasher for Fold {
        #[inline(always)]
        fn write(&mut self, bytes: &[u8]) {
            self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
        }

        #[inline(always)]
        fn write_u64(&mut self, word: u64) {
            self.0 = self.0.rotate_left(1) ^ word;
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }
    let mut hasher = Fold(0);
    TypeId::of::<T>().hash(&mut hasher);
    hasher.0
}

/// The vtable's entry beside a method that has native parameters. `T` is a tuple of their types.
pub extern "C" fn identify<T: 'static>(_: *mut c_void, _: *mut Reply) -> Outcome {
    Outcome { fault: ptr::null_mut(), word: identity::<T>() }
}
