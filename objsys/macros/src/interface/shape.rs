//! The interface's description, and the keys that are derived from it.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::Ident;
use syn::ext::IdentExt;

use super::marshal::code;
use super::model::{Interface, Method};
use super::signature::{Callback, Kind, Param, Signature};
use crate::wire::mentions;

/// Defines `__SHAPE`, `__DESCRIPTION`, `__Index`, `__COUNT`, `__LOCKED` and `__METHODS`.
pub fn expand(interface: &Interface<'_>) -> TokenStream {
    let Interface { name, label, parents, methods, .. } = interface;
    let conditions: Vec<_> = methods.iter().map(|method| &method.conditions).collect();
    let (variants, indices) =
        (methods.iter().map(Method::variant), methods.iter().map(Method::index));
    let exclusive = methods.iter().filter(|it| it.is_exclusive).map(|it| &it.conditions);
    let checks = methods.iter().map(|it| checks(&it.signature));
    let descriptions = methods.iter().map(method);
    let parents = parents.iter().map(|it| code!(@it => <dyn #it as ::objsys::Interface>));
    let parents: Vec<_> = parents.collect();
    let check_names = code!(@name => const _: () = __rt::shape::ancestors::check_names(&__SHAPE););
    quote! {
        #(#conditions const _: () = { #checks };)*
        static __SHAPE: __rt::shape::Interface = __rt::shape::Interface {
            name: #label,
            module: ::core::module_path!(),
            parents: &[#(#parents::SHAPE),*],
            methods: &[#(#conditions #descriptions),*],
        };
        #check_names
        const __SUBJECT: __rt::Subject<'static> = __rt::Subject::Interfaces(&__SHAPE);
        const __DESCRIPTION: &[u8] = &__SUBJECT.render::<{ __SUBJECT.measure() }>();

        // The compiler has to count the methods, because only it knows which `#[cfg]`s are true.
        enum __Index { #(#conditions #variants,)* End }
        const __COUNT: usize = __Index::End as usize;
        const __LOCKED: bool = !<[()]>::is_empty(&[#(#exclusive ()),*]) #(|| #parents::LOCKED)*;
        const __METHODS: &[__rt::MethodInfo] =
            &__rt::join::<__rt::MethodInfo, { __COUNT #(+ #parents::INFO.methods.len())* }>(&[
                &[#(#conditions __rt::MethodInfo::new(&__SHAPE, #indices, __FALLBACKS)),*],
                #(#parents::INFO.methods,)*
            ]);
    }
}

/// Constants that check the rules on borrows against each type's description, so that a type alias
/// cannot hide a borrow.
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
    let (has_default, is_exclusive) = (method.item.default.is_some(), method.is_exclusive);
    let receiver = method.item.sig.receiver().map(|it| Ident::from(it.self_token));
    let body = method.item.default.to_token_stream();
    let default_uses_self = receiver.is_some_and(|it| mentions(body, &[&it]));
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
            default_uses_self: #default_uses_self,
            is_exclusive: #is_exclusive,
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
