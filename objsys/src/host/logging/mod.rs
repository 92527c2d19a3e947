//! The ABI extension through which plugins log. It forwards to the host's `tracing` subscriber or
//! `log` logger.

mod question;
mod record;
mod site;

use std::ptr;

use tracing_core::dispatcher::{Dispatch, get_default};
use tracing_core::span::{self, Attributes, Id};
use tracing_core::subscriber::NoSubscriber;
use tracing_core::{Event, LevelFilter};

use crate::plugin::abi::logging::{self as abi, CURRENT, Description, Logging, NO_SPAN};
use crate::plugin::boundary::failure::catch;
use crate::plugin::level::level_number;
use record::Record;
use site::{Key, Site};

pub static TABLE: Logging = Logging {
    size: size_of::<Logging>(),
    max_level,
    site,
    enabled,
    event,
    open_span,
    record_span,
    enter_span,
    exit_span,
    clone_span,
    close_span,
};

/// Runs `work`, and discards its panic. A subscriber's panic must not unwind into a plugin. The
/// panic hook has already reported it, and logging has no result in which to return it.
fn contain<R>(work: impl FnOnce() -> Option<R>) -> Option<R> {
    catch(|| Ok(work())).ok().flatten()
}

/// Without a subscriber, events go to the `log` crate's logger.
fn has_subscriber() -> bool {
    !get_default(Dispatch::is::<NoSubscriber>)
}

extern "C" fn max_level() -> u32 {
    let tracing = LevelFilter::current().into_level().map_or(0, level_number);
    tracing.max(log::max_level() as u32)
}

unsafe extern "C" fn site(description: *const Description) -> abi::Site {
    // SAFETY: the ABI lends a valid description.
    let site = contain(|| Site::find(&unsafe { Key::new(&*description) }));
    abi::Site(site.map_or(ptr::null(), |site| ptr::from_ref(site).cast()))
}

unsafe extern "C" fn enabled(site: abi::Site) -> bool {
    contain(|| {
        // SAFETY: the ABI passes what `site` returned.
        let site = unsafe { Site::from_abi(site) }?;
        if has_subscriber() {
            return Some(question::ask(site));
        }
        let metadata = site.log_metadata();
        let in_range = site.metadata().is_event() && metadata.level() <= log::max_level();
        Some(in_range && log::logger().enabled(&metadata))
    })
    .unwrap_or(false)
}

unsafe extern "C" fn event(record: *const abi::Record) {
    contain(|| {
        // SAFETY: the ABI lends a valid record.
        let record = unsafe { Record::new(&*record) }?;
        let metadata = record.site.metadata();
        if has_subscriber() {
            question::confirm(record.site).then_some(())?;
            record.with_values(|values| match record.parent {
                CURRENT => Event::dispatch(metadata, values),
                parent => Event::child_of(id(parent), metadata, values),
            });
        } else {
            log::logger().log(
                &log::Record::builder()
                    .metadata(record.site.log_metadata())
                    .module_path_static(metadata.module_path())
                    .file_static(metadata.file())
                    .line(metadata.line())
                    .args(format_args!("{record:#}"))
                    .build(),
            );
        }
        Some(())
    });
}

/// The subscriber's id for a plugin's span. A plugin uses the subscriber's own ids, apart from two
/// reserved values.
fn id(span: u64) -> Option<Id> {
    (span != CURRENT && span != NO_SPAN).then(|| Id::from_u64(span))
}

fn with_span<R>(span: u64, act: impl Fn(&Dispatch, &Id) -> R) -> Option<R> {
    contain(|| id(span).map(|id| get_default(|dispatch| act(dispatch, &id))))
}

unsafe extern "C" fn open_span(record: *const abi::Record) -> u64 {
    let span = contain(|| {
        // SAFETY: the ABI lends a valid record.
        let record = unsafe { Record::new(&*record) }.filter(|_| has_subscriber())?;
        question::confirm(record.site).then_some(())?;
        let metadata = record.site.metadata();
        Some(record.with_values(|values| {
            let attributes = match (record.parent, id(record.parent)) {
                (CURRENT, _) => Attributes::new(metadata, values),
                (_, None) => Attributes::new_root(metadata, values),
                (_, Some(parent)) => Attributes::child_of(parent, metadata, values),
            };
            get_default(|dispatch| dispatch.new_span(&attributes))
        }))
    });
    span.map_or(NO_SPAN, |id| id.into_u64())
}

unsafe extern "C" fn record_span(span: u64, record: *const abi::Record) {
    with_span(span, |dispatch, id| {
        // SAFETY: the ABI lends a valid record.
        if let Some(record) = unsafe { Record::new(&*record) } {
            record.with_own_values(|values| dispatch.record(id, &span::Record::new(values)));
        }
    });
}

extern "C" fn enter_span(span: u64) {
    with_span(span, Dispatch::enter);
}

extern "C" fn exit_span(span: u64) {
    with_span(span, Dispatch::exit);
}

extern "C" fn clone_span(span: u64) -> u64 {
    with_span(span, Dispatch::clone_span).map_or(NO_SPAN, |id| id.into_u64())
}

extern "C" fn close_span(span: u64) {
    with_span(span, |dispatch, id| dispatch.try_close(id.clone()));
}
