//! `#[interface]`: parse and check the trait, then write its description, its callers and its shims.

mod caller;
mod marshal;
mod model;
mod shape;
mod shim;

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{ItemTrait, ReturnType, TraitItem, parse_quote};

use crate::attributes;
use model::Interface;

pub fn expand(arguments: TokenStream, item: ItemTrait) -> TokenStream {
    let declaration = declare(item.clone());
    let interface = match Interface::parse(arguments, &item) {
        Ok(interface) => interface,
        // The trait is still declared, so that its users report no errors of their own.
        Err(error) => {
            return [declaration, error.into_compile_error()].into_iter().collect();
        }
    };

    let (name, visibility) = (&item.ident, &item.vis);
    let methods = format_ident!("{name}Methods");
    let docs = format!(
        "The methods of a `Handle<dyn {name}>`: those of [`{name}`], each returning a `Result`."
    );
    let shape = shape::expand(&interface);
    let callers = interface.methods.iter().map(caller::expand);
    let shims = shim::expand(&interface);
    let hides_a_method =
        item.items.iter().any(|it| matches!(it, TraitItem::Fn(it) if it.sig.ident == "serialize"));
    let serializable =
        (!hides_a_method).then(|| quote!(impl __rt::SerializableHandle for dyn #name {}));

    quote! {
        #declaration

        #[doc = #docs]
        #[repr(transparent)]
        #visibility struct #methods<const PINNED: bool = false>(::objsys::__private::Caller);

        #[allow(
            dead_code, deprecated, improper_ctypes_definitions, long_running_const_eval,
            non_snake_case, unused_imports, unused_variables,
            clippy::all, clippy::pedantic, clippy::restriction
        )]
        const _: () = {
            use ::objsys::__private as __rt;

            #shape
            #shims
            #serializable

            impl<const __PINNED: bool> #methods<__PINNED> {
                #(#callers)*
            }

            unsafe impl ::objsys::Interface for dyn #name {
                type Methods = #methods;
                type PinnedMethods = #methods<true>;
                const SHAPE: __rt::shape::Link<__rt::shape::Interface> =
                    unsafe { __rt::shape::Link::new(&raw const __SHAPE) };
                const INFO: &'static __rt::InterfaceInfo = &__rt::InterfaceInfo {
                    name: __SHAPE.name,
                    id: ::core::any::TypeId::of::<dyn #name>(),
                    description: __DESCRIPTION,
                    methods: __METHODS,
                };
            }
        };
    }
}

/// The trait as its implementers see it: thread-safe, with futures that are `Send`, and usable as
/// `dyn Trait` even if it has async methods.
fn declare(mut item: ItemTrait) -> TokenStream {
    // Even if the trait names them: those may be traits of the user's own.
    item.supertraits.push(parse_quote!(::core::marker::Send));
    item.supertraits.push(parse_quote!(::core::marker::Sync));
    for member in &mut item.items {
        let TraitItem::Fn(method) = member else {
            continue;
        };
        method.attrs.retain(|it| !it.path().is_ident("blocking") && !attributes::is_ours(it));
        attributes::strip(&mut method.sig);
        if method.sig.asyncness.take().is_none() {
            continue;
        }
        let output = match &method.sig.output {
            ReturnType::Default => quote!(()),
            ReturnType::Type(_, output) => quote!(#output),
        };
        method.sig.output =
            parse_quote!(-> impl ::core::future::Future<Output = #output> + ::core::marker::Send);
        method
            .sig
            .generics
            .make_where_clause()
            .predicates
            .push(parse_quote!(Self: ::core::marker::Sized));
        if let Some(body) = &mut method.default {
            *body = parse_quote!({ async move #body });
        }
    }
    quote!(#item)
}
