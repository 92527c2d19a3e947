//! The bodies of the functions that copy a struct or an enum to and from its view.
//!
//! The generated code uses the variables `__scope`, `__raw`, `__out` and `__old`.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;

use super::model::{Field, Model, Record};

pub fn lend(model: &Model<'_>) -> TokenStream {
    let pattern = |record: &Record<'_>| record.value(|field| quote!(#field));
    if let Some(record) = model.as_struct() {
        let (pattern, first) = (pattern(record), lend_fields(record.first_fields()));
        let rest = if model.extensible {
            let added = record.added_fields().enumerate();
            let added = added.map(|(index, field)| lend_added(index, &[field]));
            quote! {
                let mut __list = __rt::AddedList::default();
                #({ #added })*
                __list.finish_struct(&mut __fields, __scope);
            }
        } else if record.fields.is_empty() {
            quote!(__fields.lend(&(), __scope)?;)
        } else {
            quote!()
        };
        return quote! {
            let (#pattern, mut __fields) = (self, __rt::RawFields::of(__out));
            #first
            #rest
        };
    }
    let first = model.first_variants().zip(0u32..).map(|(record, tag)| {
        let (pattern, fields) = (pattern(record), lend_fields(record.fields.iter()));
        quote!(#pattern => {
            let mut __fields = __rt::RawFields::write_tag(__out, #tag);
            #fields
        })
    });
    let tag = added_tag(model);
    let added = model.added_variants().enumerate().map(|(index, record)| {
        let (pattern, fields) = (pattern(record), Vec::from_iter(&record.fields));
        let lend = lend_added(index, &fields);
        quote!(#pattern => {
            let mut __list = __rt::AddedList::default();
            #lend
            __list.finish(&mut __rt::RawFields::write_tag(__out, #tag), __scope);
        })
    });
    quote!(match self { #(#first)* #(#added)* })
}

fn lend_fields<'a>(fields: impl Iterator<Item = &'a Field>) -> TokenStream {
    let fields = fields.map(|field| field.wire.wire_ref(&field.binding));
    quote!(#(__fields.lend(#fields, __scope)?;)*)
}

/// Adds a member with these fields to `__list`.
fn lend_added(index: usize, fields: &[&Field]) -> TokenStream {
    let (member, raws) = (member(index), fields.iter().map(|field| field.wire.raw()));
    let lend = lend_fields(fields.iter().copied());
    quote! {
        let mut __fields = __list.add(#member, &[#(::core::mem::size_of::<#raws>()),*], __scope);
        #lend
    }
}

/// The name and key of an added field or variant.
fn member(index: usize) -> TokenStream {
    quote!(const { __rt::AddedMember::of(<Self as __rt::shape::Defined>::DEFINITION, #index) })
}

/// The tag that all added variants share.
fn added_tag(model: &Model<'_>) -> u32 {
    model.first_variants().count() as u32
}

/// The body of `__lift_into`. A struct's fields are lifted in place. A variant's fields are lifted
/// into local variables, and the enum is then built from those.
pub fn lift(model: &Model<'_>) -> TokenStream {
    if let Some(record) = model.as_struct() {
        return lift_struct(record, model.extensible);
    }
    let name = model.input.ident.unraw().to_string();
    let first = model.first_variants().zip(0u32..).map(|(record, tag)| {
        let value = lift_variant(record);
        quote!(#tag => #value)
    });
    let added = model.extensible.then(|| {
        let (tag, members) = (added_tag(model), (0..).map(member));
        let values = model.added_variants().map(lift_variant);
        let other = match model.records.iter().find(|record| record.other) {
            Some(Record { variant, .. }) => quote!(__scope.growth.note_other(); Self::#variant {}),
            None => quote!(return ::core::result::Result::Err(__list.unknown_variant(#name));),
        };
        let cases = members.zip(values).map(|(member, value)| {
            quote!(if let ::core::option::Option::Some(mut __fields) = __list.find(#member)? #value)
        });
        quote!(#tag => {
            let __list = __rt::AddedView::next(&mut __fields);
            #(#cases else)* { #other }
        })
    });
    quote! {
        let (__tag, mut __fields) = __rt::RawFields::read_tag(__raw);
        __out.write(match __tag {
            #(#first)*
            #added
            _ => return ::core::result::Result::Err(__rt::bad_tag(#name, __tag)),
        });
    }
}

fn lift_struct(record: &Record<'_>, extensible: bool) -> TokenStream {
    let place = |Field { member, .. }: &Field| quote!(&raw mut (*__out).#member);
    let first = record.first_fields().map(|field| {
        let (binding, lift) = (&field.binding, lift_field(field, &place(field)));
        quote!(let #binding = #lift;)
    });
    let list = extensible.then(|| quote!(let __list = __rt::AddedView::next(&mut __fields);));
    let added = record.added_fields().enumerate().map(|(index, field)| {
        let (Field { binding, default, .. }, member, place) = (field, member(index), place(field));
        let lift = lift_field(field, &place);
        quote! {
            let #binding = match __list.find(#member)? {
                ::core::option::Option::Some(mut __fields) => #lift,
                ::core::option::Option::None => {
                    __scope.growth.note_default();
                    __rt::Filled::write_default(#place, || #default)
                }
            };
        }
    });
    let bindings = record.fields.iter().map(|field| &field.binding);
    quote! {
        let mut __fields = __rt::RawFields::of(__raw);
        #(#first)*
        #list
        #(#added)*
        #(#bindings.keep();)*
    }
}

fn lift_variant(record: &Record<'_>) -> TokenStream {
    let lifts = record.fields.iter().map(|field| {
        let (binding, slot) = (&field.binding, format_ident!("{}_slot", field.binding));
        let lift = lift_field(field, &quote!(#slot.as_mut_ptr()));
        quote! {
            let mut #slot = ::core::mem::MaybeUninit::uninit();
            let #binding = #lift;
        }
    });
    let value = record.value(|field| quote!(#field.take()));
    quote!({ #(#lifts)* #value })
}

fn lift_field(field: &Field, place: &TokenStream) -> TokenStream {
    let adapter = field.wire.adapter();
    quote!(__fields.lift_as::<#adapter>(#place, __scope)?)
}

/// The body of `__keep_unsent`. It keeps nothing for an enum, because the old and the new value may
/// be different variants.
pub fn keep_unsent(model: &Model<'_>) -> TokenStream {
    let Some(record) = model.as_struct() else {
        return quote!(0);
    };
    let keep = |Field { member, wire, .. }: &Field| {
        let adapter = wire.adapter();
        quote!(__fields.keep_unsent::<#adapter>(&mut self.#member, &mut __old.#member))
    };
    let first = record.first_fields().map(keep);
    let list = model.extensible.then(|| quote!(let __list = __rt::AddedView::next(&mut __fields);));
    let added = record.added_fields().enumerate().map(|(index, field)| {
        let (name, member, keep) = (&field.member, member(index), keep(field));
        quote! {
            match __list.find(#member) {
                ::core::result::Result::Ok(::core::option::Option::Some(mut __fields)) => #keep,
                _ => {
                    ::core::mem::swap(&mut self.#name, &mut __old.#name);
                    1
                }
            }
        }
    });
    quote! {
        let (mut __kept, mut __fields) = (0, __rt::RawFields::of(__raw));
        #(__kept += #first;)*
        #list
        #(__kept += #added;)*
        __kept
    }
}
