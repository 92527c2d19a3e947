//! Where a borrow may appear in a signature, checked during compilation and through any alias.

use crate::plugin::abi::describe::same;
use crate::plugin::abi::shape::forms::Access;
use crate::plugin::abi::shape::{Body, Fields, Type};

/// Refuses an argument with a `&mut` behind a `&`, through which a write-back would be unsound.
#[track_caller]
pub const fn check_argument(ty: &Type) {
    assert!(
        !has_forbidden(ty, Borrows::Any, None),
        "`&mut [T]` cannot be passed behind `&`; pass it on its own, or use `&[T]`"
    );
}

/// Explains what the bound `Owned` refuses.
#[track_caller]
pub const fn check_result(ty: &Type) {
    assert!(
        !has_forbidden(ty, Borrows::None, None),
        "a result cannot borrow; return an owned value, such as `String` for `&str`"
    );
}

/// The borrows that are allowed in some place.
#[derive(Clone, Copy)]
enum Borrows {
    Any,
    Shared,
    None,
}

/// A definition that is being searched, and the ones around it.
struct Within<'a> {
    id: &'a str,
    allowed: Borrows,
    outer: Option<&'a Within<'a>>,
}

const fn has_forbidden(ty: &Type, allowed: Borrows, within: Option<&Within<'_>>) -> bool {
    match ty {
        Type::As(_, inner) | Type::Array(inner, _) => has_forbidden(inner, allowed, within),
        Type::Of(form, items) => {
            let allowed = match (form.access, allowed) {
                (Access::Owned, _) | (Access::Exclusive, Borrows::Any) => allowed,
                (Access::Shared, Borrows::Any | Borrows::Shared) => Borrows::Shared,
                _ => return true,
            };
            let mut rest = *items;
            while let [item, tail @ ..] = rest {
                if has_forbidden(item, allowed, within) {
                    return true;
                }
                rest = tail;
            }
            false
        }
        Type::Defined(definition) => {
            let (id, body) = (definition.get().id, definition.get().body);
            // A type that comes back under a stricter rule is searched again.
            let mut next = within;
            while let Some(it) = next {
                if !id.is_empty() && same(it.id, id) && it.allowed as u8 == allowed as u8 {
                    return false;
                }
                next = it.outer;
            }
            let outer = within;
            let within = Within { id, allowed, outer };
            let mut rest = match body {
                Body::Struct(fields) => return in_fields(fields, &within),
                Body::Enum(variants) => variants,
            };
            while let [(_, fields), tail @ ..] = rest {
                if in_fields(fields, &within) {
                    return true;
                }
                rest = tail;
            }
            false
        }
        // Their own signatures are checked where they are declared.
        Type::Handle(_) | Type::Callback { .. } => false,
    }
}

const fn in_fields(mut fields: Fields, within: &Within<'_>) -> bool {
    while let [(_, ty), tail @ ..] = fields {
        if has_forbidden(ty, within.allowed, Some(within)) {
            return true;
        }
        fields = tail;
    }
    false
}
