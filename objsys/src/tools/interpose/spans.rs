//! A `tracing` span for each call.

use tracing::{Span, field};

use crate::host::object::{Call, CallOutcome, Interposer, Refusal};

/// Runs each call in a `tracing` span named `call`, at the level `INFO`.
///
/// The span has the fields `object` and `method`, and gets the field `outcome` when the call ends.
/// For an async call, the span is entered during each poll.
///
/// ```
#[doc = include_str!("../../host/registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// registry.attach("clock", &std::sync::Arc::new(objsys::interpose::Spans::new()))?;
/// clock.now()?; // What the method logs is inside the span.
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Spans;

/// The span of one call.
#[derive(Debug)]
pub struct CallSpan(Span);

impl Spans {
    /// An interposer that can be attached to any number of objects.
    pub fn new() -> Self {
        Self
    }
}

impl Interposer for Spans {
    type Note = CallSpan;

    fn before(&self, call: &Call<'_>) -> Result<CallSpan, Refusal> {
        let (object, method) = (call.object(), call.method());
        let span = tracing::info_span!("call", object, method, outcome = field::Empty);
        Ok(CallSpan(span))
    }

    // `Span::entered` cannot be used here, because its guard is not `Send`, and a note must be.
    fn enter(&self, CallSpan(span): &mut CallSpan) {
        span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
    }

    fn exit(&self, CallSpan(span): &mut CallSpan) {
        span.with_subscriber(|(id, subscriber)| subscriber.exit(id));
    }

    fn after(&self, _: &Call<'_>, CallSpan(span): CallSpan, outcome: CallOutcome) {
        span.record("outcome", field::debug(outcome));
    }
}
