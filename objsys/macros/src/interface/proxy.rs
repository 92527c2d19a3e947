//! The interface's proxy, and the default bodies that run on it for an older version.

use proc_macro2::TokenStream;
use syn::{FnArg, TraitItemFn, parse_quote};

use super::marshal::{self, code};
use super::model::{Interface, Method, Proxy};
use super::signature::{Kind, returned_future};
use crate::attributes;

/// A second copy of each default body, as a method that no implementation overrides.
///
/// These copies are declared outside the block with the other generated items, and their `Self` is
/// generic. So a body can see no more names here than it can in the trait.
pub fn default_bodies(interface: &Interface<'_>) -> TokenStream {
    let name = interface.name;
    let bodies = interface.methods.iter().filter_map(|method| {
        let (conditions, body) = (&method.conditions, method.item.default.as_ref()?);
        let mut sig = method.item.sig.clone();
        attributes::strip(&mut sig);
        sig.ident = method.named("default");
        Some(code!(#conditions #sig #body))
    });
    code! {
        trait __Defaults: #name + ::core::marker::Sized { #(#bodies)* }
        impl<__A: #name> __Defaults for __A {}
    }
}

/// Defines `__Proxy` and `__FALLBACKS`.
pub fn expand(interface: &Interface<'_>) -> TokenStream {
    let declaration = declare(interface);
    if interface.proxy == Proxy::Never {
        return code! {
            #declaration
            const __FALLBACKS: &[::core::option::Option<__rt::abi::Function>] = &[];
        };
    }
    let (name, supertraits) = (interface.name, &interface.item.supertraits);
    // The bounds may be false, and the interface then has no proxy. `for` makes that no error.
    let mut condition = code!(for<'a> __Proxy: #supertraits);
    let (prelude, header) = if interface.proxy == Proxy::UnlessCovered {
        condition = code!(#condition, for<'a> __Covered: __IsFalse);
        unless_covered(interface, &condition)
    } else {
        (code!(), code!(impl #name for __Proxy where #condition))
    };
    let forwarders = interface.methods.iter().map(|method| forwarder(interface, method));
    let required = interface.local.iter().filter(|item| item.default.is_none());
    let forwarders = forwarders.chain(required.map(|item| stub(item)));
    let fallbacks = interface.methods.iter().filter_map(|method| fallback(interface, method));
    let pointers = interface.methods.iter().map(|method| {
        let (conditions, fallback) = (&method.conditions, method.named("fallback"));
        match method.item.default {
            Some(_) => code!(#conditions ::core::option::Option::Some(unsafe { __rt::function(#fallback::<__A> as *const ()) })),
            None => code!(#conditions ::core::option::Option::None),
        }
    });
    code! {
        #declaration

        #prelude

        #header { #(#forwarders)* }

        #[diagnostic::do_not_recommend]
        impl __rt::HasProxy for dyn #name where #condition {}

        #(#fallbacks)*

        struct __Fallbacks<__A>(__A);

        impl<__A: #name + __rt::Proxy> __Fallbacks<__A> {
            const FALLBACKS: &'static [::core::option::Option<__rt::abi::Function>] = &[#(#pointers),*];
        }

        const __FALLBACKS: &[::core::option::Option<__rt::abi::Function>] = {
            use __rt::NoFallbacks as _;
            <__Fallbacks<__Proxy>>::FALLBACKS
        };
    }
}

/// The items and the header for an impl that gives way to a blanket impl.
///
/// `__Twin` is like the proxy, but has no impl of its own. So it implements the trait only if a
/// blanket impl covers both, and the proxy's impl then has a false bound.
///
/// The compiler still checks that impl, and must not find two ways in which the proxy implements the
/// trait. It prefers a bound to any impl, if the bound is generic. So the last bound says that the
/// proxy implements the trait, or in the usual case only that `dyn Trait` does.
fn unless_covered(
    interface: &Interface<'_>,
    condition: &TokenStream,
) -> (TokenStream, TokenStream) {
    let (name, supertraits) = (interface.name, &interface.item.supertraits);
    let items = code! {
        // The compiler relies on a missing impl only if the trait is in the same crate.
        pub trait __IsFalse {}
        impl __IsFalse for __rt::Bool<false> {}

        struct __Twin(__rt::Forwarder);
        struct __Test<__A>(__A);

        impl<__A: #name> __Test<__A> {
            const IS_COVERED: bool = true;
        }

        type __Covered = __rt::Bool<{
            use __rt::NotCovered as _;
            <__Test<__Twin>>::IS_COVERED
        }>;
    };
    let header = code! {
        impl<__A: 'static> #name for __GenericProxy<__A> where
            #condition,
            for<'a> __GenericProxy<__A>: #supertraits,
            <__Covered as __rt::Choose<__GenericProxy<__A>, dyn #name>>::Chosen: #name
    };
    (items, header)
}

fn declare(interface: &Interface<'_>) -> TokenStream {
    if let Some(parent) = interface.parents.first().filter(|_| interface.proxy != Proxy::Never) {
        return code!(@parent => type __Proxy = <dyn #parent as ::objsys::Interface>::Proxy;);
    }
    // `Debug` is implemented only if the interface extends it, because a blanket impl of the
    // interface may cover every `Debug` type.
    let debug = interface.extends("Debug").then(|| {
        code! {
            impl<__A> ::core::fmt::Debug for __GenericProxy<__A> {
                fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                    ::core::fmt::Debug::fmt(&self.0, f)
                }
            }
        }
    });
    code! {
        // See `unless_covered` for the parameter.
        pub struct __GenericProxy<__A>(__rt::Forwarder, ::core::marker::PhantomData<fn() -> __A>);
        type __Proxy = __GenericProxy<()>;

        impl<__A: 'static> __rt::Proxy for __GenericProxy<__A> {
            fn __new(forwarder: __rt::Forwarder) -> Self {
                Self(forwarder, ::core::marker::PhantomData)
            }
            #[inline]
            fn __forwarder(&self) -> &__rt::Forwarder { &self.0 }
            fn __forwarder_mut(&mut self) -> &mut __rt::Forwarder { &mut self.0 }
        }

        #debug
    }
}

/// A function such as `fn new() -> Self where Self: Sized`, which has no object to call.
fn stub(item: &TraitItemFn) -> TokenStream {
    let conditions = item.attrs.iter().filter(|it| it.path().is_ident("cfg"));
    let (sig, message) = (&item.sig, format!("a proxy has no `{}`", item.sig.ident));
    code!(#(#conditions)* #sig { ::core::panic!(#message) })
}

fn forwarder(interface: &Interface<'_>, method: &Method<'_>) -> TokenStream {
    let (name, called, conditions) = (interface.name, method.name(), &method.conditions);
    let names: Vec<_> = method.signature.params.iter().map(|param| &param.name).collect();
    let mut sig = method.item.sig.clone();
    let typed = sig.inputs.iter_mut().filter_map(|input| match input {
        FnArg::Typed(typed) => Some(typed),
        FnArg::Receiver(_) => None,
    });
    for (typed, name) in typed.zip(&names) {
        (typed.attrs, *typed.pat) = (Vec::new(), parse_quote!(#name));
    }
    let receiver = sig.receiver().map(|receiver| receiver.self_token);
    let wait = (method.signature.kind == Kind::Async).then(|| code!(.await));
    let call = code!(forwarder.unwrap(forwarder.methods::<dyn #name>().#called(#(#names),*) #wait));
    let call = method.copied.backward(call);
    let call = match returned_future(&sig) {
        Some(_) => code!(::std::boxed::Box::pin(async move { #call })),
        None => call,
    };
    let free_copies =
        method.is_exclusive.then(|| code!(__rt::Proxy::__forwarder_mut(#receiver).free_copies();));
    code! {
        #conditions
        #[inline]
        #sig {
            #free_copies
            let forwarder = __rt::Proxy::__forwarder(#receiver);
            #call
        }
    }
}

/// The raw function that runs a default body. Its `this` is the object that lacks the method.
fn fallback(interface: &Interface<'_>, method: &Method<'_>) -> Option<TokenStream> {
    method.item.default.as_ref()?;
    let (name, conditions, body) = (interface.name, &method.conditions, method.named("default"));
    let wait = (method.signature.kind == Kind::Async).then(|| code!(.await));
    let generics = code!(<__A: #name + __rt::Proxy>);
    let shim =
        marshal::shim(&method.named("fallback"), &generics, &method.signature, |arguments| {
            let call = method.copied.forward(code!(__Defaults::#body(proxy, #arguments) #wait));
            code!({
                let older = __rt::Older::new(this);
                let mut place = ::core::option::Option::None;
                let proxy = older.proxy::<dyn #name, __A>(&mut place);
                let result = #call;
                result
            })
        });
    Some(code!(#conditions #shim))
}
