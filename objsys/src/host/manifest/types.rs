//! Types and signatures as a manifest describes them, and how they print.

use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use crate::host::error::list;
use crate::plugin::abi::shape::forms::{self, Form};

pub type Fields = Vec<(String, Type)>;

/// A [`shape::Type`](crate::plugin::abi::shape::Type) that was read back from JSON.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "Value")]
pub enum Type {
    /// A built-in form of type, such as `Option`, with its type arguments.
    Of(&'static Form, Vec<Type>),
    /// A type that has a name of its own, and crosses as another.
    As(String, Box<Type>),
    Array(Box<Type>, u64),
    Struct(String, Fields),
    Enum(String, Vec<(String, Fields)>),
    /// A reference to an enclosing struct or enum: its name, and how many other structs and enums
    /// lie between it and this reference.
    Recursive(String, u64),
    Added(Added),
    Native(Native),
    Handle(String),
    Callback {
        mutable: bool,
        send: bool,
        sync: bool,
        signature: Box<Signature>,
    },
    /// A type from a later release of objsys. It is no error, since it may be in a method that this
    /// host never calls.
    Unknown(Value),
}

/// The fields or variants that an extensible type has gained.
#[derive(Clone, Debug, Serialize)]
pub struct Added(Fields);

/// Either side may have members that the other lacks. Those that both have must agree.
impl PartialEq for Added {
    fn eq(&self, other: &Self) -> bool {
        let theirs: HashMap<_, _> = other.0.iter().map(|(name, ty)| (name, ty)).collect();
        self.0.iter().all(|(name, ours)| theirs.get(name).is_none_or(|theirs| ours == *theirs))
    }
}

/// A Rust type that crosses by its address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Native {
    build: String,
    size: u64,
    align: u64,
    needs_drop: bool,
    unload: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    /// `short`, `blocking` or `async`.
    pub kind: String,
    pub params: Vec<Type>,
    pub returns: Type,
}

impl Signature {
    pub fn types(&self) -> impl Iterator<Item = &Type> {
        self.params.iter().chain([&self.returns])
    }

    /// Writes `(params) -> result`, with each parameter after its name if it has one.
    pub fn write(&self, f: &mut Formatter<'_>, names: &[String]) -> fmt::Result {
        let params = self.params.iter().enumerate().map(|(index, ty)| match names.get(index) {
            Some(name) => format!("{name}: {ty}"),
            None => ty.to_string(),
        });
        write!(f, "({})", list(params))?;
        if self.returns.is(&forms::UNIT) {
            return Ok(());
        }
        write!(f, " -> {}", self.returns)
    }
}

/// This is written by hand, because serde's untagged enums keep a copy of the input for each level
/// of nesting.
impl From<Value> for Type {
    fn from(json: Value) -> Self {
        Self::read(&json)
    }
}

impl Type {
    fn read(json: &Value) -> Self {
        Self::read_known(json).unwrap_or_else(|| Self::Unknown(json.clone()))
    }

    fn read_known(json: &Value) -> Option<Self> {
        use Value::String as Text;
        let (tag, body) = match json {
            Text(name) => {
                let form = forms::find(name).filter(|form| form.parts == Some(0))?;
                return Some(Self::Of(form, Vec::new()));
            }
            Value::Object(tags) if tags.len() == 1 => tags.iter().next()?,
            _ => return None,
        };
        let part = |json| Box::new(Self::read(json));
        let list = |json: &Value| Some(json.as_array()?.iter().map(Self::read).collect());
        let fields = |json: &Value| named(json, |ty| Some(Self::read(ty)));
        Some(match (tag.as_str(), items(body)) {
            ("as", [Text(name), other]) => Self::As(name.clone(), part(other)),
            ("array", [item, len]) => Self::Array(part(item), len.as_u64()?),
            ("struct", [Text(name), body]) => Self::Struct(name.clone(), fields(body)?),
            ("enum", [Text(name), body]) => Self::Enum(name.clone(), named(body, fields)?),
            ("recursive", [Text(name), up]) => Self::Recursive(name.clone(), up.as_u64()?),
            ("added", _) => Self::Added(Added(fields(body)?)),
            ("native", _) => Self::Native(Native::deserialize(body).ok()?),
            ("handle", _) => Self::Handle(body.as_str()?.into()),
            ("callback", _) => Self::Callback {
                mutable: body["mutable"].as_bool()?,
                send: body["send"].as_bool()?,
                sync: body["sync"].as_bool()?,
                signature: Box::new(Signature {
                    kind: body["signature"]["kind"].as_str()?.into(),
                    params: list(&body["signature"]["params"])?,
                    returns: Self::read(body["signature"].get("returns")?),
                }),
            },
            _ => {
                let form = forms::find(tag)?;
                let parts = match form.parts {
                    Some(0) => return None,
                    Some(1) => vec![Self::read(body)],
                    Some(count) if count != items(body).len() => return None,
                    _ => list(body)?,
                };
                Self::Of(form, parts)
            }
        })
    }

    pub fn is(&self, form: &Form) -> bool {
        matches!(self, Self::Of(own, _) if *own == form)
    }

    /// The types that this one is directly made of.
    pub fn parts(&self) -> Vec<&Type> {
        match self {
            Self::Of(_, parts) => parts.iter().collect(),
            Self::As(_, part) | Self::Array(part, _) => vec![part],
            Self::Struct(_, fields) | Self::Added(Added(fields)) => {
                fields.iter().map(|(_, ty)| ty).collect()
            }
            Self::Enum(_, variants) => {
                variants.iter().flat_map(|(_, fields)| fields).map(|(_, ty)| ty).collect()
            }
            Self::Callback { signature, .. } => signature.types().collect(),
            Self::Recursive(..) | Self::Native(_) | Self::Handle(_) | Self::Unknown(_) => {
                Vec::new()
            }
        }
    }
}

/// Writes the same JSON that the type was read from.
impl Serialize for Type {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        fn tagged<S: Serializer>(
            to: S,
            tag: &str,
            body: impl Serialize,
        ) -> Result<S::Ok, S::Error> {
            to.collect_map([(tag, body)])
        }
        #[derive(Serialize)]
        struct Callback<'a> {
            mutable: bool,
            send: bool,
            sync: bool,
            signature: &'a Signature,
        }
        match self {
            Self::Of(form, parts) => match form.parts {
                Some(0) => to.serialize_str(form.name),
                Some(1) => tagged(to, form.name, &parts[0]),
                _ => tagged(to, form.name, parts),
            },
            Self::As(name, other) => tagged(to, "as", (name, other)),
            Self::Array(item, len) => tagged(to, "array", (item, len)),
            Self::Struct(name, fields) => tagged(to, "struct", (name, fields)),
            Self::Enum(name, variants) => tagged(to, "enum", (name, variants)),
            Self::Recursive(name, distance) => tagged(to, "recursive", (name, distance)),
            Self::Added(members) => tagged(to, "added", members),
            Self::Native(native) => tagged(to, "native", native),
            Self::Handle(interface) => tagged(to, "handle", interface),
            &Self::Callback { mutable, send, sync, ref signature } => {
                tagged(to, "callback", Callback { mutable, send, sync, signature })
            }
            Self::Unknown(json) => json.serialize(to),
        }
    }
}

/// Prints the type in Rust's syntax. The alternate form, `{:#}`, also lists the members of a struct
/// or an enum.
impl Display for Type {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let braces = |fields: &Fields| match fields.as_slice() {
            [] => String::new(),
            _ => {
                format!(" {{ {} }}", list(fields.iter().map(|(name, ty)| format!("{name}: {ty}"))))
            }
        };
        match self {
            Self::Struct(name, fields) if f.alternate() => {
                write!(f, "struct {name}{}", braces(fields))
            }
            Self::Enum(name, variants) if f.alternate() => {
                let variants = variants.iter().map(|(name, fields)| name.clone() + &braces(fields));
                write!(f, "enum {name} {{ {} }}", list(variants))
            }
            Self::Struct(name, _) | Self::Enum(name, _) | Self::Recursive(name, _) => {
                f.write_str(name)
            }
            Self::Of(_, parts) if self.is(&forms::TUPLE) && parts.len() == 1 => {
                write!(f, "({},)", parts[0])
            }
            Self::Of(form, parts) => f.write_str(&form.rust.replace("{}", &list(parts))),
            Self::As(name, other) => write_name(f, name, other),
            Self::Array(item, len) => write!(f, "[{item}; {len}]"),
            Self::Added(Added(members)) => write!(f, "..{}", braces(members)),
            Self::Native(Native { build, size, align, needs_drop, unload }) => {
                write!(f, "<native type of {size} bytes, aligned to {align}")?;
                f.write_str(if *needs_drop { ", with a destructor" } else { "" })?;
                f.write_str(if *unload { ", allowing unloads" } else { "" })?;
                write!(f, ", from {build}>")
            }
            Self::Handle(interface) => write!(f, "Handle<dyn {interface}>"),
            Self::Callback { mutable, send, sync, signature } => {
                f.write_str(if *mutable { "&mut dyn FnMut" } else { "&dyn Fn" })?;
                signature.write(f, &[])?;
                f.write_str(if *send { " + Send" } else { "" })?;
                f.write_str(if *sync { " + Sync" } else { "" })
            }
            Self::Unknown(Value::String(name)) => f.write_str(name),
            Self::Unknown(json) => write!(f, "{json}"),
        }
    }
}

/// Writes the name of a [`Type::As`], and replaces each `{}` in it with one of `other`'s parts.
fn write_name(f: &mut Formatter<'_>, name: &str, other: &Type) -> fmt::Result {
    let mut parts = other.parts();
    if parts.len() < name.matches("{}").count() {
        parts = parts.first().map(|first| first.parts()).unwrap_or_default();
    }
    let (mut parts, mut rest) = (parts.into_iter(), name);
    while let Some((before, after)) = rest.split_once("{}") {
        match parts.next() {
            Some(part) => write!(f, "{before}{part}")?,
            None => write!(f, "{before}_")?,
        }
        rest = after;
    }
    f.write_str(rest)
}

/// The items of a JSON array. For any other value, the result is empty.
fn items(json: &Value) -> &[Value] {
    json.as_array().map_or(&[], Vec::as_slice)
}

/// Reads `[[name, value], ..]`.
fn named<T>(json: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<Vec<(String, T)>> {
    let pair = |pair| match items(pair) {
        [Value::String(name), value] => Some((name.clone(), read(value)?)),
        _ => None,
    };
    json.as_array()?.iter().map(pair).collect()
}
