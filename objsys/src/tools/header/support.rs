//! Decides which methods C can express. The rest of the generator is given only those methods.

use crate::host::manifest::Method;
use crate::host::manifest::types::{Signature, Type};
use crate::plugin::abi::shape::forms::{Layout, Passing};

/// The layout of a type. It is `None` for an array, a struct, an enum, and a type with no C
/// equivalent.
pub fn layout(ty: &Type) -> Option<Layout> {
    match ty {
        Type::Of(form, _) => Some(form.layout),
        Type::Handle(_) => Some(Layout::Fixed("const objsys_handle *", Passing::View)),
        Type::Added(_) => Some(Layout::Fixed("objsys_slice", Passing::View)),
        _ => None,
    }
}

/// The parts of a type that its C type depends on.
pub fn parts(ty: &Type) -> Vec<&Type> {
    if matches!(layout(ty), Some(Layout::Fixed(..))) { Vec::new() } else { ty.parts() }
}

/// The method's key, if it is well formed.
pub fn key(method: &Method) -> Option<u64> {
    u64::from_str_radix(&method.key, 16).ok()
}

/// If C can neither implement nor call `method`, the reason, as a clause that can follow "since".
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

/// Like [`obstacle`], for one type. `ty` is nested in `enclosing` structs and enums. The innermost
/// `inline` of those contain it by value, with no pointer in between.
fn in_type(ty: &Type, enclosing: u64, inline: u64) -> Option<String> {
    let is_expressible = match ty {
        Type::Of(form, parts) => match form.layout {
            Layout::RustOnly => false,
            Layout::Tuple => !parts.is_empty(),
            _ => true,
        },
        Type::Array(_, len) => (1..=u32::MAX.into()).contains(len),
        Type::Enum(_, variants) => !variants.is_empty(),
        Type::Recursive(_, distance) => (inline..enclosing).contains(distance),
        Type::Callback { .. } | Type::Native(_) | Type::Unknown(_) => false,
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
    parts(ty).into_iter().find_map(|part| in_type(part, enclosing, inline))
}

/// Whether the type's part lies behind a pointer.
pub fn is_indirect(ty: &Type) -> bool {
    matches!(layout(ty), Some(Layout::Slice | Layout::SliceMut | Layout::Pointer))
}
