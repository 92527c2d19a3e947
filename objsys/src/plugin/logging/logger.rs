//! The `log` crate's way out. Its records have no identity, so each is described anew.

use std::iter;

use log::kv;

use super::fields::Fields;
use super::{Callsite, Outlet};
use crate::plugin::abi::logging::{CURRENT, Site, kind};

const MESSAGE: &str = "message";

struct Keys<'a>(Vec<kv::Key<'a>>);

impl<'a> kv::VisitSource<'a> for Keys<'a> {
    fn visit_pair(&mut self, key: kv::Key<'a>, _: kv::Value<'a>) -> Result<(), kv::Error> {
        self.0.push(key);
        Ok(())
    }
}

impl Outlet {
    /// The record's site, if the host wants it.
    fn wanted_site(&self, record: &log::Record<'_>) -> Option<Site> {
        let level = record.level() as u32;
        if !self.wants_level(level) {
            return None;
        }
        let callsite = Callsite {
            level,
            is_span: false,
            name: "log event",
            target: record.target(),
            module: record.module_path(),
            file: record.file(),
            line: record.line(),
        };
        let mut keys = Keys(Vec::new());
        // A source that fails gives the fields that it has.
        _ = record.key_values().visit(&mut keys);
        let names = iter::once(MESSAGE).chain(keys.0.iter().map(kv::Key::as_str));
        Some(self.site(&callsite, names)).filter(|site| self.wants(*site))
    }
}

impl log::Log for Outlet {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        let record = log::Record::builder().metadata(metadata.clone()).build();
        self.wanted_site(&record).is_some()
    }

    fn log(&self, record: &log::Record<'_>) {
        if let Some(site) = self.wanted_site(record) {
            let mut fields = Fields::default();
            fields.push_formatted(MESSAGE, kind::FORMATTED, *record.args());
            _ = record.key_values().visit(&mut fields);
            self.event(site, CURRENT, &fields);
        }
    }

    fn flush(&self) {}
}
