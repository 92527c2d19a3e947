//! Sends a plugin's `tracing` and `log` events to its host.
//!
//! A plugin has its own copies of both crates, and its metadata is unmapped with its code. So the
//! host copies each site's description once, and only borrows each record. The host keeps no
//! pointer into a plugin, so it cannot announce a change of filter. Instead the plugin asks before
//! each event. For a level that is off, that costs one call and two loads.

mod fields;
mod known;
mod logger;
mod subscriber;

use std::sync::OnceLock;

use crate::plugin::abi::Slice;
use crate::plugin::abi::logging::{Description, Logging, NAME, Record, Site};
use crate::plugin::boundary::link;
use fields::Fields;

/// The host's table, and the name and version that this plugin puts on its records.
#[derive(Clone, Copy)]
struct Outlet {
    host: &'static Logging,
    name: &'static str,
    version: &'static str,
}

/// Makes the host this image's subscriber and logger, unless it already has its own.
pub fn install(name: &'static str, version: &'static str) {
    static OUTLET: OnceLock<Outlet> = OnceLock::new();
    static TABLE: OnceLock<Logging> = OnceLock::new();
    // SAFETY: this is the name of that table.
    let Some(table) = (unsafe { link::extension(NAME) }) else { return };
    let host = TABLE.get_or_init(|| table);
    let outlet = OUTLET.get_or_init(|| Outlet { host, name, version });
    _ = tracing_core::dispatcher::set_global_default((*outlet).into());
    if log::set_logger(outlet).is_ok() {
        // The host's filter may widen at any time, so it alone decides.
        log::set_max_level(log::LevelFilter::Trace);
    }
}

/// A [`Description`] that safe code can keep.
struct Callsite<'a> {
    level: u32,
    is_span: bool,
    name: &'a str,
    target: &'a str,
    module: Option<&'a str>,
    file: Option<&'a str>,
    line: Option<u32>,
}

impl Outlet {
    #[inline]
    fn wants_level(&self, level: u32) -> bool {
        level <= (self.host.max_level)()
    }

    /// `site` is from [`site`](Self::site), as is every one in this module.
    fn wants(&self, site: Site) -> bool {
        // SAFETY: the host made the site, and never frees it.
        unsafe { (self.host.enabled)(site) }
    }

    fn site<'a>(&self, callsite: &Callsite<'_>, fields: impl Iterator<Item = &'a str>) -> Site {
        let fields: Vec<_> = fields.map(text).collect();
        let description = Description {
            level: callsite.level,
            line: callsite.line.unwrap_or(0),
            is_span: callsite.is_span,
            name: text(callsite.name),
            target: text(callsite.target),
            module: text(callsite.module.unwrap_or("")),
            file: text(callsite.file.unwrap_or("")),
            fields: Slice::new(&fields),
        };
        // SAFETY: all that the description points to is borrowed until this returns.
        unsafe { (self.host.site)(&description) }
    }

    fn event(&self, site: Site, parent: u64, fields: &Fields) {
        // SAFETY: `lend` makes a valid record.
        self.lend(site, parent, fields, |it| unsafe { (self.host.event)(it) });
    }

    fn lend<R>(
        &self,
        site: Site,
        parent: u64,
        fields: &Fields,
        send: impl FnOnce(&Record) -> R,
    ) -> R {
        send(&Record {
            site,
            plugin_name: text(self.name),
            plugin_version: text(self.version),
            parent,
            fields: Slice::new(&fields.views()),
        })
    }
}

fn text(text: &str) -> Slice {
    Slice::new(text.as_bytes())
}
