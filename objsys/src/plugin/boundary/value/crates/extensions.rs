//! The extensions of an HTTP request or response.
//!
//! They may be of any Rust type, so only the image that inserted them can read them. Each image's
//! extensions therefore cross inside an object with no methods. Other images pass that object on, and
//! the image that made it unpacks it when the request comes back.

use std::ptr;

use http::Extensions;

use crate::plugin::abi::{Handle, Kind, Vtable};
use crate::plugin::boundary::call::vtable;
use crate::plugin::boundary::shared::Reference;
use crate::plugin::boundary::value::{Failure, Lift, Scope, Type, Value, forms};

/// An object that contains the extensions of one image.
#[derive(Clone)]
pub struct Owner(Reference);

/// The extension in which a request keeps the extensions of other images.
#[derive(Clone)]
struct Foreign(Vec<Owner>);

struct SharedVtable(Vtable);

// SAFETY: a vtable is immutable.
unsafe impl Sync for SharedVtable {}

/// Its address tells this image's owners from all others.
static VTABLE: SharedVtable = SharedVtable(vtable::<Extensions>(&[]));

/// The list that crosses for `extensions`.
pub fn pack(extensions: &Extensions) -> Vec<Owner> {
    if extensions.is_empty() {
        return Vec::new();
    }
    let mut own = extensions.clone();
    let mut owners = own.remove::<Foreign>().map_or_else(Vec::new, |foreign| foreign.0);
    if !own.is_empty() {
        // SAFETY: the vtable is for a `Box<Extensions>`.
        owners.push(Owner(unsafe { Reference::share(own, &VTABLE.0) }));
    }
    owners
}

/// The reverse of [`pack`].
pub fn unpack(owners: Vec<Owner>) -> Result<Extensions, Failure> {
    let (mut extensions, mut foreign) = (Extensions::new(), Vec::new());
    for owner in owners {
        match owner.if_ours()? {
            Some(own) => extensions.extend(own.clone()),
            None => foreign.push(owner),
        }
    }
    if !foreign.is_empty() {
        extensions.insert(Foreign(foreign));
    }
    Ok(extensions)
}

impl Owner {
    fn if_ours(&self) -> Result<Option<&Extensions>, Failure> {
        let object = self.0.call("", Kind::Short, |object| Ok(*object))?;
        // SAFETY: only `pack` makes an object with this vtable. Such an object is never changed or
        // swapped, and `self` keeps it alive.
        Ok(ptr::eq(object.vtable, &VTABLE.0).then(|| unsafe { &*object.this.cast::<Extensions>() }))
    }
}

// SAFETY: the view is a handle, which `self` keeps alive.
unsafe impl Value for Owner {
    type Raw = *const Handle;
    const TYPE: &'static Type = &Type::Of(&forms::OWNER, &[]);

    fn __lend(&self, _: &Scope) -> Result<*const Handle, Failure> {
        Ok(self.0.as_ptr())
    }

    unsafe fn __lift(raw: &*const Handle, _: &Scope) -> Result<Self, Failure> {
        if raw.is_null() {
            return Err(Failure::failed("a list of HTTP extensions has a null owner"));
        }
        // SAFETY: the caller's promise about the view.
        Ok(Self(unsafe { Reference::retain(*raw) }))
    }
}

// SAFETY: the result counts a reference of its own.
unsafe impl Lift<'_> for Owner {}
