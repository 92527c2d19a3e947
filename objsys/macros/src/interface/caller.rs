//! The methods that a handle has.

use proc_macro2::TokenStream;

use super::marshal::{self, code};
use super::model::Method;
use super::signature::{Kind, Param, Signature};

pub fn expand(method: &Method<'_>) -> TokenStream {
    let Signature { kind, params, returns, objects, result } = &method.signature;
    let (name, index, conditions) = (method.name(), method.index(), &method.conditions);
    let attributes = method.item.attrs.iter();
    let docs =
        attributes.filter(|it| it.path().is_ident("doc") || it.path().is_ident("deprecated"));
    let params = params.iter().map(|Param { name, ty, callback, .. }| {
        let mutability = callback.as_ref().map(|_| code!(mut));
        code!(#mutability #name: #ty)
    });
    let failed = code!(.map_err(|failure| self.0.error(method, failure))?);
    let raw_call = marshal::raw_call(&method.signature, &failed);
    let prepare = marshal::prepare(&method.signature);
    let receive = objects.is_changed().then(|| {
        let boxed = objects.backward(code!(value));
        code!(.map(|value| #boxed))
    });
    let (asyncness, call) = if *kind == Kind::Async {
        let finish = result
            .plain_ok(code!(@returns => ended.map_err(|failure| self.0.error(method, failure))));
        // All else is dropped before the large `CallError` is made, so that it is not moved again.
        // The scope has no room on the stack, which would make every future larger.
        let call = code! { @returns =>
            let ended = {
                let scope = __rt::Scope::default();
                let mut space = __rt::abi::TaskSpace::EMPTY;
                let call = unsafe { self.0.start(method, &mut space, #raw_call) };
                call.await
            };
            #finish
        };
        (code!(async), call)
    } else {
        let call = code!(@returns => unsafe { self.0.call::<_, { __PINNED }>(method, #raw_call) });
        let call = result.plain_ok(call);
        let call = code! {
            let mut room = __rt::Scope::STACK_ROOM;
            let scope = unsafe { __rt::Scope::beginning_in(&mut room) };
            #call
        };
        (code!(), call)
    };
    // Once this is inlined, `method` is a constant, and only the code for its kind of call remains.
    let inline = match kind {
        Kind::Short => code!(#[inline(always)]),
        _ => code!(#[inline]),
    };
    code! {
        #conditions
        #(#docs)*
        #inline
        #[allow(missing_docs)]
        pub #asyncness fn #name(&self, #(#params),*)
            -> ::core::result::Result<#returns, ::objsys::CallError>
        {
            #prepare
            let method = const { &__METHODS[#index].starting_at(<__At as __rt::Position>::INDEX) };
            #call #receive
        }
    }
}
