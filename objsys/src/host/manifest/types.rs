//! Types and signatures as a manifest describes them, and how they print.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub type Fields = Vec<(String, Type)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", from = "Value")]
pub enum Type {
    Slice(Box<Type>),
    SliceMut(Box<Type>),
    Vec(Box<Type>),
    Ref(Box<Type>),
    Box(Box<Type>),
    Option(Box<Type>),
    Result(Box<Type>, Box<Type>),
    Tuple(Vec<Type>),
    Array(Box<Type>, u64),
    Struct(String, Fields),
    Enum(String, Vec<(String, Fields)>),
    /// An enclosing struct or enum, and how many others lie between.
    Recursive(String, u64),
    Handle(String),
    Callback {
        mutable: bool,
        send: bool,
        sync: bool,
        signature: Box<Signature>,
    },
    /// A type with no parts, such as `u64`.
    #[serde(untagged)]
    Atom(String),
    /// A type from a later release, which a method that this host never calls may use.
    #[serde(untagged)]
    Unknown(Value),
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
        write!(f, "({})", join(params))?;
        if matches!(&self.returns, Type::Atom(name) if name == "unit") {
            return Ok(());
        }
        write!(f, " -> {}", self.returns)
    }
}

/// By hand, since serde's way with untagged variants keeps a copy of the input for each level.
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
            Text(name) => return Some(Self::Atom(name.clone())),
            Value::Object(tags) if tags.len() == 1 => tags.iter().next()?,
            _ => return None,
        };
        let part = |json| Box::new(Self::read(json));
        let list = |json: &Value| Some(json.as_array()?.iter().map(Self::read).collect());
        let fields = |json: &Value| named(json, |ty| Some(Self::read(ty)));
        Some(match (tag.as_str(), items(body)) {
            ("slice", _) => Self::Slice(part(body)),
            ("slice_mut", _) => Self::SliceMut(part(body)),
            ("vec", _) => Self::Vec(part(body)),
            ("ref", _) => Self::Ref(part(body)),
            ("box", _) => Self::Box(part(body)),
            ("option", _) => Self::Option(part(body)),
            ("result", [value, error]) => Self::Result(part(value), part(error)),
            ("tuple", _) => Self::Tuple(list(body)?),
            ("array", [item, len]) => Self::Array(part(item), len.as_u64()?),
            ("struct", [Text(name), body]) => Self::Struct(name.clone(), fields(body)?),
            ("enum", [Text(name), body]) => Self::Enum(name.clone(), named(body, fields)?),
            ("recursive", [Text(name), up]) => Self::Recursive(name.clone(), up.as_u64()?),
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
            _ => return None,
        })
    }

    /// The types that this one is directly made of.
    pub fn parts(&self) -> Vec<&Type> {
        match self {
            Self::Slice(part)
            | Self::SliceMut(part)
            | Self::Vec(part)
            | Self::Ref(part)
            | Self::Box(part)
            | Self::Option(part)
            | Self::Array(part, _) => vec![part],
            Self::Result(value, error) => vec![value, error],
            Self::Tuple(parts) => parts.iter().collect(),
            Self::Struct(_, fields) => fields.iter().map(|(_, ty)| ty).collect(),
            Self::Enum(_, variants) => {
                variants.iter().flat_map(|(_, fields)| fields).map(|(_, ty)| ty).collect()
            }
            Self::Callback { signature, .. } => signature.types().collect(),
            Self::Recursive(..) | Self::Handle(_) | Self::Atom(_) | Self::Unknown(_) => Vec::new(),
        }
    }
}

/// Rust syntax. The alternate form, `{:#}`, spells out a struct's or an enum's own members.
impl Display for Type {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let braces = |fields: &Fields| match fields.as_slice() {
            [] => String::new(),
            _ => {
                format!(" {{ {} }}", join(fields.iter().map(|(name, ty)| format!("{name}: {ty}"))))
            }
        };
        match self {
            Self::Struct(name, fields) if f.alternate() => {
                write!(f, "struct {name}{}", braces(fields))
            }
            Self::Enum(name, variants) if f.alternate() => {
                let variants = variants.iter().map(|(name, fields)| name.clone() + &braces(fields));
                write!(f, "enum {name} {{ {} }}", join(variants))
            }
            Self::Struct(name, _) | Self::Enum(name, _) | Self::Recursive(name, _) => {
                f.write_str(name)
            }
            Self::Slice(item) => write!(f, "&[{item}]"),
            Self::SliceMut(item) => write!(f, "&mut [{item}]"),
            Self::Vec(item) => write!(f, "Vec<{item}>"),
            Self::Ref(item) => write!(f, "&{item}"),
            Self::Box(item) => write!(f, "Box<{item}>"),
            Self::Option(item) => write!(f, "Option<{item}>"),
            Self::Result(value, error) => write!(f, "Result<{value}, {error}>"),
            Self::Tuple(items) if items.len() == 1 => write!(f, "({},)", items[0]),
            Self::Tuple(items) => write!(f, "({})", join(items)),
            Self::Array(item, len) => write!(f, "[{item}; {len}]"),
            Self::Handle(interface) => write!(f, "Handle<dyn {interface}>"),
            Self::Callback { mutable, send, sync, signature } => {
                f.write_str(if *mutable { "&mut dyn FnMut" } else { "&dyn Fn" })?;
                signature.write(f, &[])?;
                f.write_str(if *send { " + Send" } else { "" })?;
                f.write_str(if *sync { " + Sync" } else { "" })
            }
            Self::Atom(name) => f.write_str(match name.as_str() {
                "unit" => "()",
                "str" => "&str",
                "string" => "String",
                "duration" => "Duration",
                "serde" => "Serde<_>",
                name => name,
            }),
            Self::Unknown(json) => write!(f, "{json}"),
        }
    }
}

/// The items of an array. Anything else has none.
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

fn join(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
