//! `#[interface]`: parse and check the trait, then write its description, its callers and its shims.

mod borrowed;
mod caller;
mod convert;
mod errors;
mod marshal;
mod model;
mod objects;
mod proxy;
mod shape;
mod shim;
mod signature;

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::{ItemTrait, ReturnType, TraitItem, TraitItemFn, Type, parse_quote};

use crate::attributes;
use crate::types::is_trait;
use model::Interface;
use signature::has_opaque_future;

pub fn expand(arguments: TokenStream, item: ItemTrait) -> TokenStream {
    expand_named(item.ident.unraw().to_string(), arguments, item)
}

/// `label` is the interface's name in manifests.
fn expand_named(label: String, arguments: TokenStream, item: ItemTrait) -> TokenStream {
    let mut declaration = declare(item.clone());
    declaration.extend(misplaced_async_trait(&item));
    let interface = match Interface::parse(label, arguments, &item) {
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
    let default_bodies = proxy::default_bodies(&interface);
    let objects = interface.methods.iter().map(|method| {
        let (conditions, objects) = (&method.conditions, method.objects.iter().flatten());
        objects.map(|item| quote!(#conditions #item)).collect::<TokenStream>()
    });
    let (shape, shims) = (shape::expand(&interface), shim::expand(&interface));
    let proxy = proxy::expand(&interface);
    let callers = interface.methods.iter().map(caller::expand);
    let hides_a_method =
        item.items.iter().any(|it| matches!(it, TraitItem::Fn(it) if it.sig.ident == "serialize"));
    let serializable =
        (!hides_a_method).then(|| quote!(impl __rt::SerializableHandle for dyn #name {}));
    let rest = quote!(<__At as __rt::Position>::Rest);
    let next = interface.parents.iter().rfold(rest, |rest, it| quote!(__rt::Then<dyn #it, #rest>));

    quote! {
        #declaration

        #[doc = #docs]
        #[repr(transparent)]
        #visibility struct #methods<const PINNED: bool = false, At = ::objsys::__private::First>(
            ::objsys::__private::Caller,
            ::core::marker::PhantomData<fn() -> At>,
        );

        #[allow(
            dead_code, deprecated, improper_ctypes_definitions, long_running_const_eval,
            non_snake_case, unused_imports, unused_variables,
            clippy::all, clippy::pedantic, clippy::restriction
        )]
        const _: () = {
            #default_bodies

            const _: () = {
                use ::objsys::__private as __rt;

                // The user's types are repeated below, and must mean the same in every place. Some
                // of those places declare the following names, which would shadow a user's item of
                // the same name. Declaring them here shadows such an item in all the places alike.
                mod __A {}
                mod __At {}
                fn __PINNED() {}
                fn __callback() {}

                #(#objects)*
                #shape
                #shims
                #proxy
                #serializable

                impl<const __PINNED: bool, __At: __rt::Position> #methods<{ __PINNED }, __At> {
                    #(#callers)*
                }

                impl<const __PINNED: bool, __At: __rt::Position> ::core::ops::Deref
                    for #methods<{ __PINNED }, __At>
                {
                    type Target = <#next as __rt::Interfaces>::Methods<{ __PINNED }, __At, __COUNT>;

                    #[inline(always)]
                    fn deref(&self) -> &Self::Target {
                        unsafe { &*::core::ptr::from_ref(self).cast() }
                    }
                }

                #[diagnostic::do_not_recommend]
                impl<__A: #name + ?::core::marker::Sized> __rt::ExtendedBy<__A> for dyn #name {}

                unsafe impl ::objsys::Interface for dyn #name {
                    type Methods = #methods;
                    type PinnedMethods = #methods<true>;
                    type Proxy = __Proxy;
                    type MethodsAt<const __PINNED: bool, __At: __rt::Position> =
                        #methods<{ __PINNED }, __At>;
                    const LOCKED: bool = __LOCKED;
                    const ENTRIES: usize = __ENTRIES;
                    const DYN_VTABLE: &'static __rt::abi::Vtable = &<__rt::Pointer<Self>>::vtable(
                        <Self as __rt::DynEntries<__rt::Pointer<Self>>>::ENTRIES,
                    );
                    const SHAPE: __rt::shape::Link<__rt::shape::Interface> =
                        unsafe { __rt::shape::Link::new(&raw const __SHAPE) };
                    const INFO: &'static __rt::InterfaceInfo = &__rt::InterfaceInfo {
                        name: __SHAPE.name,
                        id: ::core::any::TypeId::of::<dyn #name>(),
                        description: __DESCRIPTION,
                        methods: __METHODS,
                        proxy_class: {
                            use __rt::NoProxyClass as _;
                            const IS_NEEDED: bool = __LOCKED && __rt::any_default_uses_self(__METHODS);
                            <__rt::ProxyClassOf<dyn #name, IS_NEEDED>>::CLASS
                        },
                    };
                }
            };
        };
    }
}

/// The trait as its implementers see it: thread-safe, with futures that are `Send`, and usable as
/// `dyn Trait` even if it has async methods.
fn declare(mut item: ItemTrait) -> TokenStream {
    // These are added even if the trait already lists `Send` and `Sync`, because those names could
    // refer to the user's own traits.
    item.supertraits.push(parse_quote!(::core::marker::Send));
    item.supertraits.push(parse_quote!(::core::marker::Sync));
    for member in &mut item.items {
        let TraitItem::Fn(method) = member else {
            continue;
        };
        method.attrs.retain(|it| !it.path().is_ident("blocking") && !attributes::is_ours(it));
        attributes::strip(&mut method.sig);
        if has_opaque_future(&method.sig) {
            make_future_send(method);
        }
    }
    quote!(#item)
}

fn make_future_send(method: &mut TraitItemFn) {
    let sig = &mut method.sig;
    sig.generics.make_where_clause().predicates.push(parse_quote!(Self: ::core::marker::Sized));
    let output = match &sig.output {
        ReturnType::Default => quote!(()),
        ReturnType::Type(_, output) => quote!(#output),
    };
    if sig.asyncness.take().is_none() {
        if let ReturnType::Type(_, output) = &mut sig.output
            && let Type::ImplTrait(future) = &mut **output
            && !future.bounds.iter().any(|bound| is_trait(bound, &["Send"]))
        {
            future.bounds.push(parse_quote!(::core::marker::Send));
        }
        return;
    }
    sig.output =
        parse_quote!(-> impl ::core::future::Future<Output = #output> + ::core::marker::Send);
    if let Some(body) = &mut method.default {
        *body = parse_quote!({ async move #body });
    }
}

/// Warns of an `#[async_trait]` below this attribute. It would find no `async fn` left to rewrite,
/// and the impls that it does rewrite would not match the trait.
fn misplaced_async_trait(item: &ItemTrait) -> Option<TokenStream> {
    let mut names = item.attrs.iter().filter_map(|it| it.path().segments.last());
    let span = names.find(|it| it.ident == "async_trait")?.ident.span();
    Some(quote_spanned! { span=>
        const _: () = {
            #[deprecated = "it has no effect here; move it to the line above `#[objsys::interface]`"]
            const ASYNC_TRAIT: () = ();
            ASYNC_TRAIT
        };
    })
}
