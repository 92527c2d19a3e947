//! Parses a manifest, and escapes its text so that it is safe to print.

use std::any::TypeId;
use std::sync::LazyLock;

use dashmap::DashMap;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Interfaces, Manifest, Mismatch};
use crate::plugin::abi;
use crate::plugin::boundary::interface::InterfaceInfo;

/// The names of the section that contains the manifest. The first is for ELF and PE files, and the
/// second is for Mach-O files.
pub const SECTIONS: [&str; 2] = [".objsys", "__TEXT,__objsys"];

const MAX_BYTES: usize = 16 << 20;
const MAX_CLASSES: usize = 1024;

#[derive(Debug, PartialEq)]
pub enum ReadError {
    Malformed(String),
    UnsupportedAbi(u32),
}

impl Manifest {
    pub fn read(section: &[u8]) -> Result<Self, ReadError> {
        let json = parse(section).map_err(ReadError::Malformed)?;
        // A manifest for another ABI version may have another structure, so the version is read
        // first.
        if let Some(found) = json["abi"].as_u64().filter(|found| *found != u64::from(abi::VERSION))
        {
            return Err(ReadError::UnsupportedAbi(found.try_into().unwrap_or(u32::MAX)));
        }
        let manifest: Self = convert(json).map_err(ReadError::Malformed)?;
        if manifest.classes.is_empty() {
            return Err(ReadError::Malformed("it lists no class".into()));
        }
        if manifest.classes.len() > MAX_CLASSES {
            let cause = format!("it lists more than {MAX_CLASSES} classes");
            return Err(ReadError::Malformed(cause));
        }
        Ok(manifest)
    }
}

pub fn read_interfaces(description: &[u8]) -> Result<Interfaces, Mismatch> {
    let unreadable = |cause| Mismatch::new(None, format!("the interface cannot be read: {cause}"));
    parse(description).and_then(convert).map_err(unreadable)
}

/// The parsed description of one of this program's own interfaces. Each is parsed once, and never
/// freed.
pub fn interfaces_of(info: &InterfaceInfo) -> Result<&'static Interfaces, Mismatch> {
    static READ: LazyLock<DashMap<TypeId, &'static Interfaces>> = LazyLock::new(DashMap::new);
    let entry = READ.entry(info.id).or_try_insert_with(|| {
        read_interfaces(info.description).map(|interfaces| &*Box::leak(Box::new(interfaces)))
    });
    entry.map(|interfaces| *interfaces)
}

fn parse(bytes: &[u8]) -> Result<Value, String> {
    if bytes.len() > MAX_BYTES {
        return Err(format!("it is over the limit of {} MiB", MAX_BYTES >> 20));
    }
    // C ends a string with a zero, and a linker may pad the section with more.
    let text = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    serde_json::from_slice(text).map(printable).map_err(|error| error.to_string())
}

fn convert<T: DeserializeOwned>(json: Value) -> Result<T, String> {
    serde_json::from_value(json).map_err(|error| error.to_string())
}

/// Escapes every character that a terminal would act on.
pub fn escape(text: String) -> String {
    let is_safe = |c: char| matches!(c, ' '..='~') || c.escape_debug().len() == 1;
    if text.chars().all(is_safe) {
        return text;
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if is_safe(c) {
            escaped.push(c);
        } else {
            escaped.extend(c.escape_debug());
        }
    }
    escaped
}

/// Escapes all the text in `json`, so that no later use has to.
fn printable(json: Value) -> Value {
    match json {
        Value::String(text) => Value::String(escape(text)),
        Value::Array(items) => items.into_iter().map(printable).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(k, v)| (escape(k), printable(v))).collect()
        }
        scalar => scalar,
    }
}
