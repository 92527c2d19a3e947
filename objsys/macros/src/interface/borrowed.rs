//! Results that borrow. The caller gets an owned copy, since the plugin may be unloaded.
//!
//! A proxy has to convert the copy back, because it returns the type that the trait declares. It
//! keeps the copy in its `forwarder`, or for good if the borrow must outlive the proxy.

use syn::{GenericArgument, Lifetime, PathArguments, Type, TypeParamBound, parse_quote_spanned};

use super::convert::{Conversion, Converted};
use super::marshal::code;
use crate::types::{ITERATORS, bare, binding, blame, is_trait, last_argument};

/// `receiver` is the lifetime of the method's `&self`, if it has a name.
pub fn to_owned(result: &Type, receiver: Option<&Lifetime>) -> Converted {
    Converted::new(result, &mut |ty| {
        let Type::Reference(reference) = ty else {
            return cow(ty).or_else(|| iterator(ty, receiver));
        };
        copy(ty, is_of(reference.lifetime.as_ref(), receiver), receiver)
    })
}

/// Whether a borrow with this lifetime is one of `self`.
fn is_of(lifetime: Option<&Lifetime>, receiver: Option<&Lifetime>) -> bool {
    lifetime.is_none_or(|it| it.ident == "_" || Some(it) == receiver)
}

fn is_named(ty: &Type, names: &[&str]) -> bool {
    let Type::Path(path) = ty else { return false };
    path.path.segments.last().is_some_and(|last| names.iter().any(|name| last.ident == name))
}

/// A `Cow` that may borrow becomes one that is `'static`.
fn cow(ty: &Type) -> Option<Conversion> {
    let (_, content) = last_argument(ty).filter(|(name, _)| *name == "Cow")?;
    let Type::Path(path) = ty else { return None };
    let PathArguments::AngleBracketed(arguments) = &path.path.segments.last()?.arguments else {
        return None;
    };
    let may_borrow = match arguments.args.first()? {
        GenericArgument::Lifetime(lifetime) => lifetime.ident != "static",
        // With any other content and no lifetime, it may be a `Cow` of the user's own.
        _ => {
            matches!(content, Type::Slice(_))
                || is_named(content, &["str", "Path", "OsStr", "CStr"])
        }
    };
    may_borrow.then(|| Conversion {
        to: parse_quote_spanned!(blame(ty)=> ::std::borrow::Cow<'static, #content>),
        forward: code!(@ty => <::std::borrow::Cow<'static, #content>>::Owned(value.into_owned())),
        backward: code!(value),
    })
}

/// A boxed iterator that borrows cannot outlive the call, so it is collected.
fn iterator(ty: &Type, receiver: Option<&Lifetime>) -> Option<Conversion> {
    let (_, Type::TraitObject(object)) = last_argument(ty).filter(|(name, _)| *name == "Box")?
    else {
        return None;
    };
    let bounds = || object.bounds.iter();
    bounds().find(|it| matches!(it, TypeParamBound::Lifetime(it) if it.ident != "static"))?;
    let item = to_owned(binding(bounds().find(|it| is_trait(it, ITERATORS))?)?, receiver);
    let (to, forward, backward) =
        (item.to(), item.forward(code!(value)), item.backward(code!(value)));
    Some(Conversion {
        to: parse_quote_spanned!(blame(ty)=> ::std::vec::Vec<#to>),
        forward: code!(@ty => ::std::vec::Vec::from_iter(value.map(|value| #forward))),
        backward: code!(@ty => {
            let items = ::std::vec::Vec::from_iter(value.into_iter().map(|value| #backward));
            let value: #ty = ::std::boxed::Box::new(items.into_iter());
            value
        }),
    })
}

fn copy(ty: &Type, is_of_self: bool, receiver: Option<&Lifetime>) -> Option<Conversion> {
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
        Type::Array(array) => Some(Conversion {
            to: Type::Array(array.clone()),
            forward: code!(@ty => ::core::clone::Clone::clone(value)),
            backward: code!(@ty => #copies.value(value)),
        }),
        Type::Slice(slice) => {
            let item = Converted::new(&slice.elem, &mut |ty| copy(ty, false, receiver));
            let (to, forward, backward) =
                (item.to(), item.forward(code!(value)), item.backward(code!(value)));
            let collect = code!(.collect::<::std::vec::Vec<_>>());
            let backward = match bare(&slice.elem) {
                Type::Reference(text)
                    if is_named(bare(&text.elem), &["str"])
                        && is_of(text.lifetime.as_ref(), receiver) =>
                {
                    code!(@ty => #copies.texts(value))
                }
                _ => code! { @ty =>
                    #copies.value(value.into_iter().map(|value| #backward) #collect).as_slice()
                },
            };
            Some(Conversion {
                to: parse_quote_spanned!(span=> ::std::vec::Vec<#to>),
                forward: code!(@ty => value.iter().cloned().map(|value| #forward) #collect),
                backward,
            })
        }
        _ => None,
    }
}
