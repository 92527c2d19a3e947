//! `#[derive(Value)]`: a C mirror of the type, its description, and the conversions between them.

mod copy;
mod model;
mod shape;

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::{DeriveInput, Generics, Ident, Type, parse_quote};

use crate::attributes::{Options, Target};
use crate::types::{Errors, Position, blame};
use crate::wire::Wire;
use model::Model;

pub fn expand(input: &DeriveInput) -> TokenStream {
    implement(input)
        .unwrap_or_else(|error| [error.into_compile_error(), stand_in(input)].into_iter().collect())
}

/// Makes a type with errors a `Value` anyway, so that its users report no errors of their own.
fn stand_in(input: &DeriveInput) -> TokenStream {
    let (name, generics) = (&input.ident, thread_safe(input.generics.clone()));
    let (parameters, arguments, clause) = generics.split_for_impl();
    let mut lift_generics = generics.clone();
    lift_generics.params.insert(0, parse_quote!('__call));
    let (lift_parameters, _, _) = lift_generics.split_for_impl();
    quote! {
        unsafe impl #parameters ::objsys::Value for #name #arguments #clause {
            type Raw = u8;
            const TYPE: &'static ::objsys::__private::shape::Type = <u8 as ::objsys::Value>::TYPE;
        }
        unsafe impl #lift_parameters ::objsys::__private::Lift<'__call> for #name #arguments #clause {}
    }
}

fn implement(input: &DeriveInput) -> syn::Result<TokenStream> {
    let mut errors = Errors::default();
    let options = Options::parse(&input.attrs, Target::Type, &mut errors);
    let items = if let Some(conversion) = &options.conversion {
        if options.extensible {
            errors.add(&input.ident, "a converted type has no members here; remove `extensible`");
        }
        let (name, (_, arguments, _)) = (&input.ident, input.generics.split_for_impl());
        let ty: Type = parse_quote!(#name #arguments);
        let wire = Wire::new(&ty, Some(conversion), Position::Field, &mut errors);
        errors.into_result()?;
        converted(input, &wire.within(&model::parameters(input)))
    } else {
        let model = Model::parse(input, options.extensible, &mut errors);
        errors.into_result()?;
        field_by_field(&model)
    };
    Ok(quote! {
        #[allow(
            dead_code, deprecated, missing_docs, private_bounds, private_interfaces,
            unnameable_types, unused_unsafe, unused_variables,
            clippy::all, clippy::pedantic, clippy::restriction
        )]
        const _: () = {
            use ::objsys::__private as __rt;

            #items
        };
    })
}

fn field_by_field(model: &Model<'_>) -> TokenStream {
    let (name, written) = (&model.input.ident, &model.input.generics);
    let generics = bounded(written, &quote!(::objsys::Value));
    let (parameters, arguments, clause) = generics.split_for_impl();
    let value_clause = thread_safe(generics.clone()).where_clause;
    let mut lift_generics = thread_safe(bounded(written, &quote!(__rt::Lift<'__call>)));
    let lifetimes = written.lifetimes().map(|it| &it.lifetime);
    lift_generics.params.insert(0, parse_quote!('__call: #(#lifetimes)+*));
    let (lift_parameters, _, lift_clause) = lift_generics.split_for_impl();

    let fields = || model.records.iter().flat_map(|record| &record.fields);
    let requirements = fields().map(|field| field.wire.require());
    let borrows = fields().map(|field| {
        // The argument gets the field's span too, because an error about a hidden `'static` points
        // at the argument.
        let (ty, span) = (field.wire.ty(), field.wire.span());
        let scope = Ident::new("scope", span);
        quote_spanned!(span=> <#ty as __rt::Lift<'_>>::check_borrows(#scope);)
    });
    let scope = Ident::new("scope", blame(name));
    // Each default is repeated in this safe function. The place where it is really used is an
    // `unsafe` block, which would let the user's expression call unsafe code unnoticed.
    let defaults = fields().filter_map(|field| {
        let (member, default) = (&field.member, field.default.as_ref()?);
        Some(quote!(_ = |it: &mut Self| it.#member = #default;))
    });
    let (mirror, definition) = (shape::mirror(model, &generics), shape::definition(model));
    let (description, plain) = (shape::description(model), shape::is_plain(model));
    let (lend, lift, keep) = (copy::lend(model), copy::lift(model), copy::keep_unsent(model));

    quote! {
        #(#requirements)*
        #mirror

        impl #parameters ::core::marker::Copy for __Raw #arguments #clause {}
        impl #parameters ::core::clone::Clone for __Raw #arguments #clause {
            fn clone(&self) -> Self { *self }
        }

        impl #parameters __rt::shape::Defined for #name #arguments #clause {
            const DEFINITION: &'static __rt::shape::Definition = #definition;
        }

        unsafe impl #parameters ::objsys::Value for #name #arguments #value_clause {
            type Raw = __Raw #arguments;
            const TYPE: &'static __rt::shape::Type = #description;
            const PLAIN: bool = #plain;

            #[inline]
            unsafe fn __lend_into(&self, __scope: &__rt::Scope, __out: *mut __Raw #arguments)
                -> ::core::result::Result<(), __rt::Failure>
            {
                let __level = __rt::Level::enter::<Self>(__scope)?;
                unsafe { #lend }
                ::core::result::Result::Ok(())
            }

            #[inline]
            unsafe fn __lift_into(__raw: &__Raw #arguments, __scope: &__rt::Scope, __out: *mut Self)
                -> ::core::result::Result<(), __rt::Failure>
            {
                let __level = __rt::Level::enter::<Self>(__scope)?;
                unsafe { #lift }
                ::core::result::Result::Ok(())
            }

            #[inline]
            unsafe fn __keep_unsent(&mut self, __old: &mut Self, __raw: &__Raw #arguments) -> usize {
                unsafe { #keep }
            }
        }

        unsafe impl #lift_parameters __rt::Lift<'__call> for #name #arguments #lift_clause {
            fn check_borrows(#scope: &'__call __rt::Scope) {
                #(#borrows)*
                #(#defaults)*
            }
        }
    }
}

/// For a type that crosses as `wire`, under its own name.
fn converted(input: &DeriveInput, wire: &Wire) -> TokenStream {
    let (name, ty) = (&input.ident, wire.ty());
    let mut generics = thread_safe(input.generics.clone());
    if model::is_generic(input) {
        generics.make_where_clause().predicates.push(parse_quote!(#ty: ::objsys::Value));
    }
    let (parameters, arguments, clause) = generics.split_for_impl();
    let mut lift_generics = generics.clone();
    lift_generics.params.insert(0, parse_quote!('__call));
    let (lift_parameters, _, _) = lift_generics.split_for_impl();

    let (text, description) = (name.unraw().to_string(), wire.description());
    let (requirement, raw, lent) = (wire.require(), wire.raw(), wire.wire_ref(quote!(self)));
    let lifted = wire.plain_ok(quote!(unsafe { <#ty as ::objsys::Value>::__lift(__raw, __scope) }));
    quote! {
        #requirement

        unsafe impl #parameters ::objsys::Value for #name #arguments #clause {
            type Raw = #raw;
            const TYPE: &'static __rt::shape::Type = &__rt::shape::Type::As(#text, #description);
            const IN_WORD: bool = <#ty as ::objsys::Value>::IN_WORD;

            #[inline]
            fn __lend(&self, __scope: &__rt::Scope)
                -> ::core::result::Result<Self::Raw, __rt::Failure>
            {
                <#ty as ::objsys::Value>::__lend(#lent, __scope)
            }

            #[inline]
            unsafe fn __lift(__raw: &Self::Raw, __scope: &__rt::Scope)
                -> ::core::result::Result<Self, __rt::Failure>
            {
                #lifted
            }
        }

        // This is sound because `Serde` and `As` are values only if they borrow nothing.
        unsafe impl #lift_parameters __rt::Lift<'__call> for #name #arguments #clause {}
    }
}

fn bounded(generics: &Generics, bound: &TokenStream) -> Generics {
    let mut generics = generics.clone();
    for parameter in generics.type_params_mut() {
        parameter.bounds.push(parse_quote!(#bound));
    }
    generics
}

/// Adds the bound `Self: Send + Sync`. A field that is not `Send` or `Sync` causes an error of its
/// own, and this bound prevents further errors. The `for` keeps the compiler from checking the
/// bound where it is written.
fn thread_safe(mut generics: Generics) -> Generics {
    let bound = parse_quote!(for<'__any> Self: ::core::marker::Send + ::core::marker::Sync);
    generics.make_where_clause().predicates.push(bound);
    generics
}
