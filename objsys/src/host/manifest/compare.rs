//! Decides whether one build can replace another: which class to take, whether its interface
//! matches, and whether it can restore the state.

use std::fmt::{self, Display, Formatter};

use super::types::Type;
use super::{Interface, Interfaces, Method, State};
use crate::host::error::list;

/// How an implementation's interface differs from the one that its callers expect.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// mod newer {
///     #[objsys::interface]
///     pub trait Clock {
///         fn now(&self) -> u128; // The loaded object returns a `u64`.
///     }
/// }
///
/// let error = registry.get::<dyn newer::Clock>("clock").unwrap_err();
/// let objsys::Error::Interface { mismatch, .. } = error else { panic!() };
/// assert_eq!(mismatch.method(), Some("now"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mismatch {
    method: Option<String>,
    message: String,
}

impl Mismatch {
    pub(crate) fn new(method: Option<&str>, message: String) -> Self {
        Self { method: method.map(str::to_owned), message }
    }

    /// Rewords the message for a plugin whose only class has an interface of another name.
    pub(crate) fn add_that_no_class_has_it(&mut self) {
        self.message.insert_str(0, "no class has the interface: ");
    }

    /// Adds why the class does not fit an adaptor either.
    pub(crate) fn add_for_adaptor(&mut self, other: &Self) {
        self.message += &format!("; nor does it fit an adaptor: {other}");
    }

    /// The first method that differs, if one does.
    pub fn method(&self) -> Option<&str> {
        self.method.as_deref()
    }
}

impl Display for Mismatch {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Mismatch {}

/// Why [`choose_class`] could not choose exactly one class.
pub enum NoChoice {
    None(Mismatch),
    /// The names of the classes that have the interface.
    Several(Vec<String>),
}

/// Chooses the class that has `interface`. If several do, it chooses the one named `current`.
/// Classes whose interface only extends `interface` are considered only if no class has `interface`
/// itself.
///
/// If there is only one class, it is always chosen, so that [`compare`] can say how its interface
/// differs.
pub fn choose_class<'a, C>(
    classes: &'a [C],
    interface: &str,
    current: Option<&str>,
    describe: impl Fn(&'a C) -> (&'a String, &'a Interfaces),
) -> Result<&'a C, NoChoice> {
    let root = |class: &&'a C| describe(class).1.root();
    let mut fitting: Vec<_> = classes.iter().filter(|it| root(it).name == interface).collect();
    if fitting.is_empty() {
        fitting
            .extend(classes.iter().filter(|it| root(it).extends.iter().any(|it| it == interface)));
    }
    let names = || fitting.iter().map(|class| describe(class).0);
    match fitting[..] {
        [] if classes.len() == 1 => Ok(&classes[0]),
        [] => {
            let has = |class| format!("`{}` has `{}`", describe(class).0, root(&class).name);
            let found = list(classes.iter().map(has));
            let message = format!("no class has the interface `{interface}`: {found}");
            Err(NoChoice::None(Mismatch::new(None, message)))
        }
        [only] => Ok(only),
        _ => match names().position(|name| Some(name.as_str()) == current) {
            Some(index) => Ok(fitting[index]),
            None => Err(NoChoice::Several(names().cloned().collect())),
        },
    }
}

/// Checks that two interfaces match. They may differ in the order of their methods and in the names
/// of their parameters, and either may lack a method that has a default body. The interface that
/// was `found` may also extend the one that is `expected`.
pub fn compare(expected: &Interfaces, found: &Interfaces) -> Result<(), Mismatch> {
    let ours = expected.root();
    let is_ancestor =
        |it: &&Interface| it.name == ours.name && found.root().extends.contains(&it.name);
    let theirs = found.nested().iter().find(is_ancestor).unwrap_or(found.root());
    let methods = compare_methods(ours, theirs);
    if ours.name != theirs.name {
        let names = format!("expected the interface `{}`, found `{}`", ours.name, theirs.name);
        return Err(match methods {
            Ok(()) => Mismatch::new(None, names),
            Err(first) => Mismatch { message: format!("{names}; {first}"), ..first },
        });
    }
    methods?;
    expected.nested().iter().try_for_each(|ours| {
        let theirs = found.all().iter().find(|theirs| theirs.name == ours.name);
        theirs.map_or(Ok(()), |theirs| compare_methods(ours, theirs))
    })
}

fn compare_methods(expected: &Interface, found: &Interface) -> Result<(), Mismatch> {
    fn find<'a>(interface: &'a Interface, name: &str) -> Option<&'a Method> {
        interface.methods.iter().find(|method| method.name == name)
    }
    let differs = |method: &Method, how: String| {
        let message = format!("method `{}` of `{}` {how}", method.name, expected.name);
        Err(Mismatch::new(Some(&method.name), message))
    };
    for ours in &expected.methods {
        match find(found, &ours.name) {
            None if ours.default => {}
            None => return differs(ours, format!("is missing: expected `{ours}`")),
            Some(theirs) if theirs.signature == ours.signature => {}
            Some(theirs) => {
                let detail = hidden_difference(ours.signature.types(), theirs.signature.types());
                let detail = detail.map_or_else(String::new, |detail| format!("; {detail}"));
                return differs(
                    ours,
                    format!("differs: expected `{ours}`, found `{theirs}`{detail}"),
                );
            }
        }
    }
    match found.methods.iter().find(|it| !it.default && find(expected, &it.name).is_none()) {
        Some(extra) => {
            differs(extra, format!("is not expected, and has no default body: `{extra}`"))
        }
        None => Ok(()),
    }
}

/// Describes a difference inside a struct or an enum. A printed signature does not show such a
/// difference, since it gives only the type's name.
fn hidden_difference<'a>(
    expected: impl IntoIterator<Item = &'a Type>,
    found: impl IntoIterator<Item = &'a Type>,
) -> Option<String> {
    let (ours, theirs) = expected.into_iter().zip(found).find(|(ours, theirs)| ours != theirs)?;
    if ours.to_string() != theirs.to_string() {
        return None;
    }
    let (ours_whole, theirs_whole) = (format!("{ours:#}"), format!("{theirs:#}"));
    if ours_whole != theirs_whole {
        return Some(format!("expected `{ours_whole}`, found `{theirs_whole}`"));
    }
    hidden_difference(ours.parts(), theirs.parts())
}

/// What a swap does about state, unless it is told to discard it.
#[derive(Debug, PartialEq)]
pub enum StatePlan {
    /// The old version has no state.
    Nothing,
    /// Carry the state, in the format with this version number.
    Carry(u32),
    /// The new version cannot restore the state, for this reason.
    Refuse(String),
}

/// Decides what a swap from one class to another does about state. Each argument is a class's
/// state, if it has one, and its interfaces.
///
/// By default, a state is named after its class's interface. An adaptor or a supertrait lets the
/// two classes have interfaces with different names. So if both states have their default names,
/// they count as the same state.
pub fn plan_state(
    (old, old_interfaces): (Option<&State>, &Interfaces),
    (new, new_interfaces): (Option<&State>, &Interfaces),
) -> StatePlan {
    let Some(old) = old else {
        return StatePlan::Nothing;
    };
    let saves = format!("the old version saves `{}` version {}", old.name, old.version);
    let Some(new) = new else {
        return StatePlan::Refuse(format!("{saves}, and the new one has no `Transfer`"));
    };
    let is_same = new.name == old.name
        || (old.name == old_interfaces.root().name && new.name == new_interfaces.root().name);
    if is_same && (new.version == old.version || new.accepts.contains(&old.version)) {
        return StatePlan::Carry(old.version);
    }
    StatePlan::Refuse(format!("{saves}, and the new one restores {new}"))
}
