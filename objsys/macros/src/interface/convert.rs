//! Types that cross as other types, wherever they stand in an `Option`, `Result`, `Vec`, array or tuple.

use proc_macro2::TokenStream;
use syn::{GenericArgument, PathArguments, Type};

use super::marshal::code;
use super::model::local;
use crate::types::bare;

/// A conversion from one type to another, and back. Both expressions consume a variable named
/// `value`.
pub struct Conversion {
    pub to: Type,
    pub forward: TokenStream,
    pub backward: TokenStream,
}

/// A type, with its conversion if it needs one.
pub struct Converted {
    pub from: Type,
    conversion: Option<Conversion>,
}

/// A function that returns the conversion for a type, or `None` for a type that it does not handle.
pub type Leaf<'a> = &'a mut dyn FnMut(&Type) -> Option<Conversion>;

impl Converted {
    pub fn new(from: &Type, leaf: Leaf<'_>) -> Self {
        Self { from: from.clone(), conversion: convert(from, leaf) }
    }

    pub fn unchanged(from: &Type) -> Self {
        Self { from: from.clone(), conversion: None }
    }

    pub fn is_changed(&self) -> bool {
        self.conversion.is_some()
    }

    pub fn to(&self) -> &Type {
        self.conversion.as_ref().map_or(&self.from, |it| &it.to)
    }

    pub fn forward(&self, value: TokenStream) -> TokenStream {
        let Some(Conversion { forward, .. }) = &self.conversion else { return value };
        code!({ let value = #value; #forward })
    }

    pub fn backward(&self, value: TokenStream) -> TokenStream {
        let Some(Conversion { to, backward, .. }) = &self.conversion else { return value };
        code!({ let value: #to = #value; #backward })
    }
}

fn convert(ty: &Type, leaf: Leaf<'_>) -> Option<Conversion> {
    if let Some(conversion) = leaf(bare(ty)) {
        return Some(conversion);
    }
    let mut to = bare(ty).clone();
    let (forward, backward) = match &mut to {
        Type::Tuple(tuple) => {
            let parts = convert_each(tuple.elems.iter_mut(), leaf)?;
            let names: Vec<_> = (0..parts.len()).map(|index| local("item", index)).collect();
            let whole = |way: fn(&Converted, TokenStream) -> TokenStream| {
                let items = parts.iter().zip(&names).map(|(part, name)| way(part, code!(#name)));
                code!({ let (#(#names,)*) = value; (#(#items,)*) })
            };
            (whole(Converted::forward), whole(Converted::backward))
        }
        Type::Array(array) => {
            let item = convert_each([&mut *array.elem].into_iter(), leaf)?.remove(0);
            let (forward, backward) = (item.forward(code!(value)), item.backward(code!(value)));
            (code!(value.map(|value| #forward)), code!(value.map(|value| #backward)))
        }
        Type::Path(path) => {
            let last = path.path.segments.last_mut()?;
            let container = last.ident.to_string();
            let (PathArguments::AngleBracketed(arguments), "Option" | "Result" | "Vec") =
                (&mut last.arguments, &*container)
            else {
                return None;
            };
            let types = arguments.args.iter_mut().filter_map(|argument| match argument {
                GenericArgument::Type(ty) => Some(ty),
                _ => None,
            });
            let parts = convert_each(types, leaf)?;
            let whole = |way: fn(&Converted, TokenStream) -> TokenStream| {
                let steps = parts.iter().zip([code!(map), code!(map_err)]).map(|(part, method)| {
                    let converted = way(part, code!(value));
                    code!(.#method(|value| #converted))
                });
                match &*container {
                    "Vec" => code!(value.into_iter() #(#steps)* .collect::<::std::vec::Vec<_>>()),
                    _ => code!(value #(#steps)*),
                }
            };
            (whole(Converted::forward), whole(Converted::backward))
        }
        _ => return None,
    };
    Some(Conversion { to, forward, backward })
}

/// Replaces each type with what it converts to. Returns `None` if none of them changes.
fn convert_each<'a>(
    types: impl Iterator<Item = &'a mut Type>,
    leaf: Leaf<'_>,
) -> Option<Vec<Converted>> {
    let parts = types.map(|ty| {
        let part = Converted::new(ty, leaf);
        *ty = part.to().clone();
        part
    });
    Some(parts.collect::<Vec<_>>()).filter(|parts| parts.iter().any(Converted::is_changed))
}
