//! The two ends of a boxed stream, whose items cross by calls to an async `next`.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;

pub fn next<S: Stream + Unpin>(stream: &mut S) -> impl Future<Output = Option<S::Item>> {
    poll_fn(|context| Pin::new(&mut *stream).poll_next(context))
}

/// A stream of the results of `call`, up to the first `None`.
pub fn from_calls<T, F, C>(call: C) -> impl Stream<Item = T> + Unpin
where
    F: Future<Output = Option<T>>,
    C: FnMut() -> F + Unpin,
{
    Calls { call: Some(call), pending: None }
}

struct Calls<C, F> {
    /// `None` once the stream has ended, so that the other side's library can be unmapped.
    call: Option<C>,
    pending: Option<Pin<Box<F>>>,
}

impl<T, F: Future<Output = Option<T>>, C: FnMut() -> F + Unpin> Stream for Calls<C, F> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let Self { call: Some(call), pending } = &mut *self else { return Poll::Ready(None) };
        // The future is taken out of `self` while it runs, so that it is not polled again if it
        // panics.
        let mut running = pending.take().unwrap_or_else(|| Box::pin(call()));
        let poll = running.as_mut().poll(context);
        *pending = poll.is_pending().then_some(running);
        let item = ready!(poll);
        self.call.take_if(|_| item.is_none());
        Poll::Ready(item)
    }
}
