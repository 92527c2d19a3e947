//! The type that crosses for a parameter, a result or a field, and the conversions to and from it.
//!
//! That type differs from the one that the user wrote if an attribute says so. It also differs if
//! the user's type cannot cross. A stand-in then lets all the generated code compile, so that
//! [`Wire::require`] gives the only error.

use proc_macro2::{Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{GenericArgument, PathArguments, Type, parse_quote_spanned};

use crate::attributes::Conversion;
use crate::types::{self, Errors, Position, bare, blame};

#[derive(Clone)]
pub struct Wire {
    /// The type that has to be a `Value`.
    wanted: Type,
    /// An `Adapter` from the written type to `wanted`.
    adapter: TokenStream,
    /// Whether `wanted` is free of type parameters, so that a constant can test whether it is a
    /// `Value`.
    is_concrete: bool,
    native: Option<Native>,
    span: Span,
}

#[derive(Clone)]
struct Native {
    keyword: Span,
    /// The borrowed type, with every lifetime `'static`.
    identity: TokenStream,
}

impl Wire {
    /// For a type with no attribute, which has been checked.
    pub fn direct(ty: &Type) -> Self {
        let span = blame(ty);
        let adapter = quote_spanned!(span=> __rt::Direct<#ty>);
        Self { wanted: ty.clone(), adapter, is_concrete: true, native: None, span }
    }

    pub fn new(
        ty: &Type,
        conversion: Option<&Conversion>,
        position: Position,
        errors: &mut Errors,
    ) -> Self {
        let span = blame(ty);
        let wrap = |inner: &Type| -> Type {
            match conversion {
                Some(Conversion::As(other)) => {
                    parse_quote_spanned!(span=> __rt::As<#inner, #other>)
                }
                _ => parse_quote_spanned!(span=> ::objsys::Serde<#inner>),
            }
        };
        if let (Some(_), Type::Reference(reference)) = (conversion, bare(ty)) {
            // What is inside the wrapper may be anything, but the borrow follows the usual rules.
            let (and, lifetime) = (&reference.and_token, &reference.lifetime);
            let unit = quote_spanned!(ty.span()=> ());
            types::check(&syn::parse_quote!(#and #lifetime #unit), position, errors);
        }
        let mut wanted = bare(ty).clone();
        let (mut adapter, mut native) = (quote_spanned!(span=> Wrapped), None);
        match (conversion, &mut wanted) {
            (None, _) => {
                types::check(ty, position, errors);
                return Self::direct(ty);
            }
            (Some(&Conversion::Native { keyword, unload }), Type::Reference(reference)) => {
                let identity = with_lifetimes(reference.elem.to_token_stream(), "static");
                wanted = parse_quote_spanned!(span=> __rt::Native<#ty, #identity, #unload>);
                native = Some(Native { keyword, identity });
            }
            (Some(Conversion::Native { .. }), _) => {
                errors.add(ty, "a native type can only be borrowed; write `&T` or `&mut T`");
            }
            (_, Type::Reference(reference)) => match &mut *reference.elem {
                Type::Slice(slice) => *slice.elem = wrap(&slice.elem),
                inner => *inner = wrap(inner),
            },
            (_, whole) => match ok_type(whole).filter(|_| position == Position::Result) {
                Some(ok) => (*ok, adapter) = (wrap(ok), quote_spanned!(span=> WrappedOk)),
                None => *whole = wrap(whole),
            },
        }
        let adapter = quote_spanned!(span=> __rt::#adapter<#wanted>);
        Self { wanted, adapter, is_concrete: true, native, span }
    }

    /// Records whether the type mentions any of the type or const `parameters` that are in scope.
    pub fn within(self, parameters: &[&Ident]) -> Self {
        Self { is_concrete: !mentions(self.wanted.to_token_stream(), parameters), ..self }
    }

    /// The type that implements `Adapter`.
    pub fn adapter(&self) -> TokenStream {
        let adapter = &self.adapter;
        if !self.is_concrete {
            return adapter.clone();
        }
        let wanted = self.without_lifetimes();
        quote_spanned! { self.span=>
            __rt::Checked<#adapter, {
                use __rt::NotValue as _;
                <__rt::Probe<#wanted>>::IS_VALUE
            }>
        }
    }

    /// The `Value` that crosses.
    pub fn ty(&self) -> TokenStream {
        self.item("Wire")
    }

    /// Its description.
    pub fn description(&self) -> TokenStream {
        let ty = self.ty();
        quote_spanned!(self.span=> <#ty as ::objsys::Value>::TYPE)
    }

    /// The type of its view.
    pub fn raw(&self) -> TokenStream {
        let ty = self.ty();
        quote_spanned!(self.span=> <#ty as ::objsys::Value>::Raw)
    }

    /// Converts a value of the written type.
    pub fn wire(&self, plain: impl ToTokens) -> TokenStream {
        self.call("wire", plain)
    }

    /// Converts a reference to the written type.
    pub fn wire_ref(&self, plain: impl ToTokens) -> TokenStream {
        self.call("wire_ref", plain)
    }

    /// Converts a value back to the written type.
    pub fn plain(&self, wire: impl ToTokens) -> TokenStream {
        self.call("plain", wire)
    }

    /// Converts the value in a `Result` back to the written type.
    pub fn plain_ok(&self, wire: impl ToTokens) -> TokenStream {
        self.call("plain_ok", wire)
    }

    /// Items that fail to compile if the type cannot cross, or if it is native and the user's crate
    /// forbids `unsafe`.
    pub fn require(&self) -> TokenStream {
        if !self.is_concrete {
            return quote!();
        }
        let wanted = self.without_lifetimes();
        let keyword = self.native.iter().map(|it| quote_spanned!(it.keyword=> unsafe {}));
        quote_spanned! { self.span=>
            const _: bool = <#wanted as ::objsys::Value>::PLAIN;
            #(#[allow(unused_unsafe)] const _: () = #keyword;)*
        }
    }

    /// A span that makes errors point at the type that the user wrote.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The type whose `TypeId` both sides must agree on, if this is a native borrow.
    pub fn identity(&self) -> Option<&TokenStream> {
        self.native.as_ref().map(|native| &native.identity)
    }

    fn without_lifetimes(&self) -> TokenStream {
        with_lifetimes(self.wanted.to_token_stream(), "_")
    }

    fn item(&self, name: &str) -> TokenStream {
        let (adapter, name) = (self.adapter(), Ident::new(name, self.span));
        quote_spanned!(self.span=> <#adapter as __rt::Adapter>::#name)
    }

    fn call(&self, name: &str, argument: impl ToTokens) -> TokenStream {
        let function = self.item(name);
        quote_spanned!(self.span=> #function(#argument))
    }
}

/// The `T` of a type that is written `Result<T, ..>`, with any path before it.
fn ok_type(ty: &mut Type) -> Option<&mut Type> {
    let Type::Path(path) = ty else { return None };
    let last = path.path.segments.last_mut().filter(|it| it.ident == "Result")?;
    let PathArguments::AngleBracketed(arguments) = &mut last.arguments else {
        return None;
    };
    match arguments.args.first_mut()? {
        GenericArgument::Type(ok) => Some(ok),
        _ => None,
    }
}

/// Renames every lifetime except `'static` to `name`.
fn with_lifetimes(tokens: TokenStream, name: &str) -> TokenStream {
    replace_idents(tokens, &|ident, is_lifetime| {
        (is_lifetime && ident != "static")
            .then(|| Ident::new(name, ident.span()).into_token_stream())
    })
}

/// `replacement` is given each identifier, and whether it is the name of a lifetime.
pub fn replace_idents(
    tokens: TokenStream,
    replacement: &dyn Fn(&Ident, bool) -> Option<TokenStream>,
) -> TokenStream {
    let mut after_quote = false;
    let replace = |token: TokenTree| {
        let is_quote = matches!(&token, TokenTree::Punct(punct) if punct.as_char() == '\'');
        let is_lifetime = std::mem::replace(&mut after_quote, is_quote);
        match &token {
            TokenTree::Ident(ident) => replacement(ident, is_lifetime).unwrap_or(token.into()),
            TokenTree::Group(old) => {
                let mut new =
                    Group::new(old.delimiter(), replace_idents(old.stream(), replacement));
                new.set_span(old.span());
                new.into_token_stream()
            }
            _ => token.into(),
        }
    };
    tokens.into_iter().flat_map(replace).collect()
}

pub fn mentions(tokens: TokenStream, names: &[&Ident]) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(ident) => names.contains(&&ident),
        TokenTree::Group(group) => mentions(group.stream(), names),
        _ => false,
    })
}
