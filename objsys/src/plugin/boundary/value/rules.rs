//! Checks on a type that run during compilation. They examine the type's description rather than
//! its spelling, so type aliases make no difference.

use crate::plugin::abi::describe::same;
use crate::plugin::abi::shape::forms::{self, Access};
use crate::plugin::abi::shape::{Body, Fields, Type};

/// Refuses an argument that could not be written back soundly.
#[track_caller]
pub const fn check_argument(ty: &Type) {
    assert!(
        !contains(ty, Wanted::MutInsideShared, None),
        "`&mut` cannot be passed behind `&`; pass it on its own, or use a shared borrow"
    );
    assert!(
        !contains(ty, Wanted::BorrowInsideMut, None),
        "what is behind `&mut` is written back, so it cannot borrow; \
         use an owned type, such as `String` for `&str`, or rows, as in `&mut [&mut [T]]`"
    );
}

/// Refuses a result that borrows, with a clearer message than the bound `Owned` gives.
#[track_caller]
pub const fn check_result(ty: &Type) {
    assert!(
        !contains(ty, Wanted::Borrow, None),
        "a result cannot borrow; return an owned value, such as `String` for `&str`"
    );
}

/// Whether a struct or an enum can have another of its own type inside it.
pub const fn is_recursive(ty: &Type) -> bool {
    contains(ty, Wanted::Outermost, None)
}

/// What a search looks for.
#[derive(Clone, Copy)]
enum Wanted {
    Borrow,
    Mut,
    MutInsideShared,
    /// A borrow behind a `&mut`, other than the rows of a `&mut [&mut [T]]`.
    BorrowInsideMut,
    /// The definition that the search began in.
    Outermost,
}

/// A definition that is being searched, and the ones around it.
struct Within<'a> {
    id: &'a str,
    wanted: Wanted,
    outer: Option<&'a Within<'a>>,
}

const fn contains(ty: &Type, wanted: Wanted, within: Option<&Within<'_>>) -> bool {
    match ty {
        Type::As(_, inner) | Type::Array(inner, _) => contains(inner, wanted, within),
        Type::Of(form, parts) => {
            let wanted = match (wanted, form.access) {
                (Wanted::Borrow, Access::Shared | Access::Exclusive)
                | (Wanted::Mut, Access::Exclusive) => return true,
                (Wanted::MutInsideShared, Access::Shared) => Wanted::Mut,
                (Wanted::BorrowInsideMut, Access::Exclusive) if !is_row(parts) => Wanted::Borrow,
                _ => wanted,
            };
            let mut rest = *parts;
            while let [part, tail @ ..] = rest {
                if contains(part, wanted, within) {
                    return true;
                }
                rest = tail;
            }
            false
        }
        Type::Defined(definition) => {
            let (id, body) = (definition.get().id, definition.get().body);
            // Stop at a recursive type, unless the search is now looking for something else than
            // when it first entered that type.
            let mut next = within;
            while let Some(it) = next {
                if !id.is_empty() && same(it.id, id) && it.wanted as u8 == wanted as u8 {
                    return matches!(wanted, Wanted::Outermost) && it.outer.is_none();
                }
                next = it.outer;
            }
            let outer = within;
            let within = Within { id, wanted, outer };
            let mut rest = match body {
                Body::Struct(fields) => return in_fields(fields, wanted, Some(&within)),
                Body::Enum(variants) => variants,
            };
            while let [(_, fields), tail @ ..] = rest {
                if in_fields(fields, wanted, Some(&within)) {
                    return true;
                }
                rest = tail;
            }
            false
        }
        Type::Added(members) => in_fields(members, wanted, within),
        Type::Native(_) => false,
        // Their own signatures are checked where they are declared.
        Type::Handle(_) | Type::Callback { .. } => false,
    }
}

const fn is_row(parts: &[&Type]) -> bool {
    matches!(parts, [Type::Of(form, _)] if same(form.name, forms::SLICE_MUT.name))
}

const fn in_fields(mut fields: Fields, wanted: Wanted, within: Option<&Within<'_>>) -> bool {
    while let [(_, ty), tail @ ..] = fields {
        if contains(ty, wanted, within) {
            return true;
        }
        fields = tail;
    }
    false
}
