//! How arguments cross, for methods and for callbacks alike.
//!
//! The generated code uses the variables `this`, `reply`, `function` and `scope`. They have the
//! macro's own hygiene, so they never collide with the user's names.

use proc_macro2::TokenStream;
use syn::Ident;

use super::model::local;
use super::signature::{Kind, Param, Signature};

/// Like `quote!`, but the user's code cannot see its variables. With `@tokens =>` in front, errors
/// in the generated code point at those tokens.
macro_rules! code {
    (@$culprit:expr => $($tokens:tt)*) => {
        quote::quote_spanned!($crate::types::blame(&$culprit)=> $($tokens)*)
    };
    ($($tokens:tt)*) => { quote::quote_spanned!(proc_macro2::Span::mixed_site()=> $($tokens)*) };
}
pub(super) use code;

fn raw_names(signature: &Signature) -> Vec<Ident> {
    (0..signature.params.len()).map(|index| local("raw", index)).collect()
}

/// The sending side's first step: makes a handle of each trait object. The variables that it
/// declares must outlive the call.
pub fn prepare(signature: &Signature) -> TokenStream {
    let changed = signature.params.iter().filter(|param| param.objects.is_changed());
    let statements = changed.map(|Param { name, objects, .. }| {
        let handle = objects.forward(code!(#name));
        code!(let #name = __rt::make_argument(|| #handle);)
    });
    statements.collect()
}

/// The sending side: lends each parameter, and evaluates to a closure that calls a raw function.
///
/// `failed` is the code that is appended to each `Result<_, Failure>` to unwrap it.
pub fn raw_call(signature: &Signature, failed: &TokenStream) -> TokenStream {
    let raws = raw_names(signature);
    let lent = signature.params.iter().map(|Param { name, ty, wire, callback, .. }| {
        let Some(callback) = callback else {
            let value = wire.wire_ref(code!(@ty => &#name));
            return code!(@ty => ::objsys::Value::__lend(#value, &scope) #failed);
        };
        let shim_name = quote::format_ident!("__callback");
        let shim = shim(
            &shim_name,
            &code!(),
            &callback.signature,
            |arguments| code!(__rt::run_callback(|| (*this.cast::<#ty>())(#arguments))?),
        );
        code!({
            #shim
            __rt::abi::Callback {
                this: (&raw mut #name).cast(),
                function: __rt::function(#shim_name as *const ()),
            }
        })
    });
    let holes = raws.iter().map(|_| code!(_));
    code!({
        #(let #raws = #lent;)*
        move |function, this, reply| {
            ::core::mem::transmute::<
                __rt::abi::Function,
                unsafe extern "C" fn(
                    *mut ::core::ffi::c_void, #(#holes,)* *mut __rt::abi::Reply
                ) -> __rt::abi::Outcome,
            >(function)(this, #(#raws,)* reply)
        }
    })
}

/// The receiving side: a raw function that lifts each parameter, and passes them all to `call`.
///
/// For an async method, the code that `call` returns must include its own `.await`.
pub fn shim(
    name: &Ident,
    generics: &TokenStream,
    signature: &Signature,
    call: impl FnOnce(TokenStream) -> TokenStream,
) -> TokenStream {
    let Signature { kind, params, returns, objects, result } = signature;
    let raws = raw_names(signature);
    let raw_types = params.iter().map(|Param { wire, callback, .. }| match callback {
        Some(_) => code!(__rt::abi::Callback),
        None => wire.raw(),
    });
    let values: Vec<_> = (0..params.len()).map(|index| local("lifted", index)).collect();
    let lifted = params.iter().zip(&raws).map(|(param, raw)| lift(param, raw));
    let lifts = code!(#(let #values = #lifted;)*);
    let call = result.wire(objects.forward(call(code!(#(#values),*))));
    let sent = result.ty();
    let body = if *kind == Kind::Async {
        code! { @returns =>
            __rt::spawn::<#sent, _>(reply, async move {
                let scope = __rt::Scope::default();
                let result = {
                    #lifts
                    #call
                };
                scope.finish().map(|()| result)
            })
        }
    } else {
        code! { @returns =>
            __rt::serve::<#sent>(reply, move |scope| {
                #lifts
                ::core::result::Result::Ok(#call)
            })
        }
    };
    code! {
        unsafe extern "C" fn #name #generics(
            this: *mut ::core::ffi::c_void,
            #(#raws: #raw_types,)*
            reply: *mut __rt::abi::Reply,
        ) -> __rt::abi::Outcome {
            unsafe { #body }
        }
    }
}

fn lift(param: &Param, raw: &Ident) -> TokenStream {
    let Some(callback) = &param.callback else {
        let (ty, wire) = (&param.ty, param.wire.ty());
        // The cast changes only lifetimes: the value borrows from `scope`, whatever `raw` names.
        let lifted =
            code!(@ty => <#wire as __rt::Lift<'_>>::lift(&*(&raw const #raw).cast(), &scope)?);
        return param.objects.backward(param.wire.plain(lifted));
    };
    let Signature { params, returns, objects, result, .. } = &callback.signature;
    let (names, types) = (params.iter().map(|it| &it.name), params.iter().map(|it| &it.ty));
    let mutability = callback.mutable.then(|| code!(mut));
    let raw_call =
        raw_call(&callback.signature, &code!(.unwrap_or_else(|failure| failure.unwind())));
    let call =
        objects.backward(result.plain(code!(@returns => __rt::call_back(callback, #raw_call))));
    let prepare = prepare(&callback.signature);
    code! { @returns =>
        &#mutability move |#(#names: #types),*| -> #returns {
            #prepare
            let (callback, scope) = (#raw, __rt::Scope::default());
            #call
        }
    }
}
