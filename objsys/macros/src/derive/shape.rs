//! A type's description, and the C mirror that has the layout which the description stands for.

use std::env;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use proc_macro2::TokenStream;
use quote::quote;
use syn::Generics;
use syn::ext::IdentExt;

use super::model::{Field, Model, Record, is_generic};

/// Declares `__Raw`: a C struct, or a tag followed by a union of C structs.
pub fn mirror(model: &Model<'_>, generics: &Generics) -> TokenStream {
    let clause = &generics.where_clause;
    let raws =
        |record: &Record<'_>| record.first_fields().map(|it| it.wire.raw()).collect::<Vec<_>>();
    // `RawAdded` names the type itself, because added members may be the only ones that use one of
    // its parameters. That takes no space.
    let (name, (_, arguments, _)) = (&model.input.ident, generics.split_for_impl());
    let added = model.extensible.then(|| quote!(__rt::RawAdded<#name #arguments>));
    if let Some(record) = model.as_struct() {
        let mut fields = raws(record);
        fields.extend(added);
        // C has no empty struct.
        fields.extend(fields.is_empty().then(|| quote!(u8)));
        return quote!(#[repr(C)] pub struct __Raw #generics (#(#fields),*) #clause;);
    }
    let has_fields = model.extensible || model.records.iter().any(|it| !it.fields.is_empty());
    let repr = if has_fields { quote!(C, u32) } else { quote!(u32) };
    let variants = model.first_variants().map(|record| {
        let (variant, fields) = (record.variant, raws(record));
        if fields.is_empty() { quote!(#variant) } else { quote!(#variant(#(#fields),*)) }
    });
    let variants = variants.chain(added.map(|added| quote!(__Added(#added))));
    quote!(#[repr(#repr)] pub enum __Raw #generics #clause { #(#variants),* })
}

/// The value of `TYPE`.
pub fn description(model: &Model<'_>) -> TokenStream {
    let name = &model.input.ident;
    let target = if is_generic(model.input) {
        quote!(<Self as __rt::shape::Defined>::DEFINITION)
    } else {
        let lifetimes = model.input.generics.lifetimes().map(|_| quote!('static));
        quote!({
            static DEFINITION: __rt::shape::Definition =
                *<#name<#(#lifetimes),*> as __rt::shape::Defined>::DEFINITION;
            &raw const DEFINITION
        })
    };
    quote!(&__rt::shape::Type::Defined(unsafe { __rt::shape::Link::new(#target) }))
}

/// The value of `DEFINITION`.
pub fn definition(model: &Model<'_>) -> TokenStream {
    let name = model.input.ident.unraw().to_string();
    let id = if is_generic(model.input) {
        quote!("")
    } else {
        // The id needs a counter and the crate's version, because one line may declare two types of
        // the same name, and one build may contain two releases of a crate.
        static DERIVED: AtomicUsize = AtomicUsize::new(0);
        let release = env::var("CARGO_PKG_VERSION").unwrap_or_default();
        let unique = format!("::{name}:{release}:{}:", DERIVED.fetch_add(1, Relaxed));
        quote!(::core::concat!(::core::module_path!(), #unique, ::core::line!()))
    };
    let added = |members: Vec<TokenStream>| {
        model.extensible.then(|| quote!(("added", &__rt::shape::Type::Added(&[#(#members),*]))))
    };
    let body = if let Some(record) = model.as_struct() {
        let added = added(record.added_fields().map(field).collect());
        let fields = record.first_fields().map(field).chain(added);
        quote!(Struct(&[#(#fields),*]))
    } else {
        let added = added(model.added_variants().map(added_variant).collect());
        let variants = model.first_variants().map(|record| {
            let (name, fields) = (record.name(), record.fields.iter().map(field));
            quote!((#name, &[#(#fields),*]))
        });
        let variants = variants.chain(added.map(|added| quote!(("Added", &[#added]))));
        quote!(Enum(&[#(#variants),*]))
    };
    quote!(&__rt::shape::Definition { name: #name, id: #id, body: __rt::shape::Body::#body })
}

fn field(field: &Field) -> TokenStream {
    let (name, description) = (field.name(), field.wire.description());
    quote!((#name, #description))
}

/// An added variant is described as a struct of its fields.
fn added_variant(record: &Record<'_>) -> TokenStream {
    let (name, fields) = (record.name(), record.fields.iter().map(field));
    quote! {
        (#name, &__rt::shape::Type::Defined(unsafe {
            __rt::shape::Link::new(const {
                &__rt::shape::Definition {
                    name: #name,
                    id: "",
                    body: __rt::shape::Body::Struct(&[#(#fields),*]),
                }
            })
        }))
    }
}

/// The value of `PLAIN`: whether the struct's layout is exactly that of its mirror, whether by
/// `#[repr(C)]` or by chance.
pub fn is_plain(model: &Model<'_>) -> TokenStream {
    let Some(Record { fields, .. }) = model.as_struct().filter(|_| !model.extensible) else {
        return quote!(false);
    };
    let (types, members) =
        (fields.iter().map(|it| it.wire.ty()), fields.iter().map(|it| &it.member));
    let indices = (0..fields.len()).map(syn::Index::from);
    quote! {
        ::core::mem::size_of::<Self>() == ::core::mem::size_of::<Self::Raw>()
            && ::core::mem::align_of::<Self>() == ::core::mem::align_of::<Self::Raw>()
            #(&& <#types as ::objsys::Value>::PLAIN
              && ::core::mem::offset_of!(Self, #members) == ::core::mem::offset_of!(Self::Raw, #indices))*
    }
}
