//! A struct or an enum, checked and reduced to what the expansion needs.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::visit::{self, Visit};
use syn::{Attribute, Data, DeriveInput, Expr, Fields, Ident, Member, Meta, Type, TypePath};

use crate::attributes::{Options, Target};
use crate::types::{Errors, Position};
use crate::wire::{Wire, replace_idents};

pub struct Model<'a> {
    pub input: &'a DeriveInput,
    /// One for a struct, and one for each variant of an enum.
    pub records: Vec<Record<'a>>,
    pub extensible: bool,
}

pub struct Record<'a> {
    /// `None` for a struct.
    pub variant: Option<&'a Ident>,
    pub fields: Vec<Field>,
    pub added: bool,
    /// Whether it stands for the variants that this build lacks.
    pub other: bool,
}

pub struct Field {
    pub member: Member,
    /// The name of the variable that the generated code binds the field to.
    pub binding: Ident,
    pub wire: Wire,
    /// For an added field, the value to use when the sender lacks it.
    pub default: Option<Expr>,
}

impl<'a> Model<'a> {
    pub fn parse(input: &'a DeriveInput, extensible: bool, errors: &mut Errors) -> Self {
        let mut model = Self { input, records: Vec::new(), extensible };
        match &input.data {
            Data::Struct(data) => model.add_record(None, &[], &data.fields, errors),
            Data::Enum(data) => {
                if data.variants.is_empty() {
                    errors.add(&input.ident, "an enum needs a variant to be passed; add one");
                }
                for it in &data.variants {
                    model.add_record(Some(&it.ident), &it.attrs, &it.fields, errors);
                }
            }
            Data::Union(data) => {
                errors.add(data.union_token, "a union cannot be passed; use an enum")
            }
        }
        for attribute in &input.attrs {
            if let Meta::List(list) = &attribute.meta
                && list.path.is_ident("repr")
                && list.tokens.to_string().contains("packed")
            {
                errors.add(attribute, "a field must be aligned to be lent; remove `packed`");
            }
        }
        model
    }

    fn add_record(
        &mut self,
        variant: Option<&'a Ident>,
        attributes: &[Attribute],
        fields: &Fields,
        errors: &mut Errors,
    ) {
        let Options { added, other, .. } = Options::parse(attributes, Target::Variant, errors);
        if (added || other) && !self.extensible {
            errors.add(variant, UNPLANNED);
        } else if other && (!fields.is_empty() || self.records.iter().any(|it| it.other)) {
            errors.add(variant, "only one variant can be `other`, and it cannot have fields");
        }
        let fields = fields.iter().zip(fields.members()).enumerate();
        let fields = fields.map(|(index, (field, member))| {
            let options = Options::parse(&field.attrs, Target::Field, errors);
            if options.added && variant.is_some() {
                errors.add(field, "a variant cannot gain a field; give it an extensible struct");
            } else if options.added && !self.extensible {
                errors.add(field, UNPLANNED);
            } else if let (false, Some(default)) = (options.added, &options.default) {
                errors.add(default, "only an added field has a default; write `added` too");
            }
            if is_generic(self.input) {
                Recursion(&self.input.ident, errors).visit_type(&field.ty);
            }
            let ty = self.name_self(&field.ty);
            let wire = Wire::new(&ty, options.conversion.as_ref(), Position::Field, errors);
            let usual = || {
                syn::parse_quote_spanned!(crate::types::blame(&ty)=> ::core::default::Default::default())
            };
            Field {
                member,
                binding: format_ident!("__field{index}"),
                wire: wire.within(&parameters(self.input)),
                default: options.added.then(|| options.default.unwrap_or_else(usual)),
            }
        });
        let fields = fields.collect();
        self.records.push(Record { variant, fields, added, other });
    }

    /// Replaces `Self` with the type's name, because inside the mirror `Self` would mean the
    /// mirror.
    fn name_self(&self, ty: &Type) -> Type {
        let (name, (_, arguments, _)) = (&self.input.ident, self.input.generics.split_for_impl());
        let named = replace_idents(ty.to_token_stream(), &|ident, _| {
            (ident == "Self").then(|| quote!(#name #arguments))
        });
        syn::parse2(named).unwrap_or_else(|_| ty.clone())
    }

    pub fn as_struct(&self) -> Option<&Record<'a>> {
        self.records.first().filter(|record| record.variant.is_none())
    }

    /// The variants that have a tag of their own.
    pub fn first_variants(&self) -> impl Iterator<Item = &Record<'a>> {
        self.records.iter().filter(|record| !record.added)
    }

    pub fn added_variants(&self) -> impl Iterator<Item = &Record<'a>> {
        self.records.iter().filter(|record| record.added)
    }
}

const UNPLANNED: &str = "only a type that is marked `#[objsys(extensible)]` can gain members, \
     and it needs that mark from its first release";

impl Record<'_> {
    /// The fields that have a place of their own in the view.
    pub fn first_fields(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.default.is_none())
    }

    pub fn added_fields(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.default.is_some())
    }

    /// The user's type with these fields, as a pattern or an expression.
    pub fn value(&self, field: impl Fn(&Ident) -> TokenStream) -> TokenStream {
        let (variant, members) = (self.variant.iter(), self.fields.iter().map(|it| &it.member));
        let fields = self.fields.iter().map(|it| field(&it.binding));
        quote!(Self #(::#variant)* { #(#members: #fields),* })
    }

    pub fn name(&self) -> String {
        self.variant.map(|name| name.unraw().to_string()).unwrap_or_default()
    }
}

impl Field {
    pub fn name(&self) -> String {
        match &self.member {
            Member::Named(name) => name.unraw().to_string(),
            Member::Unnamed(index) => index.index.to_string(),
        }
    }
}

/// The names of a type's parameters, other than lifetimes.
pub fn parameters(input: &DeriveInput) -> Vec<&Ident> {
    let types = input.generics.type_params().map(|it| &it.ident);
    types.chain(input.generics.const_params().map(|it| &it.ident)).collect()
}

/// Whether the type has type or const parameters. Such a type cannot be recursive: a description
/// can refer to itself only through a static, and a static cannot be generic.
pub fn is_generic(input: &DeriveInput) -> bool {
    !parameters(input).is_empty()
}

/// Refuses each mention of the generic type with this name.
struct Recursion<'a>(&'a Ident, &'a mut Errors);

impl Visit<'_> for Recursion<'_> {
    fn visit_type_path(&mut self, ty: &TypePath) {
        match ty.path.segments.first().filter(|_| ty.path.segments.len() == 1) {
            Some(only) if only.ident == *self.0 || only.ident == "Self" => {
                self.1.add(ty, "a type cannot be both generic and recursive; make it concrete")
            }
            _ => visit::visit_type_path(self, ty),
        }
    }
}
