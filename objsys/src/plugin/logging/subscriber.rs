//! Sends the `tracing` crate's events and spans to the host.

use std::ptr;

use tracing_core::span::{Attributes, Id, Record};
use tracing_core::{Event, Interest, Metadata, Subscriber};

use super::fields::Fields;
use super::known::KnownSites;
use super::{Callsite, Outlet};
use crate::plugin::abi::logging::{CURRENT, NO_SPAN, Site};
use crate::plugin::level::level_number;

/// By the address of the callsite's metadata.
static KNOWN: KnownSites = KnownSites::new();

fn key(metadata: &Metadata<'_>) -> u64 {
    ptr::from_ref(metadata).addr() as u64
}

impl Outlet {
    fn site_of(&self, metadata: &Metadata<'_>) -> Site {
        if let Some(site) = KNOWN.find(key(metadata)) {
            return site;
        }
        let callsite = Callsite {
            level: level_number(*metadata.level()),
            is_span: metadata.is_span(),
            name: metadata.name(),
            target: metadata.target(),
            module: metadata.module_path(),
            file: metadata.file(),
            line: metadata.line(),
        };
        self.site(&callsite, metadata.fields().iter().map(|field| field.name()))
    }
}

fn parent(is_contextual: bool, explicit: Option<&Id>) -> u64 {
    explicit.map_or(if is_contextual { CURRENT } else { NO_SPAN }, Id::into_u64)
}

impl Subscriber for Outlet {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        KNOWN.remember(key(metadata), self.site_of(metadata));
        // The host's filter may change at any time.
        Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.wants_level(level_number(*metadata.level())) && self.wants(self.site_of(metadata))
    }

    fn event(&self, event: &Event<'_>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let parent = parent(event.is_contextual(), event.parent());
        self.event(self.site_of(event.metadata()), parent, &fields);
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let mut fields = Fields::default();
        span.record(&mut fields);
        let site = self.site_of(span.metadata());
        let parent = parent(span.is_contextual(), span.parent());
        // SAFETY: `lend` makes a valid record.
        Id::from_u64(self.lend(site, parent, &fields, |it| unsafe { (self.host.open_span)(it) }))
    }

    fn record(&self, span: &Id, values: &Record<'_>) {
        let mut fields = Fields::default();
        values.record(&mut fields);
        if let Some(callsite) = &fields.callsite {
            let site = self.site_of(callsite.0.metadata());
            // SAFETY: `lend` makes a valid record.
            self.lend(site, CURRENT, &fields, |it| unsafe {
                (self.host.record_span)(span.into_u64(), it)
            });
        }
    }

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, span: &Id) {
        (self.host.enter_span)(span.into_u64());
    }

    fn exit(&self, span: &Id) {
        (self.host.exit_span)(span.into_u64());
    }

    fn clone_span(&self, span: &Id) -> Id {
        Id::from_u64((self.host.clone_span)(span.into_u64()))
    }

    fn try_close(&self, span: Id) -> bool {
        (self.host.close_span)(span.into_u64());
        false
    }
}
