//! The macros of `objsys`. Use them through that crate, which also documents them.

mod attributes;
mod derive;
mod export;
mod interface;
mod types;
mod wire;

use proc_macro::TokenStream;

#[proc_macro_attribute]
#[expect(missing_docs, reason = "documented where objsys re-exports it")]
pub fn interface(arguments: TokenStream, item: TokenStream) -> TokenStream {
    interface::expand(arguments.into(), syn::parse_macro_input!(item)).into()
}

#[proc_macro_derive(Value, attributes(objsys))]
#[expect(missing_docs, reason = "documented where objsys re-exports it")]
pub fn derive_value(item: TokenStream) -> TokenStream {
    derive::expand(&syn::parse_macro_input!(item)).into()
}

#[proc_macro]
#[expect(missing_docs, reason = "documented where objsys re-exports it")]
pub fn export(input: TokenStream) -> TokenStream {
    export::expand(&syn::parse_macro_input!(input)).into()
}
