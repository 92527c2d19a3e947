//! The C type for each type of an interface. Its layout must match the type's `Value::Raw`, which
//! `docs/abi.md` describes.

use super::graph::{Graph, Node};
use super::support;
use super::words::{self, Names, declare, pointer_to};
use crate::host::manifest::types::{Fields, Type};
use crate::plugin::abi::shape::forms::{self, Layout, Passing};

pub struct Layouts<'a> {
    graph: &'a Graph<'a>,
    /// For each node, the name that the header declares for it, if it needs one.
    declared: Vec<Option<String>>,
    /// For each node, how its values are passed. It is `None` until the node has been defined.
    passings: Vec<Option<Passing>>,
    typedefs: String,
    definitions: String,
}

impl<'a> Layouts<'a> {
    pub fn new(graph: &'a Graph<'a>, prefix: &str, names: &mut Names) -> Self {
        let nodes = 0..graph.nodes.len();
        let name = |node| {
            let wanted = || format!("{prefix}_{}", stem(graph, node));
            builtin(graph, node).is_none().then(|| names.claim(wanted()))
        };
        let mut layouts = Self {
            graph,
            declared: nodes.clone().map(name).collect(),
            passings: vec![None; graph.nodes.len()],
            typedefs: String::new(),
            definitions: String::new(),
        };
        nodes.for_each(|node| _ = layouts.define(node, names));
        layouts
    }

    pub fn declarations(&self) -> String {
        if self.typedefs.is_empty() {
            return String::new();
        }
        format!("\n{}{}", self.typedefs, self.definitions)
    }

    /// The C type of a parameter or a result, and how it is passed.
    pub fn of(&self, ty: &Type) -> (String, Passing) {
        let node = self.graph.node_of(ty);
        let passing = self.passings[node].expect("`new` defined every node");
        (self.spell(node), passing)
    }

    fn spell(&self, node: usize) -> String {
        match (&self.declared[node], builtin(self.graph, node)) {
            (Some(name), _) => name.clone(),
            (_, Some(Builtin::Named(name))) => name.into(),
            _ => pointer_to(&self.spell(self.graph.nodes[node].parts[0])),
        }
    }

    /// Writes a node's definition, unless it is written already. The types that it contains by
    /// value are defined first.
    fn define(&mut self, node: usize, names: &mut Names) -> Passing {
        if let Some(passing) = self.passings[node] {
            return passing;
        }
        let Node { ty, parts } = &self.graph.nodes[node];
        let passing = match support::layout(ty) {
            Some(Layout::Fixed(_, passing)) => passing,
            _ if support::is_indirect(ty) => Passing::View,
            _ => {
                let parts: Vec<_> = parts.iter().map(|&it| self.define(it, names)).collect();
                if parts.contains(&Passing::View) { Passing::View } else { Passing::Flat }
            }
        };
        self.passings[node] = Some(passing);
        if let Some(name) = self.declared[node].clone() {
            self.write(node, &name, names);
        }
        passing
    }

    fn write(&mut self, node: usize, name: &str, names: &mut Names) {
        let Node { ty, parts } = &self.graph.nodes[node];
        let parts: Vec<_> = parts.iter().map(|&part| self.spell(part)).collect();
        self.definitions += &format!("\n{}\n", words::comment(&format!("{ty:#}")));
        if let Type::Enum(_, variants) = ty {
            self.definitions += "enum {\n";
            for (tag, (variant, _)) in variants.iter().enumerate() {
                let constant = names.claim(format!("{name}_{}", words::identifier(variant)));
                self.definitions += &format!("    {constant} = {tag},\n");
            }
            self.definitions += "};\n";
            if parts.is_empty() {
                self.typedefs += &format!("typedef uint32_t {name};\n");
                return;
            }
        }
        let members = members(ty, &parts).join("\n    ");
        self.typedefs += &format!("typedef struct {name} {name};\n");
        self.definitions += &format!("struct {name} {{\n    {members}\n}};\n");
    }
}

/// The lines of a struct's body, given the C types of its parts.
fn members(ty: &Type, parts: &[String]) -> Vec<String> {
    let member = |ty: &str, name: &str| declare(ty, name) + ";";
    let record = |fields: &Fields, parts: &mut std::slice::Iter<'_, String>| -> Vec<String> {
        let mut names = Names::default();
        let fields = fields.iter().zip(parts);
        fields.map(|((name, _), ty)| member(ty, &names.member(name))).collect()
    };
    match (support::layout(ty), ty) {
        (Some(Layout::Slice), _) => {
            vec![member(&pointer_to(&parts[0]), "ptr"), "size_t len;".into()]
        }
        (Some(Layout::SliceMut), _) => vec![
            member(&parts[0], "*ptr"),
            "size_t len;".into(),
            "objsys_write_back_fn write_back; /* See OBJSYS_WRITE_BACK. */".into(),
            "void *origin;".into(),
        ],
        (Some(Layout::Option), _) => {
            vec!["uint32_t tag; /* OBJSYS_NONE or OBJSYS_SOME */".into(), member(&parts[0], "some")]
        }
        (Some(Layout::Result), _) => {
            let (ok, err) = (member(&parts[0], "ok"), member(&parts[1], "err"));
            vec![
                "uint32_t tag; /* OBJSYS_OK or OBJSYS_ERR */".into(),
                format!("union {{ {ok} {err} }} as;"),
            ]
        }
        (_, Type::Array(_, len)) => vec![member(&parts[0], &format!("items[{len}]"))],
        (_, Type::Struct(_, fields)) if fields.is_empty() => vec!["objsys_unit empty;".into()],
        (_, Type::Struct(_, fields)) => record(fields, &mut parts.iter()),
        (_, Type::Enum(_, variants)) => {
            let (mut names, mut parts) = (Names::default(), parts.iter());
            let mut lines = vec!["uint32_t tag;".into(), "union {".into()];
            for (name, fields) in variants.iter().filter(|it| !it.1.is_empty()) {
                let (fields, name) = (record(fields, &mut parts).join(" "), names.member(name));
                lines.push(format!("    struct {{ {fields} }} {name};"));
            }
            lines.push("} as;".into());
            lines
        }
        _ => {
            let items = parts.iter().enumerate();
            items.map(|(at, ty)| member(ty, &format!("_{at}"))).collect()
        }
    }
}

/// A type that the header need not declare.
enum Builtin {
    Named(&'static str),
    Pointer,
}

fn builtin(graph: &Graph<'_>, node: usize) -> Option<Builtin> {
    let Node { ty, parts } = &graph.nodes[node];
    match support::layout(ty)? {
        Layout::Fixed(name, _) => Some(Builtin::Named(name)),
        Layout::Slice if graph.nodes[parts[0]].ty.is(&forms::U8) => {
            Some(Builtin::Named("objsys_bytes"))
        }
        Layout::Pointer => Some(Builtin::Pointer),
        _ => None,
    }
}

/// The part of a type's C name after the interface's prefix, such as `Option_Slice_u32`. The
/// recursion stops at a struct or an enum, and every cycle of types contains one of those.
fn stem(graph: &Graph<'_>, node: usize) -> String {
    let Node { ty, parts } = &graph.nodes[node];
    let head = match ty {
        Type::Struct(name, _) | Type::Enum(name, _) => return words::identifier(name),
        _ if ty.is(&forms::STRING) => return "str".into(),
        Type::Of(form, _) => match form.layout {
            Layout::Fixed(..) => form.name.into(),
            Layout::Pointer => "Ref".into(),
            layout => format!("{layout:?}"),
        },
        Type::Array(_, len) => format!("Array{len}"),
        _ => "Handle".into(),
    };
    let stems = parts.iter().map(|&part| stem(graph, part));
    words::identifier(&stems.fold(head, |name, part| name + "_" + &part))
}
