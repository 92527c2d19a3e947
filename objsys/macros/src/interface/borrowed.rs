//! Results that borrow. The caller gets an owned copy, since the plugin may be unloaded.
//!
//! The way back is for proxies, which have to return the type that the trait declares. They keep
//! the copy in a variable named `forwarder`, or for good if it must outlive that.

use syn::{Lifetime, Type, parse_quote_spanned};

use super::convert::{Conversion, Converted};
use super::marshal::code;
use crate::types::{bare, blame};

/// `receiver` is the lifetime of the method's `&self`, if it has a name.
pub fn to_owned(result: &Type, receiver: Option<&Lifetime>) -> Converted {
    Converted::new(result, &mut |ty| {
        let Type::Reference(reference) = ty else { return None };
        let lifetime = reference.lifetime.as_ref();
        let is_of_self = lifetime.is_none_or(|it| it.ident == "_" || Some(it) == receiver);
        copy(ty, is_of_self)
    })
}

fn copy(ty: &Type, is_of_self: bool) -> Option<Conversion> {
    let Type::Reference(reference @ syn::TypeReference { mutability: None, .. }) = ty else {
        return None;
    };
    let span = blame(ty);
    let copies = if is_of_self { code!(forwarder.copies) } else { code!(__rt::STATIC_COPIES) };
    match bare(&reference.elem) {
        Type::Path(path) if path.path.is_ident("str") => Some(Conversion {
            to: parse_quote_spanned!(span=> ::std::string::String),
            forward: code!(<::std::string::String as ::core::convert::From<&str>>::from(value)),
            backward: code!(#copies.text(value)),
        }),
        Type::Path(path) if !path.path.is_ident("Self") => {
            let (borrowed, last) = (&reference.elem, path.path.segments.last()?);
            let to: Type = match &*last.ident.to_string() {
                "Path" | "OsStr" | "CStr" => {
                    parse_quote_spanned!(span=> <#borrowed as ::std::borrow::ToOwned>::Owned)
                }
                _ => (**borrowed).clone(),
            };
            Some(Conversion {
                forward: code!(@ty => <#borrowed as ::std::borrow::ToOwned>::to_owned(value)),
                backward: code! { @ty =>
                    <#to as ::core::borrow::Borrow<#borrowed>>::borrow(#copies.value(value))
                },
                to,
            })
        }
        Type::Slice(slice) => {
            let item = Converted::new(&slice.elem, &mut |ty| copy(ty, false));
            let (to, forward, backward) =
                (item.to(), item.forward(code!(value)), item.backward(code!(value)));
            let collect = code!(.collect::<::std::vec::Vec<_>>());
            Some(Conversion {
                to: parse_quote_spanned!(span=> ::std::vec::Vec<#to>),
                forward: code!(@ty => value.iter().cloned().map(|value| #forward) #collect),
                backward: code!(@ty => #copies.value(value.into_iter().map(|value| #backward) #collect).as_slice()),
            })
        }
        _ => None,
    }
}
