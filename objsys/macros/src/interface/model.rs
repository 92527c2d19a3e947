//! A trait, checked and reduced to what the expansion needs.

use proc_macro2::{Span, TokenStream};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{
    FnArg, Ident, ItemTrait, Meta, Pat, PathArguments, ReceiverKind, ReturnType, Safety, TraitItem,
    TraitItemFn, Type, TypeParamBound, parse_quote_spanned,
};

use crate::attributes::{Conversion, Options, Target};
use crate::types::{Errors, Position, bare, is_trait};
use crate::wire::Wire;

/// Methods that the prelude gives every handle, and that a call would find first.
const SHADOWED: &[&str] = &["clone", "clone_from", "clone_into", "to_owned", "into", "try_into"];

pub struct Interface<'a> {
    pub name: &'a Ident,
    pub methods: Vec<Method<'a>>,
}

pub struct Method<'a> {
    pub item: &'a TraitItemFn,
    pub index: usize,
    pub signature: Signature,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Short,
    Blocking,
    Async,
}

/// Of a method or a callback.
pub struct Signature {
    pub kind: Kind,
    pub params: Vec<Param>,
    pub returns: Type,
    /// How `returns` crosses.
    pub result: Wire,
}

pub struct Param {
    pub name: Ident,
    pub ty: Type,
    /// How `ty` crosses, unless it is a callback.
    pub wire: Wire,
    pub callback: Option<Callback>,
}

pub struct Callback {
    pub mutable: bool,
    pub send: bool,
    pub sync: bool,
    pub signature: Signature,
}

impl<'a> Interface<'a> {
    pub fn parse(arguments: TokenStream, item: &'a ItemTrait) -> syn::Result<Self> {
        let mut errors = Errors::default();
        if !arguments.is_empty() {
            errors.add(arguments, "`#[objsys::interface]` takes no arguments");
        }
        if let Some(unsafety) = item.unsafety {
            errors.add(unsafety, "an interface cannot be unsafe; remove `unsafe`");
        }
        if !item.generics.params.is_empty() {
            errors.add(&item.generics, "an interface cannot be generic; declare one for each type");
        } else if let Some(clause) = &item.generics.where_clause {
            errors.add(clause, "an interface cannot have a `where` clause; remove it");
        }
        for bound in &item.supertraits {
            if !matches!(bound, TypeParamBound::Lifetime(_)) && !is_trait(bound, &["Send", "Sync"])
            {
                errors.add(bound, "an interface has no supertraits; declare their methods here");
            }
        }
        let mut methods = Vec::new();
        for member in &item.items {
            match member {
                TraitItem::Fn(item) => {
                    methods.push(Method::parse(item, methods.len(), &mut errors))
                }
                _ => errors.add(member, "an interface has only methods; return this from a method"),
            }
        }
        errors.into_result().map(|()| Self { name: &item.ident, methods })
    }
}

impl<'a> Method<'a> {
    pub fn name(&self) -> &'a Ident {
        &self.item.sig.ident
    }

    fn parse(item: &'a TraitItemFn, index: usize, errors: &mut Errors) -> Self {
        let sig = &item.sig;
        if SHADOWED.iter().any(|name| sig.ident.unraw() == name) {
            errors.add(&sig.ident, "every handle has a method of this name; choose another");
        }
        if !sig.generics.params.is_empty() {
            let message = "a method cannot be generic; use concrete types, and leave lifetimes out";
            errors.add(&sig.generics, message);
        } else if let Some(clause) = &sig.generics.where_clause {
            errors.add(clause, "a method cannot have a `where` clause; remove it");
        }
        if matches!(sig.safety, Safety::Unsafe(_)) || sig.abi.is_some() {
            let (unsafety, abi) = (&sig.safety, &sig.abi);
            errors.add(quote::quote!(#unsafety #abi), "write a plain `fn` or `async fn`");
        }
        match sig.receiver() {
            Some(it) if matches!(it.kind, ReceiverKind::Reference(_, None, None)) => {}
            // With `&'static self`, a method could keep its instance past its destruction.
            Some(it) if matches!(it.kind, ReceiverKind::Reference(_, Some(_), None)) => {
                errors.add(it, "an instance is lent only for the call; write `&self`");
            }
            Some(receiver) => errors.add(
                receiver,
                "many threads call one object; take `&self`, and keep state in an atomic or a `Mutex`",
            ),
            None => errors.add(&sig.ident, "a method needs `&self` as its first parameter"),
        }

        let typed = sig.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(typed) => Some(typed),
            FnArg::Receiver(_) => None,
        });
        let params = typed.enumerate().map(|(index, typed)| {
            let name = match &*typed.pat {
                Pat::Ident(pattern) => pattern.ident.clone(),
                _ => local("arg", index),
            };
            let conversion = Options::parse(&typed.attrs, Target::Parameter, errors).conversion;
            let callback =
                conversion.is_none().then(|| Callback::parse(&typed.ty, errors)).flatten();
            let wire = match callback {
                Some(_) => Wire::direct(&typed.ty),
                None => Wire::new(&typed.ty, conversion.as_ref(), Position::Argument, errors),
            };
            Param { name, ty: (*typed.ty).clone(), wire, callback }
        });
        let params: Vec<_> = params.collect();
        let kind = kind(item, errors);
        let conversion = Options::parse(&item.attrs, Target::Method, errors).conversion;
        let (returns, result) = returns(&sig.output, conversion.as_ref(), errors);
        if kind == Kind::Async {
            params.iter().for_each(|it| it.check_sendable(errors));
        }
        Self { item, index, signature: Signature { kind, params, returns, result } }
    }
}

impl Signature {
    /// The function that identifies the types of its native parameters, if it has any.
    pub fn identify(&self) -> Option<TokenStream> {
        let types: Vec<_> = self.params.iter().filter_map(|it| it.wire.identity()).collect();
        (!types.is_empty()).then(|| quote::quote!(__rt::identify::<(#(#types,)*)>))
    }
}

impl Param {
    /// A future is `Send` only if the callbacks that it borrows are.
    fn check_sendable(&self, errors: &mut Errors) {
        let bound = match &self.callback {
            Some(it) if it.mutable && !it.send => "Send",
            Some(it) if !it.mutable && !it.sync => "Sync",
            _ => return,
        };
        let message = format!("a future may move between threads; add `+ {bound}` to its callback");
        errors.add(&self.ty, &message);
    }
}

impl Callback {
    /// Recognises `&dyn Fn(..)` and `&mut dyn FnMut(..)`.
    fn parse(ty: &Type, errors: &mut Errors) -> Option<Self> {
        let Type::Reference(reference) = bare(ty) else {
            return None;
        };
        let Type::TraitObject(object) = bare(&reference.elem) else {
            return None;
        };
        let mutable = reference.mutability.is_some();
        let closure = [if mutable { "FnMut" } else { "Fn" }];
        let TypeParamBound::Trait(bound) =
            object.bounds.iter().find(|it| is_trait(it, &closure))?
        else {
            return None;
        };
        let PathArguments::Parenthesized(sig) = &bound.path.segments.last()?.arguments else {
            return None;
        };
        if let Some(lifetime) = reference.lifetime.as_ref().filter(|it| it.ident != "_") {
            errors.add(lifetime, "a callback is lent only for the call; remove the lifetime");
        }
        for other in object.bounds.iter().filter(|it| !is_trait(it, &[closure[0], "Send", "Sync"]))
        {
            errors.add(other, "a callback may only add `Send` and `Sync`; remove this bound");
        }
        let params = sig.inputs.iter().map(|input| &input.ty).enumerate().map(|(index, ty)| {
            let wire = Wire::new(ty, None, Position::Argument, errors);
            Param { name: local("value", index), ty: ty.clone(), wire, callback: None }
        });
        let params = params.collect();
        let has = |name| object.bounds.iter().any(|bound| is_trait(bound, &[name]));
        let (returns, result) = returns(&sig.output, None, errors);
        let signature = Signature { kind: Kind::Short, params, returns, result };
        Some(Self { mutable, send: has("Send"), sync: has("Sync"), signature })
    }
}

/// A variable that the user's names cannot collide with.
pub fn local(stem: &str, index: usize) -> Ident {
    Ident::new(&format!("{stem}{index}"), Span::mixed_site())
}

fn kind(item: &TraitItemFn, errors: &mut Errors) -> Kind {
    let mut kind = if item.sig.asyncness.is_some() { Kind::Async } else { Kind::Short };
    for attribute in &item.attrs {
        if attribute.path().is_ident("cfg") {
            let message =
                "a method cannot be conditional; give it a default body to make it optional";
            errors.add(attribute, message);
        } else if !attribute.path().is_ident("blocking") {
            continue;
        } else if !matches!(attribute.meta, Meta::Path(_)) {
            errors.add(attribute, "write `#[blocking]`, with no arguments");
        } else if kind == Kind::Async {
            errors.add(attribute, "an async method may already wait; remove `#[blocking]`");
        } else {
            kind = Kind::Blocking;
        }
    }
    kind
}

fn returns(
    output: &ReturnType,
    conversion: Option<&Conversion>,
    errors: &mut Errors,
) -> (Type, Wire) {
    let ty = match output {
        ReturnType::Type(_, ty) => (**ty).clone(),
        ReturnType::Default => parse_quote_spanned!(output.span()=> ()),
    };
    let wire = Wire::new(&ty, conversion, Position::Result, errors);
    (ty, wire)
}
