//! `#[derive(Value)]`: a C mirror of the type, its description, and the conversions between them.

use std::env;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::visit::{self, Visit};
use syn::{Data, DeriveInput, Fields, Generics, Ident, Member, Meta, Type, TypePath, parse_quote};

use crate::types::{self, Errors, Position, blame};

/// A struct, or one variant of an enum.
struct Record<'a> {
    /// `None` for a struct.
    variant: Option<&'a Ident>,
    members: Vec<Member>,
    types: Vec<&'a Type>,
}

pub fn expand(input: &DeriveInput) -> syn::Result<TokenStream> {
    let records = records(input)?;
    let name = &input.ident;
    let generics = bounded(&input.generics, &quote!(::objsys::Value));
    let (parameters, arguments, clause) = generics.split_for_impl();
    let mut lift_generics = bounded(&input.generics, &quote!(__rt::Lift<'__call>));
    let lifetimes = input.generics.lifetimes().map(|it| &it.lifetime);
    lift_generics.params.insert(0, parse_quote!('__call: #(#lifetimes)+*));
    let (lift_parameters, _, lift_clause) = lift_generics.split_for_impl();

    let mirror = mirror(&records, &generics, &quote!(#name #arguments));
    let (description, plain) = (describe(input), plain(&records));
    let definition = define(input, &records);
    let scope = Ident::new("scope", Span::mixed_site());
    let lend = records.iter().zip(0..).map(|(record, tag)| record.lend(tag));
    let lift = lift(name, &records);
    let checks = records.iter().flat_map(|record| &record.types).map(|ty| {
        // Located too, since it is what an error about a hidden `'static` points at.
        let scope = Ident::new("scope", blame(ty));
        quote_spanned!(blame(ty)=> <#ty as __rt::Lift<'_>>::check_borrows(#scope);)
    });

    Ok(quote! {
        #[allow(
            dead_code, deprecated, missing_docs, private_bounds, private_interfaces,
            unnameable_types, unused_mut, unused_unsafe, unused_variables,
            clippy::all, clippy::pedantic, clippy::restriction
        )]
        const _: () = {
            use ::objsys::__private as __rt;

            #mirror

            impl #parameters ::core::marker::Copy for __Raw #arguments #clause {}
            impl #parameters ::core::clone::Clone for __Raw #arguments #clause {
                fn clone(&self) -> Self { *self }
            }

            impl #parameters __rt::shape::Defined for #name #arguments #clause {
                const DEFINITION: &'static __rt::shape::Definition = &#definition;
            }

            unsafe impl #parameters ::objsys::Value for #name #arguments #clause {
                type Raw = __Raw #arguments;
                const TYPE: &'static __rt::shape::Type = #description;
                const PLAIN: bool = #plain;

                #[inline]
                unsafe fn __lend_into(&self, #scope: &__rt::Scope, __out: *mut __Raw #arguments)
                    -> ::core::result::Result<(), __rt::Failure>
                {
                    let __level = __rt::Level::enter::<Self>(#scope)?;
                    unsafe { match self { #(#lend)* } }
                    ::core::result::Result::Ok(())
                }

                #[inline]
                unsafe fn __lift_into(__raw: &__Raw #arguments, #scope: &__rt::Scope, __out: *mut Self)
                    -> ::core::result::Result<(), __rt::Failure>
                {
                    let __level = __rt::Level::enter::<Self>(#scope)?;
                    unsafe { #lift }
                    ::core::result::Result::Ok(())
                }
            }

            unsafe impl #lift_parameters __rt::Lift<'__call> for #name #arguments #lift_clause {
                fn check_borrows(#scope: &'__call __rt::Scope) {
                    #(#checks)*
                }
            }
        };
    })
}

/// Lifts each field: a struct's in place, and a variant's beside the enum, which is then made of them.
fn lift(name: &Ident, records: &[Record<'_>]) -> TokenStream {
    if let [record @ Record { variant: None, members, .. }] = records {
        let places = members.iter().map(|member| quote!(&raw mut (*__out).#member));
        let (lifts, fields) = (record.lift(places), record.bindings());
        return quote! {
            let mut __fields = __rt::RawFields::of(__raw);
            #lifts
            #(#fields.keep();)*
        };
    }
    let arms = records.iter().zip(0u32..).map(|(record, tag)| {
        let slots: Vec<_> = (0..record.types.len()).map(|it| format_ident!("__slot{it}")).collect();
        let lifts = record.lift(slots.iter().map(|slot| quote!(#slot.as_mut_ptr())));
        let taken: Vec<_> = record.bindings().iter().map(|field| quote!(#field.take())).collect();
        let value = record.value(&taken);
        quote!(#tag => {
            #(let mut #slots = ::core::mem::MaybeUninit::uninit();)*
            #lifts
            #value
        })
    });
    let name = name.unraw().to_string();
    quote! {
        let (__tag, mut __fields) = __rt::RawFields::read_tag(__raw);
        __out.write(match __tag {
            #(#arms)*
            _ => return ::core::result::Result::Err(__rt::bad_tag(#name, __tag)),
        });
    }
}

fn records(input: &DeriveInput) -> syn::Result<Vec<Record<'_>>> {
    let mut errors = Errors::default();
    let records = match &input.data {
        Data::Struct(data) => vec![Record::new(None, &data.fields)],
        Data::Enum(data) => {
            if data.variants.is_empty() {
                errors.add(&input.ident, "an enum needs a variant to be passed; add one");
            }
            data.variants.iter().map(|it| Record::new(Some(&it.ident), &it.fields)).collect()
        }
        Data::Union(data) => {
            errors.add(data.union_token, "a union cannot be passed; use an enum");
            Vec::new()
        }
    };
    for ty in records.iter().flat_map(|record| &record.types) {
        types::check(ty, Position::Field, &mut errors);
        if is_generic(input) {
            Recursion(&input.ident, &mut errors).visit_type(ty);
        }
    }
    for attribute in &input.attrs {
        if let Meta::List(list) = &attribute.meta
            && list.path.is_ident("repr")
            && list.tokens.to_string().contains("packed")
        {
            errors.add(attribute, "a field must be aligned to be lent; remove `packed`");
        }
    }
    errors.into_result().map(|()| records)
}

/// Refuses each mention of the generic type with this name.
struct Recursion<'a>(&'a Ident, &'a mut Errors);

impl Visit<'_> for Recursion<'_> {
    fn visit_type_path(&mut self, ty: &TypePath) {
        match ty.path.segments.first().filter(|_| ty.path.segments.len() == 1) {
            Some(only) if only.ident == *self.0 || only.ident == "Self" => {
                self.1.add(ty, "a type cannot be both generic and recursive; make it concrete")
            }
            _ => visit::visit_type_path(self, ty),
        }
    }
}

fn bounded(generics: &Generics, bound: &TokenStream) -> Generics {
    let mut generics = generics.clone();
    for parameter in generics.type_params_mut() {
        parameter.bounds.push(parse_quote!(#bound));
    }
    generics
}

/// Declares `__Raw`: a C struct, or a tag followed by a union of C structs.
fn mirror(records: &[Record<'_>], generics: &Generics, original: &TokenStream) -> TokenStream {
    let clause = &generics.where_clause;
    let fields = |record: &Record<'_>| {
        let types = record.types.iter().map(|ty| {
            let named = replace_self(quote!(#ty), original);
            quote_spanned!(blame(ty)=> <#named as ::objsys::Value>::Raw)
        });
        quote!(#(#types),*)
    };
    if let [record @ Record { variant: None, .. }] = records {
        // C has no empty struct.
        let fields = if record.types.is_empty() { quote!(u8) } else { fields(record) };
        return quote!(#[repr(C)] pub struct __Raw #generics (#fields) #clause;);
    }
    let has_fields = records.iter().any(|record| !record.types.is_empty());
    let repr = if has_fields { quote!(C, u32) } else { quote!(u32) };
    let variants = records.iter().map(|record| {
        let (variant, fields) = (record.variant, fields(record));
        if record.types.is_empty() { quote!(#variant) } else { quote!(#variant(#fields)) }
    });
    quote!(#[repr(#repr)] pub enum __Raw #generics #clause { #(#variants),* })
}

/// Inside `__Raw`, `Self` would mean the mirror.
fn replace_self(tokens: TokenStream, with: &TokenStream) -> TokenStream {
    use proc_macro2::{Group, TokenTree};
    let replace = |token| match token {
        TokenTree::Ident(ident) if ident == "Self" => with.clone(),
        TokenTree::Group(group) => {
            let group = Group::new(group.delimiter(), replace_self(group.stream(), with));
            quote!(#group)
        }
        token => token.into(),
    };
    tokens.into_iter().flat_map(replace).collect()
}

/// A type can only mention itself through a static, and a static cannot be generic.
fn is_generic(input: &DeriveInput) -> bool {
    input.generics.params.len() > input.generics.lifetimes().count()
}

fn describe(input: &DeriveInput) -> TokenStream {
    let name = &input.ident;
    let target = if is_generic(input) {
        quote!(<Self as __rt::shape::Defined>::DEFINITION)
    } else {
        let lifetimes = input.generics.lifetimes().map(|_| quote!('static));
        quote!({
            static DEFINITION: __rt::shape::Definition = *<#name<#(#lifetimes),*> as __rt::shape::Defined>::DEFINITION;
            &raw const DEFINITION
        })
    };
    quote!(&__rt::shape::Type::Defined(unsafe { __rt::shape::Link::new(#target) }))
}

fn define(input: &DeriveInput, records: &[Record<'_>]) -> TokenStream {
    let name = input.ident.unraw().to_string();
    let id = if is_generic(input) {
        quote!("")
    } else {
        // One line may declare two types of one name, and one build may have two releases of a crate.
        static DERIVED: AtomicUsize = AtomicUsize::new(0);
        let release = env::var("CARGO_PKG_VERSION").unwrap_or_default();
        let unique = format!("::{name}:{release}:{}:", DERIVED.fetch_add(1, Relaxed));
        quote!(::core::concat!(::core::module_path!(), #unique, ::core::line!()))
    };
    let body = if let [record @ Record { variant: None, .. }] = records {
        let fields = record.describe();
        quote!(Struct(#fields))
    } else {
        let names = records.iter().flat_map(|it| it.variant).map(|it| it.unraw().to_string());
        let fields = records.iter().map(Record::describe);
        quote!(Enum(&[#((#names, #fields)),*]))
    };
    quote!(__rt::shape::Definition { name: #name, id: #id, body: __rt::shape::Body::#body })
}

/// Whether the compiler happened, or was told, to lay a struct out exactly like its mirror.
fn plain(records: &[Record<'_>]) -> TokenStream {
    let [Record { variant: None, members, types }] = records else {
        return quote!(false);
    };
    let indices = (0..members.len()).map(syn::Index::from);
    quote! {
        ::core::mem::size_of::<Self>() == ::core::mem::size_of::<Self::Raw>()
            && ::core::mem::align_of::<Self>() == ::core::mem::align_of::<Self::Raw>()
            #(&& <#types as ::objsys::Value>::PLAIN
              && ::core::mem::offset_of!(Self, #members) == ::core::mem::offset_of!(Self::Raw, #indices))*
    }
}

impl<'a> Record<'a> {
    fn new(variant: Option<&'a Ident>, fields: &'a Fields) -> Self {
        let types = fields.iter().map(|field| &field.ty).collect();
        Self { variant, members: fields.members().collect(), types }
    }

    fn bindings(&self) -> Vec<TokenStream> {
        let names = (0..self.types.len()).map(|index| format_ident!("__field{index}"));
        names.map(|name| quote!(#name)).collect()
    }

    /// The arm of a `match self` that writes this record's view.
    fn lend(&self, tag: u32) -> TokenStream {
        let scope = Ident::new("scope", Span::mixed_site());
        let start = match self.variant {
            Some(_) => quote!(write_tag(__out, #tag)),
            None => quote!(of(__out)),
        };
        let fields = self.types.iter().zip(self.bindings());
        let fields = fields.map(|(ty, field)| quote!(__fields.lend::<#ty>(#field, #scope)?;));
        let is_empty = self.variant.is_none() && self.types.is_empty();
        let filler = is_empty.then(|| quote!(__fields.lend(&(), #scope)?;));
        let pattern = self.value(&self.bindings());
        quote!(#pattern => {
            let mut __fields = __rt::RawFields::#start;
            #(#fields)*
            #filler
        })
    }

    /// Lifts each field into its place, and binds it.
    fn lift(&self, places: impl Iterator<Item = TokenStream>) -> TokenStream {
        let scope = Ident::new("scope", Span::mixed_site());
        let (types, fields) = (&self.types, self.bindings());
        quote!(#(let #fields = __fields.lift::<#types>(#places, #scope)?;)*)
    }

    /// The user's type with these fields, as a pattern or an expression.
    fn value(&self, fields: &[TokenStream]) -> TokenStream {
        let (variant, members) = (self.variant.iter(), &self.members);
        quote!(Self #(::#variant)* { #(#members: #fields),* })
    }

    fn describe(&self) -> TokenStream {
        let types = &self.types;
        let names = self.members.iter().map(|member| match member {
            Member::Named(name) => name.unraw().to_string(),
            Member::Unnamed(index) => index.index.to_string(),
        });
        quote!(&[#((#names, <#types as ::objsys::Value>::TYPE)),*])
    }
}
