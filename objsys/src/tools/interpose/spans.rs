//! A `tracing` span for each call.

use tracing::{Span, field};

use crate::host::object::{Call, CallOutcome, Interposer, Refusal};

/// Runs each call in a `tracing` span named `call`, at the level `INFO`.
///
/// Its fields are `object`, `method` and, at the end, `outcome`. For an async call, the span is
/// entered during each poll.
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

    // The guard of `Span::entered` is not `Send`, as a note must be.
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
