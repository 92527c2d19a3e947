//! The one table of the types that the ABI names.
//!
//! Keys, manifests, the comparison of interfaces, listings, the rules on borrows and C headers all
//! read this table. So a new form needs only one new row here. Most new types need no row at all:
//! they are described by [`Type::As`](super::Type::As), and cross as an existing type.
//!
//! A row's name and layout are part of the ABI, and never change.

/// A type, such as `u64`, or a way to make a type from others, such as `Vec`.
#[derive(Debug, PartialEq)]
pub struct Form {
    /// Its name in manifests and keys.
    pub name: &'static str,
    /// How it is printed. Its parts, which are the types that it is made from, replace `{}`.
    pub rust: &'static str,
    /// How many types it is made from, or `None` for any number.
    pub parts: Option<usize>,
    pub layout: Layout,
    pub access: Access,
}

/// The C layout of a view, which `Value::Raw` must match.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// A C type that does not depend on the parts.
    Fixed(&'static str, Passing),
    /// A pointer to views of the part, and their number.
    Slice,
    /// A slice that can be written back.
    SliceMut,
    /// A pointer to one view of the part.
    Pointer,
    /// A tag, and the part if the tag is 1.
    Option,
    /// A tag, and a union of the two parts.
    Result,
    /// A struct of the parts.
    Tuple,
    /// The header generator cannot express it.
    RustOnly,
}

/// How a result reaches its caller.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Passing {
    /// It travels in the outcome's word.
    Word,
    /// It contains no pointers, so copying its bytes copies the whole value.
    Flat,
    /// It refers to something that its sender owns.
    View,
}

/// What the receiver gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Owned,
    /// A shared borrow, which ends with the call.
    Shared,
    /// An exclusive borrow, which ends with the call.
    Exclusive,
}

macro_rules! forms {
    ($($constant:ident: $name:literal, $rust:literal, $parts:expr, $layout:expr, $access:ident;)*) => {
        $(pub const $constant: Form = {
            #[allow(unused_imports)]
            use {Layout::*, Passing::*};
            let access = Access::$access;
            Form { name: $name, rust: $rust, parts: $parts, layout: $layout, access }
        };)*

        /// The form that a manifest calls `name`.
        pub fn find(name: &str) -> Option<&'static Form> {
            match name {
                $($name => Some(&$constant),)*
                _ => None,
            }
        }
    };
}

forms! {
    U8:          "u8",          "u8",         Some(0), Fixed("uint8_t", Word),         Owned;
    U16:         "u16",         "u16",        Some(0), Fixed("uint16_t", Word),        Owned;
    U32:         "u32",         "u32",        Some(0), Fixed("uint32_t", Word),        Owned;
    U64:         "u64",         "u64",        Some(0), Fixed("uint64_t", Word),        Owned;
    U128:        "u128",        "u128",       Some(0), Fixed("objsys_u128", Flat),     Owned;
    USIZE:       "usize",       "usize",      Some(0), Fixed("size_t", Word),          Owned;
    I8:          "i8",          "i8",         Some(0), Fixed("int8_t", Word),          Owned;
    I16:         "i16",         "i16",        Some(0), Fixed("int16_t", Word),         Owned;
    I32:         "i32",         "i32",        Some(0), Fixed("int32_t", Word),         Owned;
    I64:         "i64",         "i64",        Some(0), Fixed("int64_t", Word),         Owned;
    I128:        "i128",        "i128",       Some(0), Fixed("objsys_i128", Flat),     Owned;
    ISIZE:       "isize",       "isize",      Some(0), Fixed("ptrdiff_t", Word),       Owned;
    F32:         "f32",         "f32",        Some(0), Fixed("float", Word),           Owned;
    F64:         "f64",         "f64",        Some(0), Fixed("double", Word),          Owned;
    BOOL:        "bool",        "bool",       Some(0), Fixed("bool", Word),            Owned;
    CHAR:        "char",        "char",       Some(0), Fixed("objsys_char", Word),     Owned;
    UNIT:        "unit",        "()",         Some(0), Fixed("objsys_unit", Word),     Owned;
    DURATION:    "duration",    "Duration",   Some(0), Fixed("objsys_duration", Flat), Owned;
    STR:         "str",         "&str",       Some(0), Fixed("objsys_str", View),      Shared;
    STRING:      "string",      "String",     Some(0), Fixed("objsys_str", View),      Owned;
    SERDE:       "serde",       "Serde<_>",   Some(0), Fixed("objsys_bytes", View),    Owned;
    SLICE:       "slice",       "&[{}]",      Some(1), Slice,                          Shared;
    SLICE_MUT:   "slice_mut",   "&mut [{}]",  Some(1), SliceMut,                       Exclusive;
    VEC:         "vec",         "Vec<{}>",    Some(1), Slice,                          Owned;
    REF:         "ref",         "&{}",        Some(1), Pointer,                        Shared;
    REF_MUT:     "ref_mut",     "&mut {}",    Some(1), SliceMut,                       Exclusive;
    BOX:         "box",         "Box<{}>",    Some(1), Pointer,                        Owned;
    OPTION:      "option",      "Option<{}>", Some(1), Option,                         Owned;
    RESULT:      "result",      "Result<{}>", Some(2), Result,                         Owned;
    TUPLE:       "tuple",       "({})",       None,    Tuple,                          Owned;
    NATIVE_REF:  "native_ref",  "&{}",        Some(1), RustOnly,                       Shared;
    NATIVE_MUT:  "native_mut",  "&mut {}",    Some(1), RustOnly,                       Exclusive;
    OWNER:       "owner",       "Owner",      Some(0), Fixed("const objsys_handle *", View), Owned;

    FD:                  "fd",                  "OwnedFd",        Some(0), Fixed("int", View),       Owned;
    BORROWED_FD:         "borrowed_fd",         "BorrowedFd",     Some(0), Fixed("int", View),       Shared;
    WIN_HANDLE:          "win_handle",          "OwnedHandle",    Some(0), Fixed("void *", View),    Owned;
    BORROWED_WIN_HANDLE: "borrowed_win_handle", "BorrowedHandle", Some(0), Fixed("void *", View),    Shared;
    SOCKET:              "socket",              "OwnedSocket",    Some(0), Fixed("uintptr_t", View), Owned;
    BORROWED_SOCKET:     "borrowed_socket",     "BorrowedSocket", Some(0), Fixed("uintptr_t", View), Shared;
}
