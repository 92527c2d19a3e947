//! Sends the `log` crate's records to the host. A record does not identify its call site, so the
//! site is identified by a fingerprint of the record's metadata.

use std::{iter, ptr};

use log::kv;

use super::fields::Fields;
use super::known::{Fingerprint, KnownSites};
use super::{Callsite, Outlet};
use crate::plugin::abi::logging::{CURRENT, Site, kind};

const MESSAGE: &str = "message";

static KNOWN: KnownSites = KnownSites::new();

struct Keys<'a>(Vec<kv::Key<'a>>);

impl<'a> kv::VisitSource<'a> for Keys<'a> {
    fn visit_pair(&mut self, key: kv::Key<'a>, _: kv::Value<'a>) -> Result<(), kv::Error> {
        self.0.push(key);
        Ok(())
    }
}

impl kv::VisitSource<'_> for Fingerprint {
    fn visit_pair(&mut self, key: kv::Key<'_>, _: kv::Value<'_>) -> Result<(), kv::Error> {
        self.add_text(key.as_str(), false);
        Ok(())
    }
}

/// A hash of everything that distinguishes one site from another.
#[inline]
fn fingerprint(record: &log::Record<'_>) -> u64 {
    let mut print = Fingerprint(0);
    print.add(u64::from(record.line().unwrap_or(0)) << 32 | record.level() as u64);
    let module = record.module_path_static();
    print.add_text(record.file().unwrap_or(""), record.file_static().is_some());
    print.add_text(record.module_path().unwrap_or(""), module.is_some());
    if !module.is_some_and(|module| ptr::eq(module, record.target())) {
        print.add_text(record.target(), false);
    }
    _ = record.key_values().visit(&mut print);
    print.0
}

impl Outlet {
    /// The record's site, if the host wants it.
    #[inline]
    fn wanted_site(&self, record: &log::Record<'_>) -> Option<Site> {
        if !self.wants_level(record.level() as u32) {
            return None;
        }
        let key = fingerprint(record);
        let site = KNOWN.find(key).unwrap_or_else(|| self.new_site(record, key));
        self.wants(site).then_some(site)
    }

    #[cold]
    fn new_site(&self, record: &log::Record<'_>, key: u64) -> Site {
        let callsite = Callsite {
            level: record.level() as u32,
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
        let site = self.site(&callsite, names);
        KNOWN.remember(key, site);
        site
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
