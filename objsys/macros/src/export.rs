//! `export!`: a plugin's manifest, class tables and entry point.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ExprCall, ExprLit, Ident, Lit, Path, Token, Type};

use crate::types::{Errors, bare, blame};

const SETTINGS: &[&str] = &[
    "name",
    "version",
    "on_stop",
    "on_unload",
    "thread_bound_locals",
    "joins_own_threads",
    "free_leftovers",
    "linked",
];
const ABILITIES: &[&str] = &["Transfer", "Construct", "Lifecycle"];
const LINT_LEVELS: &[&str] = &["allow", "expect", "warn", "deny", "forbid"];

pub struct Export {
    classes: Vec<Class>,
    settings: Vec<(Ident, Expr)>,
}

/// `Type: Interface + Ability + ..`
struct Class {
    /// Lint levels, which apply to the warning about a trait that is implemented but not listed.
    lints: Vec<Attribute>,
    name: String,
    ty: Type,
    interface: Path,
    abilities: Vec<Ident>,
}

impl Parse for Export {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let mut export = Self { classes: Vec::new(), settings: Vec::new() };
        let mut errors = Errors::default();
        while !input.is_empty() {
            if input.peek(Ident) && input.peek2(Token![=]) {
                let (key, _, value) =
                    (input.parse::<Ident>()?, input.parse::<Token![=]>(), input.parse()?);
                if !SETTINGS.iter().any(|known| key == known) {
                    errors.add(&key, &format!("unknown setting; use one of {}", list(SETTINGS)));
                } else if export.setting(&key.to_string()).is_some() {
                    errors.add(&key, "this setting is given twice; remove one");
                }
                if key == "linked" && condition(&value).is_none() {
                    errors.add(&value, "write `true`, `false` or `cfg(..)`");
                }
                export.settings.push((key, value));
            } else {
                let class = Class::parse(input, &mut errors)?;
                if export.classes.iter().any(|other| other.name == class.name) {
                    let message = "another class has this name; for one object with several interfaces, \
                         declare an interface that extends them all; for separate objects, \
                         export a type alias with its own name";
                    errors.add(&class.ty, message);
                }
                export.classes.push(class);
            }
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        if export.classes.is_empty() {
            return Err(input.error("name a class to export, as `Type: Interface`"));
        }
        errors.into_result().map(|()| export)
    }
}

impl Export {
    fn setting(&self, name: &str) -> Option<TokenStream> {
        self.settings.iter().find(|(key, _)| key == name).map(|(_, value)| quote!(#value))
    }
}

impl Class {
    fn parse(input: ParseStream<'_>, errors: &mut Errors) -> syn::Result<Self> {
        let lints = input.call(Attribute::parse_outer)?;
        for attribute in &lints {
            if !LINT_LEVELS.iter().any(|level| attribute.path().is_ident(level)) {
                errors
                    .add(attribute, "a class takes only lint levels, such as `allow(deprecated)`");
            }
        }
        let ty: Type = input.parse()?;
        let last = |path: &Path| path.segments.last().expect("a path has a segment").ident.clone();
        let (Type::Path(path), Some(_)) = (bare(&ty), input.parse::<Option<Token![:]>>()?) else {
            return Err(syn::Error::new_spanned(ty, "write a class as `Type: Interface`"));
        };
        let name = last(&path.path).unraw().to_string();
        let interface: Path = input.parse()?;
        if ABILITIES.iter().any(|known| last(&interface) == known) {
            errors.add(&interface, "the interface comes first, as in `Type: Interface + Transfer`");
        }
        let mut abilities = Vec::new();
        while input.parse::<Option<Token![+]>>()?.is_some() {
            let ability = last(&input.parse()?);
            if !ABILITIES.iter().any(|known| ability == known) {
                let message = format!(
                    "a class has one interface, so for several, declare one that extends them all; \
                     after it, write {}",
                    list(ABILITIES)
                );
                errors.add(&ability, &message);
            }
            abilities.push(ability);
        }
        Ok(Self { lints, name, ty, interface, abilities })
    }

    fn has(&self, ability: &str) -> bool {
        self.abilities.iter().any(|it| it == ability)
    }

    fn shape(&self) -> TokenStream {
        let Self { name, ty, interface, .. } = self;
        let state = option(self.has("Transfer").then(|| quote!(__rt::state_of::<#ty>())));
        quote_spanned! { blame(interface)=>
            __rt::shape::Class {
                name: #name,
                interface: <dyn #interface as ::objsys::Interface>::SHAPE,
                state: #state,
            }
        }
    }

    /// Names a constant that is deprecated if the type has an ability that is not listed.
    fn warnings(&self) -> TokenStream {
        let Self { lints, ty, .. } = self;
        let unlisted = ABILITIES.iter().filter(|ability| !self.has(ability));
        let constants = unlisted.map(|ability| Ident::new(&ability.to_uppercase(), ty.span()));
        quote! {
            #(#lints)*
            const _: () = {
                #[allow(unused_imports)]
                use __rt::NotImplemented as _;
                #(let () = __rt::Unlisted::<#ty>::#constants;)*
            };
        }
    }

    fn table(&self) -> TokenStream {
        let Self { ty, interface, .. } = self;
        let (create, config) = if self.has("Construct") {
            (quote!(construct), quote!(EXACT))
        } else {
            (quote!(construct_default), quote!(IGNORED))
        };
        let locked =
            quote_spanned!(blame(interface)=> { <dyn #interface as ::objsys::Interface>::LOCKED });
        let function = |ability, path| option(self.has(ability).then_some(path));
        let save = function("Transfer", quote!(__rt::save::<#ty, #locked>));
        let restore = function("Transfer", quote!(__rt::restore::<#ty>));
        let save_exact = function("Transfer", quote!(__rt::save_exact::<#ty, #locked>));
        let restore_exact = function("Transfer", quote!(__rt::restore_exact::<#ty>));
        let notify = function("Lifecycle", quote!(__rt::notify::<#ty, #locked>));
        quote_spanned! { blame(ty)=>
            &__rt::abi::ExtendedClass {
                class: __rt::abi::Class {
                    size: ::core::mem::size_of::<__rt::abi::ExtendedClass>(),
                    vtable: <dyn #interface as ::objsys::ImplementedBy<#ty>>::VTABLE,
                    create: __rt::#create::<#ty, #locked>,
                    save: #save,
                    restore: #restore,
                    notify: #notify,
                },
                codec: __rt::abi::ClassCodec {
                    config: __rt::abi::config::#config,
                    save: #save_exact,
                    restore: #restore_exact,
                },
            }
        }
    }
}

pub fn expand(export: &Export) -> TokenStream {
    let cargo = |setting, variable| {
        export.setting(setting).unwrap_or_else(|| quote!(::core::env!(#variable)))
    };
    let (name, version) = (cargo("name", "CARGO_PKG_NAME"), cargo("version", "CARGO_PKG_VERSION"));
    let flag = |setting| export.setting(setting).unwrap_or_else(|| quote!(false));
    let (bound_locals, joins_threads) = (flag("thread_bound_locals"), flag("joins_own_threads"));
    let free_leftovers = flag("free_leftovers");
    let hook = |setting| {
        option(export.setting(setting).map(|hook| {
            quote!({
                extern "C" fn __hook() -> __rt::abi::Outcome { __rt::run_hook(#hook) }
                __hook
            })
        }))
    };
    let (stop, cleanup) = (hook("on_stop"), hook("on_unload"));
    let shapes = export.classes.iter().map(Class::shape);
    let tables = export.classes.iter().map(Class::table);
    let warnings = export.classes.iter().map(Class::warnings);
    // This refuses a `_` in a class's type, which a constant's type cannot contain. Otherwise each
    // use in the class's table could infer a different type.
    let pins = export.classes.iter().map(|Class { ty, .. }| {
        quote_spanned! { blame(ty)=>
            const _: ::core::option::Option<&#ty> = ::core::option::Option::None;
        }
    });

    let items = quote! {
        use ::objsys::__private as __rt;

        #(#pins)*
        #(#warnings)*
        const __SHAPE: __rt::shape::Plugin = __rt::shape::Plugin {
            name: #name,
            version: #version,
            aborts_on_panic: ::core::cfg!(panic = "abort"),
            thread_bound_locals: #bound_locals,
            joins_own_threads: #joins_threads,
            classes: &[#(#shapes),*],
        };
        const __SUBJECT: __rt::Subject<'static> =
            __rt::Subject::PluginWith(&__SHAPE, &[("free_leftovers", #free_leftovers)]);
        const __CLASSES: &[&__rt::abi::ExtendedClass] = &[#(#tables),*];

        static __PLUGIN: __rt::abi::Plugin = __rt::abi::Plugin {
            size: ::core::mem::size_of::<__rt::abi::Plugin>(),
            classes: __rt::abi::Slice::new(__CLASSES),
            stop: #stop,
            cleanup: #cleanup,
        };
    };
    let setting = export.settings.iter().find(|(key, _)| key == "linked");
    let linked = setting.and_then(|(_, value)| condition(value)).unwrap_or_else(|| quote!(false));

    quote! {
        /// This crate's classes, for `objsys::Plugin::linked`.
        #[cfg(#linked)]
        #[allow(long_running_const_eval)]
        pub static PLUGIN: ::objsys::linked::LinkedPlugin = {
            #items
            const __MANIFEST: &[u8] = &__SUBJECT.render::<{ __SUBJECT.measure() }>();
            unsafe { ::objsys::linked::LinkedPlugin::__new(__MANIFEST, &__PLUGIN) }
        };

        #[cfg(not(#linked))]
        #[allow(long_running_const_eval, non_upper_case_globals)]
        const _: () = {
            #items

            #[used]
            #[unsafe(no_mangle)]
            #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__TEXT,__objsys"))]
            #[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".objsys"))]
            static objsys_manifest: [u8; __SUBJECT.measure()] = __SUBJECT.render();

            #[unsafe(no_mangle)]
            unsafe extern "C" fn objsys_attach(host: *const __rt::abi::Host) -> *const __rt::abi::Plugin {
                unsafe { __rt::attach(host, &__PLUGIN, __SHAPE.name, __SHAPE.version) }
            }
        };
    }
}

/// The predicate of a `#[cfg]` that the setting `linked` stands for.
fn condition(value: &Expr) -> Option<TokenStream> {
    match value {
        Expr::Lit(ExprLit { lit: Lit::Bool(literal), .. }) => Some(quote!(#literal)),
        Expr::Call(ExprCall { func, args, .. }) if quote!(#func).to_string() == "cfg" => {
            Some(quote!(all(#args)))
        }
        _ => None,
    }
}

fn option(value: Option<TokenStream>) -> TokenStream {
    match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    }
}

fn list(names: &[&str]) -> String {
    names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}
