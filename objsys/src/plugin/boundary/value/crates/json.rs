//! JSON values. They cross as trees and not as text, so every float is exact.

use serde_json::{Map, Number};

use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::scope::Scope;
use crate::plugin::boundary::value::Value;
use crate::plugin::boundary::value::converted::{Inline, converted, invalid, lend_temporary};
use crate::plugin::boundary::value::depth::Level;
use crate::plugin::boundary::value::record::{RawFields, by_value};
use crate::plugin::boundary::value::sequence::lend_each;
use crate::plugin::boundary::value::standard::collections::collect_distinct;

#[derive(crate::Value)]
pub enum Json {
    Null,
    Bool(bool),
    Number(Number),
    String(String),
    Array(Vec<serde_json::Value>),
    Object(Map<String, serde_json::Value>),
}

#[derive(crate::Value)]
pub enum JsonNumber {
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    /// Only serde_json's feature `arbitrary_precision` makes these.
    Text(String),
}

impl JsonNumber {
    fn of(number: &Number) -> Self {
        let is_exact = |copy: Option<Number>| copy.as_ref() == Some(number);
        match (number.as_u64(), number.as_i64(), number.as_f64()) {
            (Some(n), ..) if is_exact(Some(n.into())) => Self::Unsigned(n),
            (_, Some(n), _) if is_exact(Some(n.into())) => Self::Signed(n),
            (.., Some(n)) if is_exact(Number::from_f64(n)) => Self::Float(n),
            _ => Self::Text(number.to_string()),
        }
    }
}

/// Writes the view of a [`Json`] directly, because making a `Json` first would copy the whole tree.
fn lend(json: &serde_json::Value, scope: &Scope) -> Result<<Json as Value>::Raw, Failure> {
    use serde_json::Value::{Array, Bool, Null, Number, Object, String};
    let _level = Level::enter::<Json>(scope)?;
    // SAFETY: each tag and field is that of the variant of `Json` with the same name.
    unsafe {
        by_value(|out| match json {
            Null => Json::Null.__lend_into(scope, out),
            Bool(value) => RawFields::write_tag(out, 1).lend(value, scope),
            Number(value) => RawFields::write_tag(out, 2).lend(value, scope),
            String(value) => RawFields::write_tag(out, 3).lend(value, scope),
            Array(value) => RawFields::write_tag(out, 4).lend(value, scope),
            Object(value) => RawFields::write_tag(out, 5).lend(value, scope),
        })
    }
}

converted! {
    impl[] serde_json::Value as "serde_json::Value" => Json {
        lend: |json, scope| lend(json, scope),
        lift: |json| Ok(match json {
            Json::Null => Self::Null,
            Json::Bool(value) => Self::Bool(value),
            Json::Number(value) => Self::Number(value),
            Json::String(value) => Self::String(value),
            Json::Array(value) => Self::Array(value),
            Json::Object(value) => Self::Object(value),
        }),
    }
    // serde_json reads the line and the column back from the end of the message.
    impl[] serde_json::Error as "serde_json::Error" => String {
        lend: |error, scope| lend_temporary(error.to_string(), scope),
        lift: |message| Ok(serde::de::Error::custom(message)),
    }
    impl[] Number as "serde_json::Number" => JsonNumber {
        lend: |number, scope| match JsonNumber::of(number) {
            text @ JsonNumber::Text(_) => lend_temporary(text, scope),
            number => number.__lend(scope),
        },
        lift: |number| match number {
            JsonNumber::Unsigned(n) => Ok(n.into()),
            JsonNumber::Signed(n) => Ok(n.into()),
            JsonNumber::Float(n) => Self::from_f64(n).ok_or(n).map_err(invalid("serde_json::Number")),
            JsonNumber::Text(text) => text.parse().map_err(invalid("serde_json::Number")),
        },
    }
    impl[] Map<String, serde_json::Value> as "serde_json::Map" => Vec<(String, serde_json::Value)> {
        lend: |map, scope| lend_each(map.iter().map(|(k, v)| (Inline(k), Inline(v))), scope),
        lift: |pairs| collect_distinct(pairs, Self::len),
    }
}
