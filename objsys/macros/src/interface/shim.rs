//! The raw functions behind an implementation, and the vtables that list them.

use proc_macro2::TokenStream;

use super::marshal::{self, code};
use super::model::{Interface, Method};
use super::signature::Kind;

pub fn expand(interface: &Interface<'_>) -> TokenStream {
    let name = interface.name;
    let shims = interface.methods.iter().map(|method| {
        let (conditions, called) = (&method.conditions, method.name());
        let sized = method.needs_sized().then(|| code!(+ ::core::marker::Sized));
        let generics = code!(<__A: __rt::Instance<Value: #name #sized> + 'static>);
        let shim =
            marshal::shim(&method.named("shim"), &generics, &method.signature, |arguments| {
                borrow(
                    method,
                    |receiver| code!(<__A::Value as #name>::#called(#receiver, #arguments)),
                )
            });
        code!(#conditions #shim)
    });
    let (all, through_dyn) = (entries(interface, false), entries(interface, true));
    let counts = interface.methods.iter().map(|method| {
        let (conditions, count) =
            (&method.conditions, 1 + method.signature.identify().iter().len());
        code!(#conditions { count += #count; })
    });
    let parents = &interface.parents;
    code! {
        #(#shims)*

        const __ENTRIES: usize = {
            let mut count = 0 #(+ <dyn #parents as ::objsys::Interface>::ENTRIES)*;
            #(#counts)*
            count
        };

        unsafe impl<__A> __rt::Entries<__A> for dyn #name
        where
            __A: __rt::Instance<Value: #name + ::core::marker::Sized> + 'static,
        {
            const ENTRIES: &'static [__rt::abi::Method] = #all;
        }

        unsafe impl<__A: __rt::Instance<Value: #name> + 'static> __rt::DynEntries<__A> for dyn #name {
            const ENTRIES: &'static [__rt::abi::Method] = #through_dyn;
        }

        #[diagnostic::do_not_recommend]
        unsafe impl<__A: #name + 'static> ::objsys::ImplementedBy<__A> for dyn #name {
            const VTABLE: &'static __rt::abi::Vtable = &<__rt::Boxed<__A, __LOCKED>>::vtable(
                <Self as __rt::Entries<__rt::Boxed<__A, __LOCKED>>>::ENTRIES,
            );
        }
    }
}

/// Borrows the instance as the method asks, calls it, and copies a result that borrows from it.
fn borrow(method: &Method<'_>, call: impl FnOnce(TokenStream) -> TokenStream) -> TokenStream {
    let (with, borrow, mode) = match method.is_exclusive {
        true => (code!(with_mut), code!(borrow_mut), code!(Exclusive)),
        false => (code!(with_ref), code!(borrow), code!(Shared)),
    };
    if method.signature.kind != Kind::Async {
        let call = method.copied.forward(call(code!(receiver)));
        return code!(__rt::#with::<__A, _>(this, move |receiver| #call)?);
    }
    let call = call(code!(permit.#borrow(receiver)));
    let call = method.copied.forward(code!(permit.run(|| #call).await));
    code!({
        let permit = __rt::Permit::<__A>::new(this, __rt::Mode::#mode);
        let receiver = permit.acquire().await?;
        let result = #call;
        result
    })
}

/// The entries of the interface's own methods, followed by those of its supertraits.
fn entries(interface: &Interface<'_>, through_dyn: bool) -> TokenStream {
    let own = interface.methods.iter().map(|method| {
        let (conditions, index, shim) = (&method.conditions, method.index(), method.named("shim"));
        let entry = |key, function| {
            code!(__rt::abi::Method { key: #key, function: unsafe { __rt::function(#function as *const ()) } })
        };
        let main = match through_dyn && method.needs_sized() {
            true => code!(__rt::absent()),
            false => entry(code!(__METHODS[#index].key), code!(#shim::<__A>)),
        };
        let identify = method.signature.identify().map(|it| entry(code!(!__METHODS[#index].key), it));
        let identify = identify.iter();
        code!(#conditions #main, #(#conditions #identify,)*)
    });
    let table = if through_dyn { code!(DynEntries) } else { code!(Entries) };
    let parents = &interface.parents;
    code! {
        &const {
            __rt::join::<__rt::abi::Method, __ENTRIES>(&[
                &[#(#own)*],
                #(<dyn #parents as __rt::#table<__A>>::ENTRIES,)*
            ])
        }
    }
}
