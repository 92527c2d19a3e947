//! Trait objects in signatures, each of which crosses as a handle.
//!
//! A `dyn Interface` arrives as that interface's proxy. For a closure, an iterator, a stream or a
//! future, this declares a private interface with one method. The sender implements it for the box,
//! and the receiver makes a new box that calls it.

use proc_macro2::TokenStream;
use quote::format_ident;
use syn::{
    GenericArgument, Ident, Path, PathArguments, PathSegment, ReturnType, Type, TypeParamBound,
    TypeTraitObject, parse_quote, parse_quote_spanned,
};

use super::borrowed;
use super::convert::{Conversion, Converted};
use super::marshal::code;
use super::model::local;
use crate::types::{Errors, Position, bare, binding, blame, is_trait};

const MARKERS: &[&str] = &["Send", "Sync", "Unpin"];
/// Traits that are certainly not interfaces. `types::check` tells the user what to write instead.
const OTHERS: &[&str] = &["Error", "StdError", "Any", "Debug", "Display"];

/// The private interfaces of one method.
pub struct Objects {
    /// The start of the interfaces' names. It is part of the method's key.
    prefix: String,
    /// The items that declare and implement each interface.
    pub declarations: Vec<Vec<syn::Item>>,
}

/// A pointer that owns a trait object, as it was written.
struct Owned<'a> {
    ty: &'a Type,
    object: TypeTraitObject,
    /// `Box` or `Arc`.
    pointer: &'static str,
    is_pinned: bool,
}

/// The one method of a private interface.
struct Operation {
    signature: TokenStream,
    result: Type,
    /// The code that runs the operation on `self`. `self` is a `Confined` box, unless `is_shared`
    /// is true.
    body: TokenStream,
    is_shared: bool,
    /// The value that the receiver puts in its own box. It uses a variable named `handle`.
    stand_in: TokenStream,
}

impl Objects {
    pub fn new(interface: &str, method: &str) -> Self {
        Self { prefix: format!("{interface}_{method}"), declarations: Vec::new() }
    }

    pub fn convert(&mut self, ty: &Type, position: Position, errors: &mut Errors) -> Converted {
        Converted::new(ty, &mut |ty| {
            super::errors::convert(ty, position).or_else(|| match ty {
                Type::Reference(_) if position == Position::Argument => lent(ty, errors),
                _ => self.owned(&Owned::parse(ty)?, errors),
            })
        })
    }

    fn owned(&mut self, owned: &Owned<'_>, errors: &mut Errors) -> Option<Conversion> {
        let Owned { ty, object, .. } = owned;
        let path = principal(object)?;
        for bound in &object.bounds {
            if matches!(bound, TypeParamBound::Lifetime(it) if it.ident != "static") {
                errors.add(bound, BORROWS);
            }
        }
        let Some(operation) = owned.operation(path.segments.last()?, errors) else {
            let is_interface = path.segments.last()?.arguments.is_none() && !owned.is_pinned;
            return is_interface.then(|| owned.interface(path));
        };
        let Operation { signature, result, body, is_shared, stand_in } = operation;
        if borrowed::to_owned(&result, None).is_changed() {
            errors.add(ty, "what this returns cannot borrow; use `String` for `&str`");
        }

        // The name is part of the key, so a build that may use the box in more ways does not fit.
        let is_sendable = owned.has("Send") && owned.pointer == "Box";
        let once = if owned.has("FnOnce") { "_once" } else { "" };
        let local = if is_shared || is_sendable { "" } else { "_local" };
        let name = format!("{}_{}{once}{local}", self.prefix, self.declarations.len());
        let interface = format_ident!("__{name}");
        let (implementer, value) = match (is_shared, is_sendable) {
            (true, _) => (code!(#ty), code!(value)),
            (_, true) => (code!(__rt::Confined<#ty>), code!(__rt::Confined::sendable(value))),
            _ => (code!(__rt::Confined<#ty>), code!(__rt::Confined::local(value))),
        };
        let blocking = (!owned.is_async()).then(|| code!(#[blocking]));
        let declaration = parse_quote!(trait #interface { #blocking #signature -> #result; });
        let declaration = super::expand_named(name, code!(no_proxy), declaration);
        let items: syn::File = parse_quote_spanned! { proc_macro2::Span::mixed_site()=>
            #declaration
            impl #interface for #implementer {
                #signature -> #result { #body }
            }
        };
        self.declarations.push(items.items);
        let wrap = owned.constructor();
        Some(Conversion {
            to: parse_quote_spanned!(blame(ty)=> ::objsys::Handle<dyn #interface>),
            forward: code!({ let value: #ty = value; ::objsys::Handle::<dyn #interface>::new(#value) }),
            backward: code!({ let handle = value; let value: #ty = #wrap(#stand_in); value }),
        })
    }
}

const BORROWS: &str = "its receiver may keep it, so it cannot borrow; \
     remove the lifetime, and move what it needs into it";

impl<'a> Owned<'a> {
    /// Recognises `Box<dyn ..>`, `Arc<dyn ..>`, `Pin<Box<dyn ..>>`, `BoxStream` and `BoxFuture`.
    fn parse(ty: &'a Type) -> Option<Self> {
        let (name, arguments) = split(ty)?;
        let owned = |object, pointer, is_pinned| Some(Self { ty, object, pointer, is_pinned });
        match (&*name.to_string(), &arguments[..]) {
            ("Pin", [GenericArgument::Type(inner)]) => {
                let Owned { object, pointer, .. } = Owned::parse(inner)?;
                owned(object, pointer, true)
            }
            (name @ ("Box" | "Arc"), [GenericArgument::Type(inner)]) => match bare(inner) {
                Type::TraitObject(it) => {
                    owned(it.clone(), if name == "Box" { "Box" } else { "Arc" }, false)
                }
                _ => None,
            },
            ("BoxStream", [lifetime @ GenericArgument::Lifetime(_), item]) => {
                owned(parse_quote!(dyn Stream<Item = #item> + Send + #lifetime), "Box", true)
            }
            ("BoxFuture", [lifetime @ GenericArgument::Lifetime(_), output]) => {
                owned(parse_quote!(dyn Future<Output = #output> + Send + #lifetime), "Box", true)
            }
            _ => None,
        }
    }

    fn has(&self, name: &str) -> bool {
        self.object.bounds.iter().any(|bound| is_trait(bound, &[name]))
    }

    fn is_async(&self) -> bool {
        self.has("Stream") || self.has("Future")
    }

    fn constructor(&self) -> TokenStream {
        match (self.pointer, self.is_pinned) {
            ("Box", false) => code!(::std::boxed::Box::new),
            ("Box", true) => code!(::std::boxed::Box::pin),
            _ => code!(::std::sync::Arc::new),
        }
    }

    fn interface(&self, path: &Path) -> Conversion {
        let (ty, wrap) = (self.ty, self.constructor());
        let share = if self.pointer == "Box" { code!(share_boxed) } else { code!(share_counted) };
        Conversion {
            to: parse_quote_spanned!(blame(ty)=> ::objsys::Handle<dyn #path>),
            forward: code!(@ty => __rt::#share::<dyn #path>(value)),
            backward: code!(@ty => { let value: #ty = #wrap(::objsys::Handle::proxy(&value)); value }),
        }
    }

    fn operation(&self, principal: &PathSegment, errors: &mut Errors) -> Option<Operation> {
        let name = principal.ident.to_string();
        if let PathArguments::Parenthesized(closure) = &principal.arguments {
            let types: Vec<_> = closure.inputs.iter().map(|input| &input.ty).collect();
            let names: Vec<_> = (0..types.len()).map(|index| local("argument", index)).collect();
            let result = match &closure.output {
                ReturnType::Type(_, ty) => (**ty).clone(),
                ReturnType::Default => parse_quote!(()),
            };
            let is_shared = name == "Fn" && self.has("Send") && self.has("Sync");
            let (receiver, closure) = match (is_shared, &*name) {
                (true, _) => (code!(&self), code!((**self))),
                (_, "FnOnce") => (code!(&mut self), code!(self.take())),
                _ => (code!(&mut self), code!(self.get())),
            };
            return Some(Operation {
                signature: code!(fn call(#receiver, #(#names: #types),*)),
                body: code!(#closure(#(#names),*)),
                stand_in: code! {
                    move |#(#names: #types),*| -> #result { __rt::or_panic((*handle).call(#(#names),*)) }
                },
                result,
                is_shared,
            });
        }

        let PathArguments::AngleBracketed(arguments) = &principal.arguments else { return None };
        let GenericArgument::AssocType(binding) = arguments.args.first()? else { return None };
        let item = &binding.ty;
        if self.is_async() && !self.has("Send") {
            errors.add(self.ty, "an async call may move between threads; add `+ Send`");
        }
        if name == "Stream" && !cfg!(feature = "futures") {
            errors.add(self.ty, "a stream needs the feature `futures` of objsys");
        }
        let next = parse_quote!(::core::option::Option<#item>);
        let (signature, result, body, stand_in) = match &*name {
            "Iterator" => (
                code!(fn next(&mut self)),
                next,
                code!(::core::iter::Iterator::next(self.get())),
                code!(::core::iter::from_fn(move || __rt::or_panic((*handle).next()))),
            ),
            "Stream" => (
                code!(async fn next(&mut self)),
                next,
                code!(__rt::stream::next(self.get()).await),
                code!(__rt::stream::from_calls(move || {
                    let handle = ::core::clone::Clone::clone(&handle);
                    async move { __rt::or_panic((*handle).next().await) }
                })),
            ),
            "Future" => (
                code!(async fn output(&mut self)),
                item.clone(),
                code!(self.take().await),
                code!(async move { __rt::or_panic((*handle).output().await) }),
            ),
            _ => return None,
        };
        Some(Operation { signature, result, body, is_shared: false, stand_in })
    }
}

/// If `ty` is a boxed future that borrows, returns its output type. A method that returns such a
/// future counts as an async method. This is the way to write one that can be called through `dyn`.
pub fn borrowing_future(ty: &Type) -> Option<Type> {
    let owned = Owned::parse(ty).filter(|it| it.is_pinned && it.has("Future") && it.has("Send"))?;
    let mut bounds = owned.object.bounds.iter();
    bounds.find(|it| matches!(it, TypeParamBound::Lifetime(it) if it.ident != "static"))?;
    binding(owned.object.bounds.iter().find(|it| is_trait(it, &["Future"]))?).cloned()
}

/// Converts `&dyn Interface` and `&mut dyn Interface`. The receiver's proxy lives in `scope`.
fn lent(ty: &Type, errors: &mut Errors) -> Option<Conversion> {
    let Type::Reference(reference) = ty else { return None };
    let Type::TraitObject(object) = bare(&reference.elem) else { return None };
    let path = principal(object)?;
    if !path.segments.last()?.arguments.is_none() {
        return None;
    }
    if let Some(lifetime) = reference.lifetime.as_ref().filter(|it| it.ident == "static") {
        errors.add(lifetime, "an object is lent only for the call; remove the lifetime");
    }
    let mutability = &reference.mutability;
    let mode = if mutability.is_some() { code!(Exclusive) } else { code!(Shared) };
    Some(Conversion {
        to: parse_quote_spanned!(blame(ty)=> __rt::Lent<dyn #path>),
        // The `Lent` is a local of the function that has the borrow, and is used only there. The
        // transmute changes only the trait object's lifetime.
        forward: code!(@ty => {
            let value: &#mutability (dyn #path + '_) = value;
            unsafe {
                let target = ::core::mem::transmute(::core::ptr::NonNull::from(value));
                __rt::Lent::<dyn #path>::new(target, __rt::Mode::#mode)
            }
        }),
        backward: code!(@ty => { let value: #ty = value.receive(&scope); value }),
    })
}

/// The one trait of a trait object that is not a marker, unless it is among [`OTHERS`].
fn principal(object: &TypeTraitObject) -> Option<&Path> {
    match object
        .bounds
        .iter()
        .find(|it| matches!(it, TypeParamBound::Trait(_)) && !is_trait(it, MARKERS))?
    {
        bound @ TypeParamBound::Trait(it) if !is_trait(bound, OTHERS) => Some(&it.path),
        _ => None,
    }
}

/// The `Name` and the arguments of a type that is written `Name<..>`.
fn split(ty: &Type) -> Option<(&Ident, Vec<&GenericArgument>)> {
    let Type::Path(path) = bare(ty) else { return None };
    let last = path.path.segments.last()?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
    Some((&last.ident, arguments.args.iter().collect()))
}
