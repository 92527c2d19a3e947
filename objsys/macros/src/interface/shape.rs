//! The interface's description, and the keys that are derived from it.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;

use super::marshal::code;
use super::model::{Callback, Interface, Kind, Method, Param, Signature};
use super::shim;

/// Defines `__SHAPE`, `__DESCRIPTION` and `__METHODS`.
pub fn expand(interface: &Interface<'_>) -> TokenStream {
    let name = interface.name.unraw().to_string();
    let methods = interface.methods.iter().map(method);
    let infos = interface.methods.iter().map(|method| {
        let (index, fallback) = (method.index, shim::fallback_pointer(method));
        quote!(__rt::MethodInfo::new(&__SHAPE, #index, #fallback))
    });
    let checks = interface.methods.iter().map(|it| checks(&it.signature));
    quote! {
        #(#checks)*
        static __SHAPE: __rt::shape::Interface =
            __rt::shape::Interface { name: #name, methods: &[#(#methods),*] };
        const __SUBJECT: __rt::Subject<'static> = __rt::Subject::Interfaces(&__SHAPE);
        const __DESCRIPTION: &[u8] = &__SUBJECT.render::<{ __SUBJECT.measure() }>();
        const __METHODS: &[__rt::MethodInfo] = &[#(#infos),*];
    }
}

/// Applies the rules on borrows to what each type turns out to be.
fn checks(Signature { params, returns, result, .. }: &Signature) -> TokenStream {
    let params = params.iter().map(|Param { ty, wire, callback, .. }| match callback {
        Some(callback) => checks(&callback.signature),
        None => {
            let (requirement, description) = (wire.require(), wire.description());
            code!(@ty => #requirement const _: () = __rt::check_argument(#description);)
        }
    });
    let (requirement, description) = (result.require(), result.description());
    code! { @returns =>
        #(#params)*
        #requirement
        const _: () = __rt::check_result(#description);
    }
}

fn method(method: &Method<'_>) -> TokenStream {
    let name = method.name().unraw().to_string();
    let has_default = method.item.default.is_some();
    let names = method.signature.params.iter().map(|param| param.name.unraw().to_string());
    let signature = signature(&method.signature);
    let identify = match method.signature.identify() {
        Some(function) => quote!(Some(#function)),
        None => quote!(None),
    };
    quote! {
        __rt::shape::Method {
            name: #name,
            has_default: #has_default,
            param_names: &[#(#names),*],
            signature: #signature,
            identify: ::core::option::Option::#identify,
        }
    }
}

fn signature(Signature { kind, params, result, .. }: &Signature) -> TokenStream {
    let kind = match kind {
        Kind::Short => quote!(Short),
        Kind::Blocking => quote!(Blocking),
        Kind::Async => quote!(Async),
    };
    let (params, returns) = (params.iter().map(param), result.description());
    quote! {
        __rt::shape::Signature {
            kind: __rt::abi::Kind::#kind,
            params: &[#(#params),*],
            returns: #returns,
        }
    }
}

fn param(Param { wire, callback, .. }: &Param) -> TokenStream {
    let Some(Callback { mutable, send, sync, signature: inner }) = callback else {
        return wire.description();
    };
    let inner = signature(inner);
    quote! {
        &__rt::shape::Type::Callback {
            mutable: #mutable, send: #send, sync: #sync, signature: #inner,
        }
    }
}
