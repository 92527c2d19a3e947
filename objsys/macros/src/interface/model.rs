//! A trait, checked and reduced to what the expansion needs.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{
    GenericParam, Ident, ItemTrait, Lifetime, Meta, Path, ReceiverKind, Safety, TraitItem,
    TraitItemFn, Type, TypeParamBound, WherePredicate,
};

use super::convert::Converted;
use super::signature::{Kind, Parser, Signature, has_opaque_future, returned_future};
use crate::types::{Errors, is_trait};
use crate::wire::mentions;

/// Methods that every handle gets from the prelude's traits. They would hide an interface's methods
/// of the same names.
const SHADOWED: &[&str] = &["clone", "clone_from", "clone_into", "to_owned", "into", "try_into"];

/// The supertraits that are not interfaces. They only constrain the implementation.
const STANDARD: &[&str] =
    &["Any", "Debug", "Display", "Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"];

const NEEDS_BODY: &str = "a method with `where Self: Sized` does not cross; \
     remove this clause, or give the method a default body";
const GENERIC: &str = "a generic method cannot cross; use concrete types, \
     or add `where Self: Sized` and a default body that calls other methods";
const NEEDS_SELF: &str = "a method needs `&self` or `&mut self` as its first parameter; \
     for a function that the host does not call, add `where Self: Sized`";

pub struct Interface<'a> {
    pub item: &'a ItemTrait,
    pub name: &'a Ident,
    /// Its name in manifests.
    pub label: String,
    pub proxy: Proxy,
    /// The interfaces that it extends.
    pub parents: Vec<&'a Path>,
    pub methods: Vec<Method<'a>>,
    /// The functions with `where Self: Sized`, which do not cross.
    pub local: Vec<&'a TraitItemFn>,
}

/// Whether the interface's proxy implements the trait. That impl would conflict with a blanket impl
/// that covers the proxy too.
#[derive(Clone, Copy, PartialEq)]
pub enum Proxy {
    Always,
    UnlessCovered,
    Never,
}

pub struct Method<'a> {
    pub item: &'a TraitItemFn,
    /// The method's position in the trait, counting methods that a `#[cfg]` leaves out.
    number: usize,
    /// Its `#[cfg]` attributes, which go on everything that is generated for it.
    pub conditions: TokenStream,
    /// Whether it takes `&mut self`.
    pub is_exclusive: bool,
    /// The conversion from the result that the trait declares to the result that a handle returns.
    pub copied: Converted,
    pub signature: Signature,
    /// The private interfaces of the trait objects in its signature.
    pub objects: Vec<Vec<syn::Item>>,
}

impl Proxy {
    /// An interface with neither parents nor default bodies may have any blanket impl. The compiler
    /// can leave an impl out on a condition, but not one that has an `async fn`.
    fn by_default(parents: &[&Path], methods: &[Method<'_>]) -> Self {
        if !parents.is_empty() || methods.iter().any(|method| method.item.default.is_some()) {
            Self::Always
        } else if methods.iter().any(Method::needs_sized) {
            Self::Never
        } else {
            Self::UnlessCovered
        }
    }
}

impl<'a> Interface<'a> {
    pub fn parse(label: String, arguments: TokenStream, item: &'a ItemTrait) -> syn::Result<Self> {
        let mut errors = Errors::default();
        if let Some(unsafety) = item.unsafety {
            errors.add(unsafety, "an interface cannot be unsafe; remove `unsafe`");
        }
        if !item.generics.params.is_empty() {
            errors.add(&item.generics, "an interface cannot be generic; declare one for each type");
        } else if let Some(clause) = &item.generics.where_clause {
            errors.add(clause, "an interface cannot have a `where` clause; remove it");
        }
        let mut parents = Vec::new();
        for bound in item.supertraits.iter().filter(|bound| !is_trait(bound, STANDARD)) {
            match bound {
                TypeParamBound::Trait(parent)
                    if is_trait(bound, &["Clone", "Default", "Sized"]) =>
                {
                    errors
                        .add(parent, "an interface is used as `dyn Trait`; remove this supertrait");
                }
                TypeParamBound::Trait(parent) => parents.push(&parent.path),
                _ => {}
            }
        }
        let (mut methods, mut local) = (Vec::new(), Vec::new());
        for member in &item.items {
            match member {
                TraitItem::Fn(item) if is_local(item) => {
                    if item.sig.receiver().is_some() && item.default.is_none() {
                        errors.add(&item.sig.generics.where_clause, NEEDS_BODY);
                    }
                    local.push(item);
                }
                TraitItem::Fn(item) => {
                    methods.push(Method::parse(&label, item, methods.len(), &mut errors))
                }
                _ => errors.add(member, "an interface has only methods; return this from a method"),
            }
        }
        let proxy = match arguments.to_string().as_str() {
            "" => Proxy::by_default(&parents, &methods),
            "proxy" => Proxy::Always,
            "no_proxy" => Proxy::Never,
            _ => {
                errors.add(arguments, "the only arguments are `proxy` and `no_proxy`");
                Proxy::Never
            }
        };
        errors.into_result()?;
        Ok(Self { item, name: &item.ident, label, proxy, parents, methods, local })
    }

    /// Whether the trait lists this supertrait directly.
    pub fn extends(&self, name: &str) -> bool {
        self.item.supertraits.iter().any(|bound| is_trait(bound, &[name]))
    }
}

impl<'a> Method<'a> {
    pub fn name(&self) -> &'a Ident {
        &self.item.sig.ident
    }

    /// Whether its future has no name, so that Rust cannot call it through `dyn`.
    pub fn needs_sized(&self) -> bool {
        has_opaque_future(&self.item.sig)
    }

    /// The name of an item that is generated for it.
    pub fn named(&self, role: &str) -> Ident {
        format_ident!("__{role}_{}", self.name())
    }

    /// Its variant of `__Index`.
    pub fn variant(&self) -> Ident {
        format_ident!("Method{}", self.number)
    }

    /// A constant expression for the method's index among the methods that are compiled.
    pub fn index(&self) -> TokenStream {
        let variant = self.variant();
        quote!(__Index::#variant as usize)
    }

    fn parse(interface: &str, item: &'a TraitItemFn, number: usize, errors: &mut Errors) -> Self {
        let sig = &item.sig;
        if SHADOWED.iter().any(|name| sig.ident.unraw() == name) {
            errors.add(&sig.ident, "every handle has a method of this name; choose another");
        }
        if !sig.generics.params.iter().all(|it| matches!(it, GenericParam::Lifetime(_))) {
            errors.add(&sig.generics, GENERIC);
        } else if let Some(clause) = &sig.generics.where_clause
            && !clause.predicates.iter().all(only_orders_lifetimes)
        {
            errors.add(clause, "a method's `where` clause may only bound lifetimes; remove it");
        }
        // The shim pretends that a lent object is `'static`, which such a method could rely on.
        let (generics, clause) = (&sig.generics, &sig.generics.where_clause);
        for bounds in [generics.params.to_token_stream(), clause.to_token_stream()] {
            if mentions(bounds.clone(), &[&Ident::new("static", Span::call_site())]) {
                errors.add(bounds, "a method cannot be bound by `'static`; remove the bound");
            }
        }
        if matches!(sig.safety, Safety::Unsafe(_)) || sig.abi.is_some() {
            let (unsafety, abi) = (&sig.safety, &sig.abi);
            errors.add(quote!(#unsafety #abi), "write a plain `fn` or `async fn`");
        }
        let (lifetime, is_exclusive) = receiver(sig, errors);
        let kind = kind(item, errors);
        let mut parser = Parser::new(interface, sig, errors);
        let (signature, copied) = parser.method(item, kind, lifetime);
        let conditions = item.attrs.iter().filter(|it| it.path().is_ident("cfg"));
        let conditions = conditions.map(ToTokens::to_token_stream).collect();
        let objects = parser.into_objects();
        Self { item, number, conditions, is_exclusive, copied, signature, objects }
    }
}

/// Whether it has `where Self: Sized`, which leaves it out of `dyn Trait`.
fn is_local(item: &TraitItemFn) -> bool {
    let mut predicates = item.sig.generics.where_clause.iter().flat_map(|it| &it.predicates);
    predicates.any(|predicate| {
        matches!(predicate, WherePredicate::Type(it)
            if matches!(&it.bounded_ty, Type::Path(it) if it.path.is_ident("Self"))
                && it.bounds.iter().any(|bound| is_trait(bound, &["Sized"])))
    })
}

/// Whether it is like `'a: 'b` or `Self: Sync + 'a`, which `#[async_trait]` writes.
fn only_orders_lifetimes(predicate: &WherePredicate) -> bool {
    let WherePredicate::Type(predicate) = predicate else { return true };
    let always_holds =
        |bound| matches!(bound, &TypeParamBound::Lifetime(_)) || is_trait(bound, &["Send", "Sync"]);
    matches!(&predicate.bounded_ty, Type::Path(it) if it.path.is_ident("Self"))
        && predicate.bounds.iter().all(always_holds)
}

/// The lifetime of a method's `self`, if it is named, and whether the borrow is exclusive.
fn receiver<'a>(sig: &'a syn::Signature, errors: &mut Errors) -> (Option<&'a Lifetime>, bool) {
    let Some(receiver) = sig.receiver() else {
        errors.add(&sig.ident, NEEDS_SELF);
        return (None, false);
    };
    let ReceiverKind::Reference(_, lifetime, mutability) = &receiver.kind else {
        errors.add(receiver, "objsys owns the instance; take `&self` or `&mut self`");
        return (None, false);
    };
    // With `&'static self`, a method could keep its instance past its destruction.
    if lifetime.as_ref().is_some_and(|it| it.ident == "static") {
        errors.add(receiver, "an instance is lent only for the call; write `&self`");
    }
    (lifetime.as_ref(), mutability.is_some())
}

/// A variable that the user's names cannot collide with.
pub fn local(stem: &str, index: usize) -> Ident {
    Ident::new(&format!("{stem}{index}"), Span::mixed_site())
}

fn kind(item: &TraitItemFn, errors: &mut Errors) -> Kind {
    let is_async = item.sig.asyncness.is_some() || returned_future(&item.sig).is_some();
    let mut kind = if is_async { Kind::Async } else { Kind::Short };
    for attribute in item.attrs.iter().filter(|it| it.path().is_ident("blocking")) {
        if !matches!(attribute.meta, Meta::Path(_)) {
            errors.add(attribute, "write `#[blocking]`, with no arguments");
        } else if kind == Kind::Async {
            errors.add(attribute, "an async method may already wait; remove `#[blocking]`");
        } else {
            kind = Kind::Blocking;
        }
    }
    kind
}
