//! What C can express. The rest of the generator is given nothing else.

use crate::host::manifest::Method;
use crate::host::manifest::types::{Signature, Type};

/// How a type with no parts crosses.
#[derive(Clone, Copy, PartialEq)]
pub enum Passing {
    /// A result travels in the outcome's word.
    Word,
    /// It has no pointers, so a copy of its bytes is whole.
    Flat,
    /// It points to memory that its sender owns.
    View,
}

/// The C type that a manifest's name stands for.
pub fn atom(name: &str) -> Option<(&'static str, Passing)> {
    use Passing::{Flat, View, Word};
    Some(match name {
        "u8" => ("uint8_t", Word),
        "u16" => ("uint16_t", Word),
        "u32" => ("uint32_t", Word),
        "u64" => ("uint64_t", Word),
        "usize" => ("size_t", Word),
        "i8" => ("int8_t", Word),
        "i16" => ("int16_t", Word),
        "i32" => ("int32_t", Word),
        "i64" => ("int64_t", Word),
        "isize" => ("ptrdiff_t", Word),
        "f32" => ("float", Word),
        "f64" => ("double", Word),
        "bool" => ("bool", Word),
        "char" => ("objsys_char", Word),
        "unit" => ("objsys_unit", Word),
        "u128" => ("objsys_u128", Flat),
        "i128" => ("objsys_i128", Flat),
        "duration" => ("objsys_duration", Flat),
        "str" | "string" => ("objsys_str", View),
        "serde" => ("objsys_bytes", View),
        _ => return None,
    })
}

/// The method's key, if it is well formed.
pub fn key(method: &Method) -> Option<u64> {
    u64::from_str_radix(&method.key, 16).ok()
}

/// Why C can neither implement nor call `method`, as a clause.
pub fn obstacle(method: &Method) -> Option<String> {
    if key(method).is_none() {
        return Some("its key is malformed".into());
    }
    in_signature(&method.signature)
}

fn in_signature(signature: &Signature) -> Option<String> {
    if !matches!(signature.kind.as_str(), "short" | "blocking") {
        return Some(format!("it is {}", signature.kind));
    }
    let in_param = |param: &Type| match param {
        Type::Callback { signature, .. } => in_signature(signature),
        _ => in_type(param, 0, 0),
    };
    let in_params = signature.params.iter().find_map(in_param);
    in_params.or_else(|| in_type(&signature.returns, 0, 0))
}

/// `ty` is inside `enclosing` definitions, of which the nearest `inline` contain it by value.
fn in_type(ty: &Type, enclosing: u64, inline: u64) -> Option<String> {
    let is_expressible = match ty {
        Type::Atom(name) => atom(name).is_some(),
        Type::Array(_, len) => (1..=u32::MAX.into()).contains(len),
        Type::Tuple(items) => !items.is_empty(),
        Type::Enum(_, variants) => !variants.is_empty(),
        Type::Recursive(_, distance) => (inline..enclosing).contains(distance),
        Type::Callback { .. } | Type::Unknown(_) => false,
        _ => true,
    };
    if !is_expressible {
        return Some(format!("`{ty}` has no C type"));
    }
    let (enclosing, inline) = match ty {
        Type::Struct(..) | Type::Enum(..) => (enclosing + 1, inline + 1),
        _ if is_indirect(ty) => (enclosing, 0),
        _ => (enclosing, inline),
    };
    let mut parts = ty.parts().into_iter();
    parts.find_map(|part| in_type(part, enclosing, inline))
}

/// Whether the type's part lies behind a pointer.
pub fn is_indirect(ty: &Type) -> bool {
    matches!(ty, Type::Slice(_) | Type::SliceMut(_) | Type::Vec(_) | Type::Ref(_) | Type::Box(_))
}
