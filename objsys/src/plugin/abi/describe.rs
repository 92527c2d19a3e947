//! Writes manifests and method keys during constant evaluation, where no serializer can run.
//!
//! A key is the FNV-1a hash of a method's name and signature as written here, so every byte that
//! [`Writer::signature`] emits is part of the ABI.

use super::shape::ancestors::Family;
use super::shape::{Body, Class, Definition, Fields, Interface, Method, Plugin, Signature, Type};
use super::{Kind, VERSION};

/// How many interfaces one interface may reach through the handles in its signatures.
pub const MAX_INTERFACES: usize = 64;

/// Something that has a JSON description.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    /// An interface, followed by all the interfaces that it reaches.
    Interfaces(&'a Interface),
    Plugin(&'a Plugin),
    /// A plugin, with flags that the first manifests did not have. Each is written only if it is set.
    PluginWith(&'a Plugin, &'a [(&'a str, bool)]),
}

impl Subject<'_> {
    /// The `N` to give to [`render`](Self::render).
    pub const fn measure(self) -> usize {
        self.write(&mut [])
    }

    pub const fn render<const N: usize>(self) -> [u8; N] {
        let mut out = [0; N];
        self.write(&mut out);
        out
    }

    const fn write(self, out: &mut [u8]) -> usize {
        let mut writer = Writer::new(out);
        match self {
            Self::Interfaces(root) => writer.interfaces(root),
            Self::Plugin(plugin) => writer.plugin(plugin, &[]),
            Self::PluginWith(plugin, flags) => writer.plugin(plugin, flags),
        }
        writer.len
    }
}

pub const fn key(method: &Method) -> u64 {
    let mut writer = Writer::for_key(method.name);
    writer.signature(&method.signature, Nesting::TOP);
    writer.hash
}

/// The key of a field or a variant that an extensible type has gained.
pub const fn member_key(name: &str, ty: &Type) -> u64 {
    let mut writer = Writer::for_key(name);
    writer.ty(ty, Nesting::TOP);
    writer.hash
}

/// Writes a JSON array. `for` loops and closures are not available in constants.
macro_rules! array {
    ($writer:ident, $items:expr, |$item:ident| $write:expr) => {{
        $writer.raw("[");
        let mut index = 0;
        while index < $items.len() {
            if index > 0 {
                $writer.raw(",");
            }
            let $item = &$items[index];
            $write;
            index += 1;
        }
        $writer.raw("]");
    }};
}

/// The definitions that enclose the type that is being written.
#[derive(Clone, Copy)]
struct Nesting<'a> {
    /// The id of the innermost definition, and the definitions that enclose it.
    within: Option<(&'static str, &'a Nesting<'a>)>,
}

impl Nesting<'_> {
    const TOP: Self = Self { within: None };

    /// How many definitions lie between here and an enclosing one with this id.
    const fn distance_to(&self, id: &str) -> Option<u64> {
        let (mut place, mut distance) = (self, 0);
        while let Some((enclosing, outer)) = place.within {
            if !id.is_empty() && same(enclosing, id) {
                return Some(distance);
            }
            (place, distance) = (outer, distance + 1);
        }
        None
    }
}

struct Writer<'out, 'shape> {
    /// Bytes past its end are counted and hashed, but not stored.
    out: &'out mut [u8],
    len: usize,
    hash: u64,
    /// Whether this is the text of a key, which must not change when a type gains a member.
    is_key: bool,
    reached: [Option<&'shape Interface>; MAX_INTERFACES],
}

impl<'out, 'shape> Writer<'out, 'shape> {
    const fn new(out: &'out mut [u8]) -> Self {
        let (hash, reached) = (0xcbf2_9ce4_8422_2325, [None; MAX_INTERFACES]);
        Self { out, len: 0, hash, is_key: false, reached }
    }

    const fn for_key(name: &str) -> Self {
        let mut writer = Self { is_key: true, ..Self::new(&mut []) };
        writer.string(name);
        writer
    }

    const fn plugin(&mut self, plugin: &'shape Plugin, mut flags: &[(&str, bool)]) {
        self.raw(r#"{"abi":"#);
        self.number(VERSION as u64);
        self.raw(r#","name":"#);
        self.string(plugin.name);
        self.raw(r#","version":"#);
        self.string(plugin.version);
        self.flag(r#","aborts_on_panic":"#, plugin.aborts_on_panic);
        self.flag(r#","thread_bound_locals":"#, plugin.thread_bound_locals);
        self.flag(r#","joins_own_threads":"#, plugin.joins_own_threads);
        while let [(name, is_set), rest @ ..] = flags {
            if *is_set {
                self.raw(",");
                self.string(name);
                self.flag(":", true);
            }
            flags = rest;
        }
        self.raw(r#","classes":"#);
        array!(self, plugin.classes, |class| self.class(class));
        self.raw("}");
    }

    const fn class(&mut self, class: &'shape Class) {
        let interface = class.interface.get();
        self.raw(r#"{"name":"#);
        self.string(class.name);
        if let Some(state) = class.state {
            self.raw(r#","state":{"name":"#);
            self.string(if let Some(name) = state.name { name } else { interface.name });
            self.raw(r#","version":"#);
            self.number(state.version as u64);
            self.raw(r#","accepts":"#);
            array!(self, state.accepts, |version| self.number(*version as u64));
            self.raw("}");
        }
        self.raw(r#","interfaces":"#);
        self.interfaces(interface);
        self.raw("}");
    }

    const fn interfaces(&mut self, root: &'shape Interface) {
        self.reached = [None; MAX_INTERFACES];
        self.reach(root);
        let mut index = 0;
        // Writing one interface may append others to `reached`.
        while index < MAX_INTERFACES {
            let Some(interface) = self.reached[index] else {
                break;
            };
            self.raw(if index == 0 { r#"[{"name":"# } else { r#",{"name":"# });
            self.string(interface.name);
            self.family(&Family::of(interface));
            self.raw("}");
            index += 1;
        }
        self.raw("]");
    }

    /// Lists inherited methods as if they were the interface's own, which is all that older hosts
    /// need to know.
    const fn family(&mut self, family: &Family<'shape>) {
        let mut members = family.members();
        if let [_, ancestors @ ..] = members
            && !ancestors.is_empty()
        {
            self.raw(r#","extends":"#);
            array!(self, ancestors, |ancestor| {
                self.reach(ancestor);
                self.string(ancestor.name);
            });
        }
        self.raw(r#","methods":["#);
        let mut separator = "";
        while let [member, later @ ..] = members {
            let mut methods = member.methods;
            while let [method, rest @ ..] = methods {
                self.raw(separator);
                self.method(method);
                (methods, separator) = (rest, ",");
            }
            members = later;
        }
        self.raw("]");
    }

    const fn reach(&mut self, interface: &'shape Interface) {
        let mut index = 0;
        while let Some(known) = self.reached[index] {
            if same(known.name, interface.name) {
                return;
            }
            index += 1;
            assert!(index < MAX_INTERFACES, "an interface may reach at most 63 others");
        }
        self.reached[index] = Some(interface);
    }

    const fn method(&mut self, method: &'shape Method) {
        self.raw(r#"{"name":"#);
        self.string(method.name);
        self.raw(r#","key":""#);
        self.hex(key(method), 16);
        self.flag(r#"","default":"#, method.has_default);
        if method.is_exclusive {
            self.raw(r#","exclusive":true"#);
        }
        self.raw(r#","param_names":"#);
        array!(self, method.param_names, |name| self.string(name));
        self.raw(r#","signature":"#);
        self.signature(&method.signature, Nesting::TOP);
        self.raw("}");
    }

    const fn signature(&mut self, signature: &'shape Signature, place: Nesting<'_>) {
        self.raw(match signature.kind {
            Kind::Short => r#"{"kind":"short","params":"#,
            Kind::Blocking => r#"{"kind":"blocking","params":"#,
            Kind::Async => r#"{"kind":"async","params":"#,
        });
        array!(self, signature.params, |param| self.ty(param, place));
        self.raw(r#","returns":"#);
        self.ty(signature.returns, place);
        self.raw("}");
    }

    const fn ty(&mut self, ty: &'shape Type, place: Nesting<'_>) {
        match ty {
            Type::Of(form, parts) => match form.parts {
                Some(0) => return self.string(form.name),
                Some(1) => {
                    self.tag(form.name);
                    self.ty(parts[0], place);
                }
                _ => {
                    self.tag(form.name);
                    array!(self, parts, |part| self.ty(part, place));
                }
            },
            Type::As(name, other) => {
                self.tag("as");
                self.pair(name);
                self.ty(other, place);
                self.raw("]");
            }
            Type::Array(item, len) => {
                self.raw(r#"{"array":["#);
                self.ty(item, place);
                self.raw(",");
                self.number(*len as u64);
                self.raw("]");
            }
            Type::Defined(definition) => self.definition(definition.get(), place),
            Type::Added(members) => {
                self.tag("added");
                self.fields(if self.is_key { &[] } else { members }, place);
            }
            Type::Native(native) => {
                self.raw(r#"{"native":{"build":"#);
                self.string(native.build);
                self.raw(r#","size":"#);
                self.number(native.size as u64);
                self.raw(r#","align":"#);
                self.number(native.align as u64);
                self.flag(r#","needs_drop":"#, native.needs_drop);
                self.flag(r#","unload":"#, native.unload);
                self.raw("}");
            }
            Type::Handle(interface) => {
                self.reach(interface.get());
                self.tag("handle");
                self.string(interface.get().name);
            }
            Type::Callback { mutable, send, sync, signature } => {
                self.flag(r#"{"callback":{"mutable":"#, *mutable);
                self.flag(r#","send":"#, *send);
                self.flag(r#","sync":"#, *sync);
                self.raw(r#","signature":"#);
                self.signature(signature, place);
                self.raw("}");
            }
        }
        self.raw("}");
    }

    const fn definition(&mut self, definition: &'shape Definition, outer: Nesting<'_>) {
        if let Some(distance) = outer.distance_to(definition.id) {
            self.raw(r#"{"recursive":["#);
            self.string(definition.name);
            self.raw(",");
            self.number(distance);
            return self.raw("]");
        }
        let place = Nesting { within: Some((definition.id, &outer)) };
        self.tag(if matches!(definition.body, Body::Struct(_)) { "struct" } else { "enum" });
        self.raw("[");
        self.string(definition.name);
        self.raw(",");
        match definition.body {
            Body::Struct(fields) => self.fields(fields, place),
            Body::Enum(variants) => array!(self, variants, |variant| {
                self.pair(variant.0);
                self.fields(variant.1, place);
                self.raw("]");
            }),
        }
        self.raw("]");
    }

    const fn fields(&mut self, fields: Fields, place: Nesting<'_>) {
        array!(self, fields, |field| {
            self.pair(field.0);
            self.ty(field.1, place);
            self.raw("]");
        });
    }

    /// Opens `{"name":`.
    const fn tag(&mut self, name: &str) {
        self.raw("{");
        self.string(name);
        self.raw(":");
    }

    /// Opens `["name",`.
    const fn pair(&mut self, name: &str) {
        self.raw("[");
        self.string(name);
        self.raw(",");
    }

    const fn flag(&mut self, prefix: &str, value: bool) {
        self.raw(prefix);
        self.raw(if value { "true" } else { "false" });
    }

    const fn string(&mut self, text: &str) {
        self.raw("\"");
        let mut rest = text.as_bytes();
        while let [byte, tail @ ..] = rest {
            if matches!(byte, b'"' | b'\\' | ..b' ') {
                self.raw("\\u");
                self.hex(*byte as u64, 4);
            } else {
                self.byte(*byte);
            }
            rest = tail;
        }
        self.raw("\"");
    }

    const fn number(&mut self, value: u64) {
        if value >= 10 {
            self.number(value / 10);
        }
        self.byte(b'0' + (value % 10) as u8);
    }

    const fn hex(&mut self, value: u64, mut digits: u32) {
        while digits > 0 {
            digits -= 1;
            self.byte(b"0123456789abcdef"[(value >> (4 * digits)) as usize & 15]);
        }
    }

    const fn raw(&mut self, text: &str) {
        let mut rest = text.as_bytes();
        while let [byte, tail @ ..] = rest {
            self.byte(*byte);
            rest = tail;
        }
    }

    const fn byte(&mut self, byte: u8) {
        if self.len < self.out.len() {
            self.out[self.len] = byte;
        }
        self.len += 1;
        self.hash = (self.hash ^ byte as u64).wrapping_mul(0x0100_0000_01b3);
    }
}

pub const fn same(a: &str, b: &str) -> bool {
    let (mut a, mut b) = (a.as_bytes(), b.as_bytes());
    while let ([x, a_tail @ ..], [y, b_tail @ ..]) = (a, b) {
        if *x != *y {
            return false;
        }
        (a, b) = (a_tail, b_tail);
    }
    a.is_empty() && b.is_empty()
}
