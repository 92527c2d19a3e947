//! Compile-time descriptions of types and interfaces, which `describe` turns
//! into a manifest.

pub mod ancestors;
pub mod forms;

use std::ffi::c_void;

use super::{Kind, Outcome, Reply};
use forms::Form;

/// A reference to a static that may in turn refer to the owner of the link.
///
/// Constant evaluation follows references but not raw pointers, so this is what lets a type or an
/// interface mention itself.
pub struct Link<T>(*const T);

impl<T> Link<T> {
    /// # Safety
    ///
    /// `target` points to an immutable static or constant.
    pub const unsafe fn new(target: *const T) -> Self {
        Self(target)
    }

    pub const fn get(&self) -> &T {
        // SAFETY: promised to `new`.
        unsafe { &*self.0 }
    }
}

// SAFETY: a link is a `&'static T` by another name.
unsafe impl<T: Sync> Sync for Link<T> {}

pub enum Type {
    /// A form, and the types that it is made from.
    Of(&'static Form, &'static [&'static Type]),
    /// A type that has a name of its own, and crosses as another.
    ///
    /// Each `{}` in the name is printed as a part of that other type. If the other type has too few
    /// parts, the parts of its first part are used instead. So `"HashMap<{}, {}>"` works for a
    /// `Vec` of pairs.
    As(&'static str, &'static Type),
    Array(&'static Type, usize),
    Defined(Link<Definition>),
    /// The fields or variants that an extensible type has gained. Keys leave them out.
    Added(Fields),
    /// A Rust type that crosses by its address.
    Native(Native),
    Handle(Link<Interface>),
    Callback {
        mutable: bool,
        send: bool,
        sync: bool,
        signature: Signature,
    },
}

pub type Fields = &'static [(&'static str, &'static Type)];

/// All that is known of a native type during compilation.
pub struct Native {
    /// The compiler and the target.
    pub build: &'static str,
    pub size: usize,
    pub align: usize,
    pub needs_drop: bool,
    /// Whether a plugin that has borrowed it may be unmapped.
    pub unload: bool,
}

/// A struct or an enum of the user's.
#[derive(Clone, Copy)]
pub struct Definition {
    pub name: &'static str,
    /// Identifies the type, so that recursion can be detected. It is empty for a generic type.
    pub id: &'static str,
    pub body: Body,
}

#[derive(Clone, Copy)]
pub enum Body {
    Struct(Fields),
    Enum(&'static [(&'static str, Fields)]),
}

/// Gives a derived type's definition a name that can mention the type's own parameters.
pub trait Defined {
    const DEFINITION: &'static Definition;
}

pub struct Signature {
    pub kind: Kind,
    pub params: &'static [&'static Type],
    pub returns: &'static Type,
}

pub struct Method {
    pub name: &'static str,
    pub has_default: bool,
    /// Whether its default body mentions `self`, and so may call the object.
    pub default_uses_self: bool,
    /// Whether the method takes `&mut self`. This does not affect its key.
    pub is_exclusive: bool,
    pub param_names: &'static [&'static str],
    pub signature: Signature,
    /// Set if the method has native parameters. A vtable has the implementation's own `Identify`,
    /// under the bitwise complement of the method's key.
    pub identify: Option<Identify>,
}

/// Gives, in its word, the hash of the `TypeId`s of a method's native parameters.
pub type Identify = extern "C" fn(this: *mut c_void, reply: *mut Reply) -> Outcome;

pub struct Interface {
    pub name: &'static str,
    /// Distinguishes the interface from others of the same name. It does not appear in a manifest.
    pub module: &'static str,
    /// The interfaces that it extends. `methods` does not include theirs.
    pub parents: &'static [Link<Interface>],
    pub methods: &'static [Method],
}

#[derive(Clone, Copy)]
pub struct State {
    /// `None` stands for the name of the class's interface.
    pub name: Option<&'static str>,
    pub version: u32,
    pub accepts: &'static [u32],
}

pub struct Class {
    pub name: &'static str,
    pub interface: Link<Interface>,
    pub state: Option<State>,
}

pub struct Plugin {
    pub name: &'static str,
    pub version: &'static str,
    pub aborts_on_panic: bool,
    pub thread_bound_locals: bool,
    pub joins_own_threads: bool,
    pub classes: &'static [Class],
}
