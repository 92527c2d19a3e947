//! `#[objsys(..)]`, on types, fields, variants, methods and parameters.

use proc_macro2::Span;
use syn::meta::ParseNestedMeta;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, FnArg, Signature, Token, Type};

use crate::types::Errors;

/// How a type crosses, if not as itself.
#[derive(Clone)]
pub enum Conversion {
    Serde,
    As(Box<Type>),
    /// By its address. The span is that of the user's `unsafe`.
    Native {
        keyword: Span,
        unload: bool,
    },
}

#[derive(Default)]
pub struct Options {
    pub conversion: Option<Conversion>,
    pub extensible: bool,
    pub added: bool,
    pub other: bool,
    pub default: Option<Expr>,
}

/// What an attribute is written on.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Type,
    Field,
    Variant,
    Method,
    Parameter,
}

impl Target {
    fn choices(self) -> &'static str {
        match self {
            Self::Type => "a type takes `serde`, `as = Type` or `extensible`",
            Self::Field => "a field takes `serde`, `as = Type`, `added` or `default = value`",
            Self::Variant => "a variant takes `added` or `other`",
            Self::Method => "a method takes `returns(serde)` or `returns(as = Type)`",
            Self::Parameter => "a parameter takes `serde`, `as = Type` or `unsafe(native)`",
        }
    }
}

impl Options {
    pub fn parse(attributes: &[Attribute], target: Target, errors: &mut Errors) -> Self {
        let mut options = Self::default();
        for attribute in attributes.iter().filter(|it| is_ours(it)) {
            if let Err(error) = attribute.parse_nested_meta(|meta| options.read(&meta, target)) {
                errors.push(error);
            }
        }
        options
    }

    fn read(&mut self, meta: &ParseNestedMeta<'_>, target: Target) -> syn::Result<()> {
        let name = meta.path.get_ident().map(ToString::to_string).unwrap_or_default();
        match (name.as_str(), target) {
            ("extensible", Target::Type) => self.extensible = true,
            ("added", Target::Field | Target::Variant) => self.added = true,
            ("other", Target::Variant) => self.other = true,
            ("default", Target::Field) => self.default = Some(meta.value()?.parse()?),
            ("returns", Target::Method) => {
                meta.parse_nested_meta(|inner| self.read_conversion(&inner, target))?
            }
            ("unsafe", Target::Parameter) => self.convert(meta, native(meta)?)?,
            (_, Target::Type | Target::Field | Target::Parameter) => {
                self.read_conversion(meta, target)?
            }
            _ => return Err(meta.error(target.choices())),
        }
        Ok(())
    }

    fn read_conversion(&mut self, meta: &ParseNestedMeta<'_>, target: Target) -> syn::Result<()> {
        if meta.path.is_ident("serde") {
            self.convert(meta, Conversion::Serde)
        } else if meta.path.is_ident("as") && meta.input.peek(Token![=]) {
            self.convert(meta, Conversion::As(meta.value()?.parse()?))
        } else {
            Err(meta.error(target.choices()))
        }
    }

    fn convert(&mut self, meta: &ParseNestedMeta<'_>, conversion: Conversion) -> syn::Result<()> {
        match self.conversion.replace(conversion) {
            Some(_) => Err(meta.error("a type crosses in only one way; remove this or the other")),
            None => Ok(()),
        }
    }
}

/// Reads the rest of `unsafe(native)` or `unsafe(native, unload)`.
fn native(meta: &ParseNestedMeta<'_>) -> syn::Result<Conversion> {
    let mut words = Vec::new();
    meta.parse_nested_meta(|word| {
        words.push(word.path.require_ident()?.to_string());
        Ok(())
    })?;
    if words != ["native"] && words != ["native", "unload"] {
        return Err(meta.error("write `unsafe(native)` or `unsafe(native, unload)`"));
    }
    Ok(Conversion::Native { keyword: meta.path.span(), unload: words.len() == 2 })
}

pub fn is_ours(attribute: &Attribute) -> bool {
    attribute.path().is_ident("objsys")
}

/// Removes `#[objsys(..)]` from the parameters, because the compiler would reject it there.
pub fn strip(signature: &mut Signature) {
    for input in &mut signature.inputs {
        if let FnArg::Typed(typed) = input {
            typed.attrs.retain(|attribute| !is_ours(attribute));
        }
    }
}
