//! A plugin's manifest: its description of itself, which can be read without running any of its
//! code.

mod compare;
mod read;
pub mod types;

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

pub use compare::{Mismatch, NoChoice, StatePlan, choose_class, compare, plan_state};
pub use read::{ReadError, SECTIONS, escape, interfaces_of, read_interfaces};
use types::{Signature, Type};

use crate::plugin::abi::describe::MAX_INTERFACES;

/// The most methods that an interface may have. The time to match two interfaces is quadratic in
/// their methods.
const MAX_METHODS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub abi: u32,
    pub name: String,
    pub version: String,
    #[serde(default)]
    pub aborts_on_panic: bool,
    #[serde(default)]
    pub thread_bound_locals: bool,
    #[serde(default)]
    pub joins_own_threads: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub free_leftovers: bool,
    pub classes: Vec<Class>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Class {
    pub name: String,
    #[serde(default)]
    pub state: Option<State>,
    pub interfaces: Interfaces,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct State {
    pub name: String,
    pub version: u32,
    #[serde(default)]
    pub accepts: Vec<u32>,
}

/// A class's interface, followed by the interfaces of the handles in its signatures. The list is
/// never empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Interface>")]
pub struct Interfaces(Vec<Interface>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// The names of all the interfaces that this one extends, directly or not. `methods` includes
    /// their methods.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extends: Vec<String>,
    pub methods: Vec<Method>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Method {
    pub name: String,
    /// The method's key in a vtable, in hexadecimal.
    pub key: String,
    #[serde(default)]
    pub default: bool,
    /// Whether the method takes `&mut self`. Only the generator of C headers uses this, since it
    /// makes no difference to callers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exclusive: bool,
    #[serde(default)]
    pub param_names: Vec<String>,
    pub signature: Signature,
}

impl Interface {
    /// Its name, followed by those of the interfaces that it extends.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.name).chain(&self.extends).map(String::as_str)
    }
}

impl Interfaces {
    pub fn root(&self) -> &Interface {
        &self.0[0]
    }

    pub fn all(&self) -> &[Interface] {
        &self.0
    }

    pub fn nested(&self) -> &[Interface] {
        &self.0[1..]
    }

    /// Whether any method has a parameter that crosses by its address.
    pub fn has_native_types(&self) -> bool {
        let methods = self.0.iter().flat_map(|interface| &interface.methods);
        let mut parts = methods.flat_map(|it| &it.signature.params).flat_map(Type::parts);
        parts.any(|part| matches!(part, Type::Native(_)))
    }
}

impl TryFrom<Vec<Interface>> for Interfaces {
    type Error = String;

    fn try_from(interfaces: Vec<Interface>) -> Result<Self, String> {
        if interfaces.is_empty() {
            return Err("a class has no interface".into());
        }
        if interfaces.len() > MAX_INTERFACES {
            return Err(format!("a class has more than {MAX_INTERFACES} interfaces"));
        }
        if interfaces.iter().any(|it| it.methods.len() > MAX_METHODS) {
            return Err(format!("an interface has more than {MAX_METHODS} methods"));
        }
        Ok(Self(interfaces))
    }
}

impl Display for Method {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.signature.kind.as_str() {
            "short" => write!(f, "fn {}", self.name)?,
            "async" => write!(f, "async fn {}", self.name)?,
            kind => write!(f, "#[{kind}] fn {}", self.name)?,
        }
        self.signature.write(f, &self.param_names)
    }
}

impl Display for State {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` version {}", self.name, self.version)?;
        if self.accepts.is_empty() {
            Ok(())
        } else {
            write!(f, " (also accepts {:?})", self.accepts)
        }
    }
}
