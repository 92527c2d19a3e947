//! The raw functions behind an implementation, and behind the default bodies.

use proc_macro2::TokenStream;
use quote::format_ident;
use syn::Ident;

use super::marshal::{self, code};
use super::model::{Interface, Kind, Method, Signature};

pub fn expand(interface: &Interface<'_>) -> TokenStream {
    let name = interface.name;
    let generics = code!(<__T: #name + 'static>);
    let shims = interface.methods.iter().map(|method| {
        let called = method.name();
        marshal::shim(
            &named("shim", method),
            &generics,
            &method.signature,
            |arguments| code!(<__T as #name>::#called(&*this.cast::<__T>(), #arguments)),
        )
    });
    let entries = interface.methods.iter().map(|method| {
        let (index, shim) = (method.index, named("shim", method));
        let identify = method.signature.identify().into_iter();
        code! {
            __rt::abi::Method {
                key: __METHODS[#index].key,
                function: unsafe { __rt::function(#shim::<__T> as *const ()) },
            }
            #(, __rt::abi::Method {
                key: !__METHODS[#index].key,
                function: unsafe { __rt::function(#identify as *const ()) },
            })*
        }
    });
    let fallbacks = fallbacks(interface);
    code! {
        #(#shims)*
        #fallbacks

        #[diagnostic::do_not_recommend]
        unsafe impl #generics ::objsys::ImplementedBy<__T> for dyn #name {
            const VTABLE: &'static __rt::abi::Vtable = &__rt::vtable::<__T>(const { &[#(#entries),*] });
        }
    }
}

/// The function to call in place of `method` when an older version lacks it.
pub fn fallback_pointer(method: &Method<'_>) -> TokenStream {
    if method.item.default.is_none() {
        return code!(::core::option::Option::None);
    }
    let fallback = named("fallback", method);
    code!(::core::option::Option::Some(unsafe { __rt::function(#fallback as *const ()) }))
}

/// Runs default bodies on the caller's side, with a `self` that forwards to the older version.
fn fallbacks(interface: &Interface<'_>) -> TokenStream {
    let name = interface.name;
    let defaults = interface.methods.iter().filter_map(|method| {
        let body = method.item.default.as_ref()?;
        let mut sig = method.item.sig.clone();
        crate::attributes::strip(&mut sig);
        sig.ident = named("default", method);
        let called = &sig.ident;
        let shim = marshal::shim(
            &named("fallback", method),
            &code!(),
            &method.signature,
            |arguments| code!(__Older(__rt::borrowed(this)).#called(#arguments)),
        );
        Some(code!(impl __Older { #sig #body } #shim))
    });
    let defaults: Vec<_> = defaults.collect();
    if defaults.is_empty() {
        return code!();
    }

    let forwarders = interface.methods.iter().map(|method| {
        let Signature { kind, params, returns, .. } = &method.signature;
        let (called, asyncness) = (method.name(), method.item.sig.asyncness);
        let names: Vec<_> = params.iter().map(|param| &param.name).collect();
        let types = params.iter().map(|param| &param.ty);
        let wait = (*kind == Kind::Async).then(|| code!(.await));
        code! {
            #asyncness fn #called(&self, #(#names: #types),*) -> #returns {
                __rt::or_unwind((*self.0).#called(#(#names),*) #wait)
            }
        }
    });
    code! {
        struct __Older(::objsys::Handle<dyn #name>);

        impl #name for __Older {
            #(#forwarders)*
        }

        #(#defaults)*
    }
}

fn named(role: &str, method: &Method<'_>) -> Ident {
    format_ident!("__{role}_{}", method.name())
}
