//! Trait objects of `Error` that are not values as they are written. Each crosses as a
//! `Box<dyn Error + Send + Sync>`.

use syn::{Type, TypeTraitObject, parse_quote_spanned};

use super::convert::Conversion;
use super::marshal::code;
use crate::types::{Position, bare, blame, is_error, is_shareable_error, last_argument};

/// Converts a `Box<dyn Error>`, and in an argument a `&dyn Error`.
pub fn convert(ty: &Type, position: Position) -> Option<Conversion> {
    let (object, received) = match ty {
        Type::Reference(reference)
            if position == Position::Argument
                && reference.mutability.is_none()
                && reference.lifetime.as_ref().is_none_or(|it| it.ident != "static") =>
        {
            (bare(&reference.elem), code!(&**__rt::keep_in(&scope, value)))
        }
        _ => {
            let boxed = last_argument(ty).filter(|(name, _)| *name == "Box")?.1;
            (Some(boxed).filter(|it| !is_shareable_error(it))?, code!(value))
        }
    };
    let Type::TraitObject(TypeTraitObject { bounds, .. }) = object else { return None };
    bounds.iter().any(is_error).then(|| Conversion {
        to: parse_quote_spanned! { blame(ty)=>
            ::std::boxed::Box<dyn ::std::error::Error + ::core::marker::Send + ::core::marker::Sync>
        },
        forward: code!(@ty => __rt::copy_error(&*value)),
        backward: code!(@ty => { let value: #ty = #received; value }),
    })
}
