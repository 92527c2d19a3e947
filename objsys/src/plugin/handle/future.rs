//! An async call, as its caller sees it.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::caller::{Caller, RawCall};
use crate::plugin::abi::{Fault, Function, Object, Slice, TaskSpace};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::MethodInfo;
use crate::plugin::boundary::shared::request;
use crate::plugin::boundary::task::RemoteTask;
use crate::plugin::boundary::value::Owned;
use crate::plugin::boundary::waker::{LastWaker, Lender};
use crate::shortcut::DirectHold;

pub struct CallFuture<'a, R, C> {
    call: Call<'a, R, C>,
    protection: Protection,
    waker: LastWaker,
}

/// The part of an async call that runs inside the object.
struct Call<'a, R, C> {
    caller: &'a Caller,
    method: &'static MethodInfo,
    raw_call: C,
    space: *mut TaskSpace,
    /// Set between two polls. It is dropped before its protection.
    task: Option<RemoteTask>,
    result: PhantomData<fn() -> R>,
}

/// What keeps alive the version that the task runs in.
enum Protection {
    /// Before the first poll.
    None,
    Direct(DirectHold),
    /// The handle's own record of the call.
    Routed(*mut c_void),
}

// SAFETY: the ABI lets a pending call and a task move between threads. `raw_call` holds views of the
// arguments, which the enclosing future owns, so that is `Send` only if they are.
unsafe impl<R, C> Send for CallFuture<'_, R, C> {}

impl<R, C> Unpin for CallFuture<'_, R, C> {}

impl<'a, R: Owned, C: RawCall> CallFuture<'a, R, C> {
    /// # Safety
    ///
    /// `method` is of the caller's interface, and `raw_call` and `R` have its signature. What
    /// `raw_call` lends outlives the future. The future is not polled once it is ready, and is
    /// dropped before `space` is moved or reused.
    #[inline(always)]
    pub(super) unsafe fn new(
        caller: &'a Caller,
        method: &'static MethodInfo,
        space: &'a mut TaskSpace,
        raw_call: C,
    ) -> Self {
        let call = Call { caller, method, raw_call, space, task: None, result: PhantomData };
        Self { call, protection: Protection::None, waker: LastWaker::default() }
    }
}

impl<R: Owned, C: RawCall> Call<'_, R, C> {
    /// # Safety
    ///
    /// `found` is `object`'s entry for the method. The object is protected now, and for as long as
    /// this answers that it is pending.
    #[inline(always)]
    unsafe fn advance(
        &mut self,
        object: &Object,
        found: impl FnOnce() -> Option<Function>,
        waker: &Lender<'_>,
    ) -> Result<R, Failure> {
        // SAFETY: the caller's promises, and those made to `CallFuture::new`.
        unsafe {
            match self.task {
                Some(_) => RemoteTask::resume(&mut self.task, waker),
                None => self.begin(object, found(), waker),
            }
        }
    }

    /// # Safety
    ///
    /// As for [`advance`](Self::advance), and there is no task yet.
    #[inline(always)]
    unsafe fn begin(
        &mut self,
        object: &Object,
        found: Option<Function>,
        waker: &Lender<'_>,
    ) -> Result<R, Failure> {
        let ((function, this), raw_call) = (self.method.target(object, found)?, self.raw_call);
        let call = |reply| raw_call(function, this, reply);
        // SAFETY: the caller's promises, and those made to `CallFuture::new`.
        unsafe { RemoteTask::start(&mut self.task, self.space, waker, call) }
    }

    /// Asks the handle to begin a record of the call.
    #[inline(never)]
    fn route(&self) -> *mut c_void {
        let (reference, name) = (&self.caller.reference, Slice::new(self.method.name.as_bytes()));
        // SAFETY: the reference is borrowed until the record is finished.
        unsafe { (reference.ops().start)(reference.as_ptr(), name) }
    }

    /// # Safety
    ///
    /// `record` came from [`route`](Self::route), and is not finished.
    #[inline(never)]
    unsafe fn advance_routed(
        &mut self,
        record: *mut c_void,
        waker: &Lender<'_>,
    ) -> Result<R, Failure> {
        let (poll, method) = (self.caller.reference.ops().poll, self.method);
        let exported = waker.exported()?.as_ptr();
        // SAFETY: the caller's promise. The record protects the object as `advance` needs.
        unsafe {
            let body = |object: &Object| self.advance(object, || object.find(method.key), waker);
            request(method.name, method.kind, body, |request| poll(record, request, exported))
        }
    }
}

impl<R: Owned, C: RawCall> Future for CallFuture<'_, R, C> {
    /// The caller converts the failure to a `CallError` afterwards. A `CallError` is large, and
    /// would keep the result from being returned in registers.
    type Output = Result<R, Failure>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let Protection::None = this.protection else {
            return this.poll_protected(context);
        };
        let Some(hold) = this.call.caller.direct.hold() else {
            this.protection = Protection::Routed(this.call.route());
            return this.poll_protected(context);
        };
        // A call that is ready at once never stores its hold.
        let (call, waker) = (&mut this.call, this.waker.lend_first(context.waker()));
        // SAFETY: the promises made to `new`. The hold is kept if the task has not ended.
        let result =
            unsafe { hold.run(call.method, |object, found| call.begin(object, found, &waker)) };
        match result {
            Ok(value) => Poll::Ready(Ok(value)),
            Err(failure) => {
                this.protection = Protection::Direct(hold);
                this.conclude(failure, context)
            }
        }
    }
}

impl<R: Owned, C: RawCall> CallFuture<'_, R, C> {
    /// Any poll but a first one on the direct path.
    #[inline(never)]
    fn poll_protected(&mut self, context: &mut Context<'_>) -> Poll<Result<R, Failure>> {
        let (call, waker) = (&mut self.call, self.waker.lend(context.waker()));
        // SAFETY: the promises made to `new`. The protection lasts until the task has ended.
        let result = unsafe {
            match &self.protection {
                Protection::Direct(hold) => {
                    hold.run(call.method, |object, found| call.advance(object, || found, &waker))
                }
                Protection::Routed(record) => call.advance_routed(*record, &waker),
                Protection::None => unreachable!("the first poll sets it"),
            }
        };
        match result {
            Ok(value) => Poll::Ready(Ok(value)),
            Err(failure) => self.conclude(failure, context),
        }
    }

    /// Deals with a poll that gave no value.
    #[inline(never)]
    fn conclude(&mut self, failure: Failure, context: &Context<'_>) -> Poll<Result<R, Failure>> {
        match (failure.kind(), &self.protection) {
            (Fault::PENDING, _) => Poll::Pending,
            // A restart may have to wait for a swap, which only a routed call can do.
            (Fault::RESTART, Protection::Direct(_)) => {
                self.protection = Protection::Routed(self.call.route());
                context.waker().wake_by_ref();
                Poll::Pending
            }
            _ => Poll::Ready(Err(failure)),
        }
    }
}

impl<R, C> Drop for CallFuture<'_, R, C> {
    #[inline(always)]
    fn drop(&mut self) {
        self.call.task = None;
        if let Protection::Routed(record) = self.protection {
            // SAFETY: the record is finished once, and the task that needed its hold is gone.
            unsafe { (self.call.caller.reference.ops().finish)(record) }
        }
    }
}
