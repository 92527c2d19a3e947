//! An async call, as its caller sees it.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::pin::Pin;
use std::ptr;
use std::task::{Context, Poll, Waker};

use super::error::CallError;
use crate::plugin::abi::{Fault, Function, Object, Outcome, Reply, Slice};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::MethodInfo;
use crate::plugin::boundary::shared::{Reference, request};
use crate::plugin::boundary::task::RemoteTask;
use crate::plugin::boundary::value::Owned;
use crate::plugin::boundary::waker;

pub struct CallFuture<'a, R, C> {
    reference: &'a Reference,
    method: &'static MethodInfo,
    raw_call: C,
    /// The handle's record of the call, which holds the version that `task` runs in.
    pending: *mut c_void,
    task: Option<RemoteTask>,
    /// The last waker, and the object made of it.
    waker: Option<(Waker, Reference)>,
    result: PhantomData<fn() -> R>,
}

// SAFETY: the ABI lets a pending call and a task move between threads. `raw_call` holds views of the
// arguments, which the enclosing future owns, so that is `Send` only if they are.
unsafe impl<R, C> Send for CallFuture<'_, R, C> {}

impl<R, C> Unpin for CallFuture<'_, R, C> {}

impl<'a, R, C> CallFuture<'a, R, C> {
    /// # Safety
    ///
    /// `raw_call` and `R` have `method`'s signature, what `raw_call` lends outlives the future, and the
    /// future is not polled once it is ready.
    pub(super) unsafe fn new(
        reference: &'a Reference,
        method: &'static MethodInfo,
        raw_call: C,
    ) -> Self {
        let name = Slice::new(method.name.as_bytes());
        // SAFETY: the reference is borrowed until the pending call is finished.
        let pending = unsafe { (reference.ops().start)(reference.as_ptr(), name) };
        Self { reference, method, raw_call, pending, task: None, waker: None, result: PhantomData }
    }
}

impl<R: Owned, C: Fn(Function, *mut c_void, *mut Reply) -> Outcome> Future
    for CallFuture<'_, R, C>
{
    type Output = Result<R, CallError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { reference, method, raw_call, pending, task, waker: last, .. } = self.get_mut();
        let current = context.waker();
        last.take_if(|(waker, _)| !waker.will_wake(current));
        let (_, waker) =
            &*last.get_or_insert_with(|| (current.clone(), waker::export(current.clone())));

        let body = |object: &Object| -> Result<R, Failure> {
            // SAFETY: the promises made to `new`. the pending call holds the object for as long as this
            // body answers that it is pending, and `task` is kept only in that case.
            unsafe {
                let mut running = match task.take() {
                    Some(running) => running,
                    None => {
                        let (function, this) = method.target(object, object.find(method.key))?;
                        RemoteTask::new(raw_call(function, this, ptr::null_mut()))?
                    }
                };
                let result = running.poll(waker);
                if result.as_ref().is_err_and(|failure| failure.kind() == Fault::PENDING) {
                    *task = Some(running);
                }
                result
            }
        };
        // SAFETY: the pending call is this handle's, and is not finished.
        let result = unsafe {
            request(method.name, method.kind, body, |request| {
                (reference.ops().poll)(*pending, request, waker.as_ptr())
            })
        };
        match result {
            Err(failure) if failure.kind() == Fault::PENDING => Poll::Pending,
            result => {
                Poll::Ready(result.map_err(|it| CallError::new(reference.name(), method.name, it)))
            }
        }
    }
}

impl<R, C> Drop for CallFuture<'_, R, C> {
    fn drop(&mut self) {
        self.task = None;
        // SAFETY: the pending call is finished once, and the task that needed its hold is gone.
        unsafe { (self.reference.ops().finish)(self.pending) }
    }
}
