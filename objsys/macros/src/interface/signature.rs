//! The parameters and the result of a method or a callback, and how each of them crosses.
//!
//! A type goes through two steps. Trait objects become handles, and what is left becomes a `Value`
//! as its attribute says.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{
    FnArg, Ident, Lifetime, Pat, PathArguments, ReturnType, TraitItemFn, Type, TypeParamBound,
    parse_quote, parse_quote_spanned,
};

use super::borrowed;
use super::convert::Converted;
use super::model::local;
use super::objects::{Objects, borrowing_future};
use crate::attributes::{Conversion, Options, Target};
use crate::types::{Errors, Position, bare, binding, is_trait};
use crate::wire::{Wire, replace_idents};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Short,
    Blocking,
    Async,
}

pub struct Signature {
    pub kind: Kind,
    pub params: Vec<Param>,
    /// What the caller gets.
    pub returns: Type,
    pub objects: Converted,
    pub result: Wire,
}

pub struct Param {
    pub name: Ident,
    /// The type as it was written, with the method's lifetimes replaced by `'_`.
    pub ty: Type,
    pub objects: Converted,
    /// Unused for a callback.
    pub wire: Wire,
    pub callback: Option<Callback>,
}

pub struct Callback {
    pub mutable: bool,
    pub send: bool,
    pub sync: bool,
    pub signature: Signature,
}

impl Signature {
    /// The function that identifies the types of its native parameters, if it has any.
    pub fn identify(&self) -> Option<TokenStream> {
        let types: Vec<_> = self.params.iter().filter_map(|it| it.wire.identity()).collect();
        (!types.is_empty()).then(|| quote!(__rt::identify::<(#(#types,)*)>))
    }
}

/// Reads one method's signature.
pub struct Parser<'a> {
    lifetimes: Vec<Ident>,
    objects: Objects,
    errors: &'a mut Errors,
}

impl<'a> Parser<'a> {
    pub fn new(interface: &str, sig: &syn::Signature, errors: &'a mut Errors) -> Self {
        let lifetimes = sig.generics.lifetimes().map(|it| it.lifetime.ident.clone()).collect();
        Self { lifetimes, objects: Objects::new(interface, &sig.ident.unraw().to_string()), errors }
    }

    pub fn into_objects(self) -> Vec<Vec<syn::Item>> {
        self.objects.declarations
    }

    /// Parses the signature, and also returns the conversion that copies a borrowed result.
    /// `receiver` is the lifetime of `self`.
    pub fn method(
        &mut self,
        item: &TraitItemFn,
        kind: Kind,
        receiver: Option<&Lifetime>,
    ) -> (Signature, Converted) {
        let typed = item.sig.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(typed) => Some(typed),
            FnArg::Receiver(_) => None,
        });
        let params = typed.enumerate().map(|(index, typed)| {
            let name = match &*typed.pat {
                Pat::Ident(pattern) => pattern.ident.clone(),
                _ => local("arg", index),
            };
            if let Some(condition) = typed.attrs.iter().find(|it| it.path().is_ident("cfg")) {
                self.errors.add(condition, "put `#[cfg]` on the whole method");
            }
            let conversion =
                Options::parse(&typed.attrs, Target::Parameter, self.errors).conversion;
            let callback = conversion.is_none().then(|| self.callback(&typed.ty, kind)).flatten();
            self.param(name, &typed.ty, conversion.as_ref(), callback)
        });
        let params = params.collect();
        let conversion = Options::parse(&item.attrs, Target::Method, self.errors).conversion;
        let returns = returned_future(&item.sig).unwrap_or_else(|| output(&item.sig.output));
        let copied = borrowed::to_owned(&returns, receiver);
        (self.signature(kind, params, copied.to(), conversion.as_ref()), copied)
    }

    fn param(
        &mut self,
        name: Ident,
        written: &Type,
        conversion: Option<&Conversion>,
        callback: Option<Callback>,
    ) -> Param {
        let ty = self.without_lifetimes(written);
        // The handle's method does not have the method's named lifetimes. So nothing would stop the
        // plugin from storing a borrow of its own argument or instance in the caller's value.
        if let (Some(Conversion::Native { .. }), Type::Reference(borrow)) =
            (conversion, bare(written))
            && self.names_a_lifetime(&borrow.elem)
        {
            let message = "a native type cannot name a lifetime of its method; write `'_`";
            self.errors.add(&borrow.elem, message);
        }
        let (objects, wire) = match callback {
            Some(_) => (Converted::unchanged(&ty), Wire::direct(&ty)),
            None => self.cross(&ty, conversion, Position::Argument),
        };
        Param { name, ty, objects, wire, callback }
    }

    fn signature(
        &mut self,
        kind: Kind,
        params: Vec<Param>,
        returns: &Type,
        conversion: Option<&Conversion>,
    ) -> Signature {
        let returns = self.without_lifetimes(returns);
        let (objects, result) = self.cross(&returns, conversion, Position::Result);
        Signature { kind, params, returns, objects, result }
    }

    fn cross(
        &mut self,
        ty: &Type,
        conversion: Option<&Conversion>,
        position: Position,
    ) -> (Converted, Wire) {
        let objects = match conversion {
            Some(_) => Converted::unchanged(ty),
            None => self.objects.convert(ty, position, self.errors),
        };
        let wire = Wire::new(objects.to(), conversion, position, self.errors);
        (objects, wire)
    }

    /// Replaces the method's named lifetimes with `'_`. Every argument is lent for the whole call,
    /// so the generated code does not need their names.
    fn without_lifetimes(&self, ty: &Type) -> Type {
        let tokens = replace_idents(ty.to_token_stream(), &|ident, is_lifetime| {
            let is_named = is_lifetime && self.lifetimes.contains(ident);
            is_named.then(|| Ident::new("_", ident.span()).into_token_stream())
        });
        parse_quote!(#tokens)
    }

    fn names_a_lifetime(&self, ty: &Type) -> bool {
        self.without_lifetimes(ty).to_token_stream().to_string() != ty.to_token_stream().to_string()
    }

    /// Recognises `&dyn Fn(..)` and `&mut dyn FnMut(..)`, as a parameter of a method of this kind.
    fn callback(&mut self, ty: &Type, kind: Kind) -> Option<Callback> {
        let Type::Reference(reference) = bare(ty) else { return None };
        let Type::TraitObject(object) = bare(&reference.elem) else { return None };
        let mutable = reference.mutability.is_some();
        let closure = if mutable { "FnMut" } else { "Fn" };
        let TypeParamBound::Trait(bound) =
            object.bounds.iter().find(|it| is_trait(it, &[closure]))?
        else {
            return None;
        };
        let PathArguments::Parenthesized(sig) = &bound.path.segments.last()?.arguments else {
            return None;
        };
        if let Some(lifetime) = reference.lifetime.as_ref().filter(|it| it.ident == "static") {
            self.errors.add(lifetime, "a callback is lent only for the call; remove the lifetime");
        }
        for other in &object.bounds {
            let is_borrow = matches!(other, TypeParamBound::Lifetime(it) if it.ident != "static");
            if !is_borrow && !is_trait(other, &[closure, "Send", "Sync"]) {
                let message = "a callback may only add `Send` and `Sync`; remove this bound";
                self.errors.add(other, message);
            }
        }
        let has = |name| object.bounds.iter().any(|bound| is_trait(bound, &[name]));
        // A future is `Send` only if the callbacks that it borrows are.
        let needed = if mutable { "Send" } else { "Sync" };
        if kind == Kind::Async && !has(needed) {
            let message =
                format!("a future may move between threads; add `+ {needed}` to its callback");
            self.errors.add(ty, &message);
        }
        let params = sig.inputs.iter().enumerate().map(|(index, input)| {
            let param = self.param(local("value", index), &input.ty, None, None);
            if self.names_a_lifetime(&input.ty) {
                let message = "a callback borrows this only while it runs; leave the lifetime out";
                self.errors.add(&input.ty, message);
            }
            param
        });
        let params = params.collect();
        let signature = self.signature(Kind::Short, params, &output(&sig.output), None);
        Some(Callback { mutable, send: has("Send"), sync: has("Sync"), signature })
    }
}

/// The output of the method's future, if it is async by returning one and not by `async fn`.
pub fn returned_future(sig: &syn::Signature) -> Option<Type> {
    let returns = sig.asyncness.is_none().then(|| output(&sig.output))?;
    let Type::ImplTrait(opaque) = bare(&returns) else { return borrowing_future(&returns) };
    let is_allowed = |bound: &TypeParamBound| match bound {
        TypeParamBound::Lifetime(lifetime) => lifetime.ident != "static",
        _ => is_trait(bound, &["Future", "Send"]),
    };
    let future = opaque.bounds.iter().find(|it| is_trait(it, &["Future"]))?;
    binding(future).filter(|_| opaque.bounds.iter().all(is_allowed)).cloned()
}

/// Whether the method is an `async fn` or returns an `impl Future`. Rust cannot call either through
/// `dyn`.
pub fn has_opaque_future(sig: &syn::Signature) -> bool {
    sig.asyncness.is_some()
        || matches!(bare(&output(&sig.output)), Type::ImplTrait(_))
            && returned_future(sig).is_some()
}

fn output(output: &ReturnType) -> Type {
    match output {
        ReturnType::Type(_, ty) => (**ty).clone(),
        ReturnType::Default => parse_quote_spanned!(output.span()=> ()),
    }
}
