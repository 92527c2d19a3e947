//! Refuses types that cannot cross the boundary, and says what to write instead.
//!
//! These checks exist only to give better messages. A type alias can hide a type from them, but the
//! type must still implement the traits that the generated code needs.

use proc_macro2::Span;
use quote::ToTokens;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{GenericArgument, Ident, Lifetime, PathArguments, Type, TypeParamBound};

/// Gathers errors, so that all of them are reported at once.
#[derive(Default)]
pub struct Errors(Option<syn::Error>);

impl Errors {
    pub fn add(&mut self, at: impl ToTokens, message: &str) {
        self.push(syn::Error::new_spanned(at, message));
    }

    pub fn push(&mut self, error: syn::Error) {
        match &mut self.0 {
            Some(first) => first.combine(error),
            None => self.0 = Some(error),
        }
    }

    pub fn into_result(self) -> syn::Result<()> {
        self.0.map_or(Ok(()), Err)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Position {
    Argument,
    Result,
    Field,
}

pub fn check(ty: &Type, position: Position, errors: &mut Errors) {
    Checker { position, errors }.visit_type(ty);
}

/// A span for generated code, which makes its errors point at the user's `tokens`. It has the
/// macro's hygiene.
pub fn blame(tokens: &impl ToTokens) -> Span {
    Span::mixed_site().located_at(tokens.span())
}

/// Looks through parentheses, and the invisible groups that `macro_rules!` leaves.
pub fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

/// Whether `bound` is a trait with one of these names.
pub fn is_trait(bound: &TypeParamBound, names: &[&str]) -> bool {
    let TypeParamBound::Trait(bound) = bound else {
        return false;
    };
    bound.path.segments.last().is_some_and(|last| names.iter().any(|name| last.ident == name))
}

/// The `T` of a bound that is written `Trait<Name = T>`.
pub fn binding(bound: &TypeParamBound) -> Option<&Type> {
    let TypeParamBound::Trait(bound) = bound else { return None };
    let PathArguments::AngleBracketed(arguments) = &bound.path.segments.last()?.arguments else {
        return None;
    };
    let GenericArgument::AssocType(binding) = arguments.args.first()? else { return None };
    Some(&binding.ty)
}

const CLOSURES: &[&str] = &["Fn", "FnMut", "FnOnce"];
const CALLBACK: &str = "lend a callback as a whole argument, as `&dyn Fn(..)` or `&mut dyn FnMut(..)`; \
     to let it be kept, pass a `Box<dyn Fn(..)>` to a method, or put an `objsys::Handle` in a field";
const OBJECT: &str = "a trait object crosses only as a method's `Box`, `Arc` or `&` argument, or as its \
     `Box` or `Arc` result, alone or in an `Option`, `Result`, `Vec`, array or tuple; \
     here, mark the trait `#[objsys::interface]` and use `objsys::Handle<dyn Trait>`";
const ITERATOR: &str = "an iterator crosses as a method's `Box<dyn Iterator<Item = T>>`; \
     write that, or use a `Vec`";
const ANY: &str = "host and plugin cannot downcast each other's types; \
     give the interface a method for what the caller needs, or use an enum";
const TEXT: &str =
    "formatting cannot cross the plugin boundary; format it first, and pass the text";
pub const ITERATORS: &[&str] = &["Iterator", "DoubleEndedIterator", "ExactSizeIterator"];
const ERROR: &str = "an error crosses as `Box<dyn Error + Send + Sync>`; write that, or \
     use `String`, or an enum with `#[derive(objsys::Value)]`";

struct Checker<'a> {
    position: Position,
    errors: &'a mut Errors,
}

impl Checker<'_> {
    fn objection(&self, ty: &Type) -> Option<&'static str> {
        match ty {
            Type::Reference(reference) => {
                let is_static = reference.lifetime.as_ref().is_some_and(|it| it.ident == "static");
                match bare(&reference.elem) {
                    object @ Type::TraitObject(_) => self.objection(object),
                    _ if self.position == Position::Result => Some(
                        "a result cannot borrow from a plugin, which may be unloaded; return an owned \
                         value, or a `&` from the method itself, which its caller gets a copy of",
                    ),
                    _ if is_static => Some(
                        "a borrow lasts only for the call, so it cannot be `'static`; \
                         use a shorter borrow, or an owned value such as `String` or `Cow<'static, str>`",
                    ),
                    _ => None,
                }
            }
            Type::TraitObject(object) => {
                let has = |names| object.bounds.iter().any(|bound| is_trait(bound, names));
                Some(if has(CLOSURES) {
                    CALLBACK
                } else if object.bounds.iter().any(is_error) {
                    ERROR
                } else if has(ITERATORS) {
                    ITERATOR
                } else if has(&["Any"]) {
                    ANY
                } else if has(&["Debug", "Display"]) {
                    TEXT
                } else {
                    OBJECT
                })
            }
            Type::ImplTrait(object) if object.bounds.iter().any(|it| is_trait(it, CLOSURES)) => {
                Some(CALLBACK)
            }
            Type::ImplTrait(object) if object.bounds.iter().any(|it| is_trait(it, ITERATORS)) => {
                Some(ITERATOR)
            }
            Type::ImplTrait(_) => Some(
                "`impl Trait` cannot cross the plugin boundary; \
                 use a concrete type, an `objsys::Handle<dyn Trait>`, or `async fn` for a future",
            ),
            Type::FnPtr(_) => Some(CALLBACK),
            Type::Never(_) => Some("`!` cannot cross the plugin boundary; use `Infallible`"),
            Type::Ptr(_) => Some("a raw pointer cannot cross the plugin boundary; use a slice"),
            Type::Path(path) if path.path.is_ident("Self") && self.position != Position::Field => {
                Some("`Self` differs between versions; use `objsys::Handle<dyn Trait>`")
            }
            _ if last_argument(ty).is_some_and(|(name, _)| name == "Rc") => {
                Some("a value must be `Send` and `Sync`; use `Arc`")
            }
            _ => None,
        }
    }
}

impl Visit<'_> for Checker<'_> {
    fn visit_type(&mut self, ty: &Type) {
        if let Some(message) = self.objection(ty) {
            return self.errors.add(ty, message);
        }
        match last_argument(ty) {
            // A `Cow` always arrives owned, so its lifetime does not matter.
            Some((name, inner)) if name == "Cow" => self.visit_type(inner),
            Some((name, _)) if name == "PhantomData" => {}
            Some((name, inner)) if name == "Box" && is_shareable_error(inner) => {}
            _ if is_handle(ty) => {}
            _ => visit::visit_type(self, ty),
        }
    }

    fn visit_lifetime(&mut self, lifetime: &Lifetime) {
        if self.position == Position::Result {
            self.errors.add(lifetime, "a result cannot borrow; return a type that owns its data");
        } else if lifetime.ident == "static" {
            self.errors.add(lifetime, "a borrow lasts only for the call; write `'_`");
        }
    }
}

/// The `Name` and `T` of a type that is written `Name<.., T>`.
pub fn last_argument(ty: &Type) -> Option<(&Ident, &Type)> {
    let Type::Path(path) = ty else { return None };
    let last = path.path.segments.last()?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else {
        return None;
    };
    match arguments.args.last()? {
        GenericArgument::Type(inner) => Some((&last.ident, bare(inner))),
        _ => None,
    }
}

/// Whether `ty` is `Something<dyn Trait>`, and not one of the standard pointers.
fn is_handle(ty: &Type) -> bool {
    matches!(last_argument(ty), Some((name, Type::TraitObject(_))) if name != "Box" && name != "Arc")
}

pub fn is_error(bound: &TypeParamBound) -> bool {
    is_trait(bound, &["Error", "StdError"])
}

pub fn is_shareable_error(ty: &Type) -> bool {
    let Type::TraitObject(object) = ty else { return false };
    let has = |name| object.bounds.iter().any(|bound| is_trait(bound, &[name]));
    object.bounds.iter().any(is_error) && has("Send") && has("Sync")
}
