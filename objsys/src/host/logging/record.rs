//! Converts a plugin's log record into the values that a subscriber takes, or into one line of
//! text.

use std::borrow::Cow;
use std::error::Error;
use std::fmt::{self, Display, Formatter};

use tracing_core::field::{Field, Value, ValueSet, display};

use super::site::{SIGNATURE, Site};
use crate::plugin::abi::logging::{self as abi, kind};

pub struct Record<'a> {
    pub site: &'static Site,
    pub parent: u64,
    /// The values of [`SIGNATURE`].
    signature: [Cow<'a, str>; 2],
    fields: Vec<(&'a [u8], Box<dyn Value + 'a>)>,
}

impl<'a> Record<'a> {
    /// Returns `None` if the record has no site.
    ///
    /// # Safety
    ///
    /// `record` and everything that it points to are valid, as the ABI requires.
    pub unsafe fn new(record: &'a abi::Record) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let read = |it: &abi::Field| Some((it.name.items(), value(it.kind, it.value.items())?));
            Some(Self {
                site: Site::from_abi(record.site)?,
                parent: record.parent,
                signature: [record.plugin_name, record.plugin_version]
                    .map(|text| String::from_utf8_lossy(text.items())),
                fields: record.fields.items().iter().filter_map(read).collect(),
            })
        }
    }

    /// Calls `show` with the record's fields, followed by the plugin's name and version.
    pub fn with_values<R>(&self, show: impl FnOnce(&ValueSet<'_>) -> R) -> R {
        let (line, [name, version]) = (display(self), &self.signature);
        let (name, version) = (&**name, &**version);
        let mut values =
            if self.site.is_overflow { vec![Some(&line as &dyn Value)] } else { self.own_values() };
        values.extend([Some(&name as &dyn Value), Some(&version)]);
        show(&self.site.metadata().fields().value_set_all(&values))
    }

    /// Calls `show` with the record's own fields only.
    pub fn with_own_values(&self, show: impl FnOnce(&ValueSet<'_>)) {
        let mut values = self.own_values();
        values.extend(SIGNATURE.map(|_| None));
        show(&self.site.metadata().fields().value_set_all(&values));
    }

    /// The values of the record's fields, in the order of the site's fields. A name may occur
    /// twice. A field that the site does not declare is left out.
    fn own_values(&self) -> Vec<Option<&dyn Value>> {
        let names = self.site.fields();
        let mut values = vec![None; names.len()];
        for (name, value) in &self.fields {
            let mut places = names.iter().zip(&mut values);
            if let Some((_, place)) = places.find(|(it, place)| *it == name && place.is_none()) {
                *place = Some(&**value);
            }
        }
        values
    }
}

/// Prints `message key=value ..`. The alternate form adds the plugin's name and version.
impl Display for Record<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (name, value) in &self.fields {
            let value = Shown(&**value, self.site);
            match String::from_utf8_lossy(name) {
                name if name == "message" => write!(f, "{separator}{value}")?,
                name => write!(f, "{separator}{name}={value}")?,
            }
            separator = " ";
        }
        if f.alternate() {
            let ([name_key, version_key], [name, version]) = (SIGNATURE, &self.signature);
            write!(f, "{separator}{name_key}={name:?} {version_key}={version:?}")?;
        }
        Ok(())
    }
}

/// Prints a value. `tracing` reveals a value only to a visitor, as the value of some field, so this
/// borrows the site's first field.
struct Shown<'a>(&'a dyn Value, &'static Site);

impl Display for Shown<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut result = Ok(());
        if let Some(field) = self.1.metadata().fields().iter().next() {
            let mut show = |_: &Field, value: &dyn fmt::Debug| result = value.fmt(f);
            self.0.record(&field, &mut show);
        }
        result
    }
}

fn value(kind: u32, bytes: &[u8]) -> Option<Box<dyn Value + '_>> {
    let text = || String::from_utf8_lossy(bytes);
    let (narrow, wide) = (bytes.try_into().ok(), bytes.try_into().ok());
    Some(match (kind, narrow, wide) {
        (kind::FORMATTED, ..) => Box::new(display(text())),
        (kind::STR, ..) => Box::new(text().into_owned()),
        (kind::BYTES, ..) => Box::new(bytes),
        (kind::ERROR, ..) => Box::new(Box::<dyn Error>::from(text())),
        (kind::BOOL, ..) => Box::new(*bytes.first()? != 0),
        (kind::SIGNED, Some(bytes), _) => Box::new(i64::from_ne_bytes(bytes)),
        (kind::SIGNED, _, Some(bytes)) => Box::new(i128::from_ne_bytes(bytes)),
        (kind::UNSIGNED, Some(bytes), _) => Box::new(u64::from_ne_bytes(bytes)),
        (kind::UNSIGNED, _, Some(bytes)) => Box::new(u128::from_ne_bytes(bytes)),
        (kind::FLOAT, Some(bytes), _) => Box::new(f64::from_ne_bytes(bytes)),
        _ => return None,
    })
}
