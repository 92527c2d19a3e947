//! Gathers a record's fields. Formatting runs here, so the host never calls back into the plugin.

use std::error::Error;
use std::fmt::{self, Debug};
use std::ops::Range;

use log::kv;
use tracing_core::callsite::Identifier;
use tracing_core::field::{self, Visit};

use crate::plugin::abi::Slice;
use crate::plugin::abi::logging::{Field, kind};
use crate::plugin::boundary::failure::describe;

#[derive(Default)]
pub struct Fields {
    bytes: Vec<u8>,
    /// Each field's name, kind and value.
    entries: Vec<(Range<usize>, u32, Range<usize>)>,
    /// Where the fields were declared, if that was in `tracing`.
    pub callsite: Option<Identifier>,
}

impl Fields {
    /// Valid until `self` changes.
    pub fn views(&self) -> Vec<Field> {
        let view = |range: &Range<usize>| Slice::new(&self.bytes[range.clone()]);
        let field = |(name, kind, value): &(_, _, _)| Field {
            name: view(name),
            kind: *kind,
            value: view(value),
        };
        self.entries.iter().map(field).collect()
    }

    pub fn push_formatted(&mut self, name: &str, kind: u32, value: fmt::Arguments<'_>) {
        struct Sink<'a>(&'a mut Vec<u8>);
        impl fmt::Write for Sink<'_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0.extend(text.as_bytes());
                Ok(())
            }
        }
        // A value whose formatting fails is sent as far as it got.
        self.push_with(name, kind, |bytes| _ = fmt::write(&mut Sink(bytes), value));
    }

    fn push(&mut self, name: &str, kind: u32, value: &[u8]) {
        self.push_with(name, kind, |bytes| bytes.extend(value));
    }

    fn push_with(&mut self, name: &str, kind: u32, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        self.bytes.extend(name.as_bytes());
        let middle = self.bytes.len();
        write(&mut self.bytes);
        self.entries.push((start..middle, kind, middle..self.bytes.len()));
    }

    fn name_of(&mut self, field: &field::Field) -> &'static str {
        self.callsite = Some(field.callsite());
        field.name()
    }
}

/// One `log` field, on its way into [`Fields`].
struct Pair<'a>(&'a mut Fields, &'a str);

/// Implements both crates' visitors, which have a method for each of these types.
macro_rules! visitors {
    ($($record:ident $($visit:ident)? ($value:ident: $ty:ty) => $kind:ident $bytes:expr;)*) => {
        impl Visit for Fields {
            $(fn $record(&mut self, field: &field::Field, $value: $ty) {
                let name = self.name_of(field);
                self.push(name, kind::$kind, $bytes);
            })*

            fn record_debug(&mut self, field: &field::Field, value: &dyn Debug) {
                let name = self.name_of(field);
                self.push_formatted(name, kind::FORMATTED, format_args!("{value:?}"));
            }
        }

        impl kv::VisitValue<'_> for Pair<'_> {
            $($(fn $visit(&mut self, $value: $ty) -> Result<(), kv::Error> {
                self.0.push(self.1, kind::$kind, $bytes);
                Ok(())
            })?)*

            fn visit_any(&mut self, value: kv::Value<'_>) -> Result<(), kv::Error> {
                self.0.push_formatted(self.1, kind::FORMATTED, format_args!("{value}"));
                Ok(())
            }
        }
    };
}

visitors! {
    record_bool visit_bool(value: bool) => BOOL &[value.into()];
    record_i64 visit_i64(value: i64) => SIGNED &value.to_ne_bytes();
    record_i128 visit_i128(value: i128) => SIGNED &value.to_ne_bytes();
    record_u64 visit_u64(value: u64) => UNSIGNED &value.to_ne_bytes();
    record_u128 visit_u128(value: u128) => UNSIGNED &value.to_ne_bytes();
    record_f64 visit_f64(value: f64) => FLOAT &value.to_ne_bytes();
    record_str visit_str(value: &str) => STR value.as_bytes();
    record_bytes(value: &[u8]) => BYTES value;
    record_error(value: &(dyn Error + 'static)) => ERROR describe(value).as_bytes();
}

impl<'a> kv::VisitSource<'a> for Fields {
    fn visit_pair(&mut self, key: kv::Key<'a>, value: kv::Value<'a>) -> Result<(), kv::Error> {
        value.visit(Pair(self, key.as_str()))
    }
}
