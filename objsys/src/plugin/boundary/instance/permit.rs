//! How an async method borrows its instance: from its first poll until it ends or is dropped.

use std::cell::Cell;
use std::ffi::c_void;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::Instance;
use super::lock::{Lock, Mode, Share, Ticket};
use super::this_thread::{self, Frame};
use crate::plugin::boundary::failure::Failure;

/// One async call's access to its instance. Dropping it releases the lock, or leaves the lock's
/// queue.
pub struct Permit<A: Instance> {
    this: *mut c_void,
    mode: Mode,
    is_acquired: Cell<bool>,
    ticket: Cell<Option<Ticket>>,
    /// The thread that the lock knows as this call's poller, or zero.
    poller: Cell<usize>,
    layout: PhantomData<A>,
}

impl<A: Instance> Permit<A> {
    /// # Safety
    ///
    /// `this` is an instance with the layout `A`, which outlives the permit.
    #[inline]
    pub unsafe fn new(this: *mut c_void, mode: Mode) -> Self {
        let (is_acquired, ticket, poller) = Default::default();
        Self { this, mode, is_acquired, ticket, poller, layout: PhantomData }
    }

    #[inline(always)]
    fn lock(&self) -> Option<&Lock> {
        // SAFETY: promised to `new`.
        unsafe { A::lock(self.this) }
    }

    /// Waits for the lock, if there is one, without blocking the thread.
    ///
    /// # Safety
    ///
    /// This is called once, and the result is used only while the permit lives.
    #[inline]
    pub unsafe fn acquire(&self) -> impl Future<Output = Result<*mut A::Value, Failure>> {
        poll_fn(|context| {
            if let Some(lock) = self.lock() {
                let mut ticket = self.ticket.get();
                let poll =
                    lock.poll_lock(Share::of_future(self.mode), &mut ticket, context.waker());
                self.ticket.set(ticket);
                std::task::ready!(poll)?;
                self.is_acquired.set(true);
            }
            // SAFETY: promised to `new`, and the lock is taken.
            Poll::Ready(unsafe { A::value(self.this, self.mode) })
        })
    }

    /// Borrows what [`acquire`](Self::acquire) returned, for no longer than the permit lives.
    ///
    /// # Safety
    ///
    /// `value` is that result.
    #[inline(always)]
    pub unsafe fn borrow(&self, value: *mut A::Value) -> &A::Value {
        // SAFETY: the caller's promise, and that of `Instance`.
        unsafe { &*value }
    }

    /// # Safety
    ///
    /// As for [`borrow`](Self::borrow). The mode is exclusive, and this is the only borrow.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "the permit stands for the lock")]
    pub unsafe fn borrow_mut(&self, value: *mut A::Value) -> &mut A::Value {
        // SAFETY: the caller's promises, and that of `Instance`.
        unsafe { &mut *value }
    }

    /// Makes the method's future. Making, polling and dropping that future all run inside a
    /// `Frame`, so that a call to the same object from any of them is recognised as a re-entry.
    ///
    /// # Safety
    ///
    /// The permit is acquired.
    #[inline]
    pub unsafe fn run<F: Future>(&self, method: impl FnOnce() -> F) -> Running<'_, A, F> {
        Running { permit: self, future: ManuallyDrop::new(self.inside(method)) }
    }

    #[inline(always)]
    fn inside<R>(&self, work: impl FnOnce() -> R) -> R {
        match self.lock() {
            Some(lock) => Frame::run(lock, self.mode, work),
            None => work(),
        }
    }

    #[inline]
    fn note_poller(&self) {
        if let Some(lock) = self.lock()
            && self.poller.replace(this_thread::id()) != this_thread::id()
        {
            let mut ticket = self.ticket.get();
            lock.set_poller(&mut ticket);
            self.ticket.set(ticket);
        }
    }
}

impl<A: Instance> Drop for Permit<A> {
    #[inline]
    fn drop(&mut self) {
        let share = Share::of_future(self.mode);
        match (self.lock(), self.ticket.get()) {
            (Some(lock), Some(ticket)) => lock.leave(share, ticket),
            (Some(lock), None) if self.is_acquired.get() => lock.unlock(share),
            _ => {}
        }
    }
}

/// The future of [`Permit::run`].
pub struct Running<'a, A: Instance, F> {
    permit: &'a Permit<A>,
    /// Pinned along with the whole.
    future: ManuallyDrop<F>,
}

impl<A: Instance, F: Future> Future for Running<'_, A, F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let permit = self.permit;
        // SAFETY: the future is never moved, and is dropped in place.
        let future = unsafe { self.map_unchecked_mut(|it| &mut *it.future) };
        // A call that is ready at its first poll never touches the queue.
        if permit.ticket.get().is_some() {
            permit.note_poller();
        }
        let poll = permit.inside(|| future.poll(context));
        if poll.is_pending() {
            permit.note_poller();
        }
        poll
    }
}

impl<A: Instance, F> Drop for Running<'_, A, F> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: it is dropped once, here.
        self.permit.inside(|| unsafe { ManuallyDrop::drop(&mut self.future) });
    }
}
