//! The two ends of an async method's future.

use std::pin::Pin;
use std::ptr;
use std::task::{Context, Poll};

use super::call::{receive, send};
use super::failure::{Failure, accept, conclude, conclude_unit};
use super::shared::Reference;
use super::value::{Owned, Value};
use super::waker;
use crate::plugin::abi::{Fault, Handle, Outcome, Reply, Task};

#[repr(C)]
struct Running<F> {
    task: Task,
    future: F,
}

/// The body of an async method's shim: boxes its future, and returns the box as a task.
///
/// # Safety
///
/// `future` may be sent to another thread, and what it borrows outlives the task.
pub unsafe fn spawn<R: Value, F: Future<Output = Result<R, Failure>>>(future: F) -> Outcome {
    let task = Task { poll: poll::<R, F>, destroy: destroy::<F> };
    conclude(|| Ok(Box::into_raw(Box::new(Running { task, future })).expose_provenance() as u64))
}

unsafe extern "C" fn poll<R: Value, F: Future<Output = Result<R, Failure>>>(
    task: *mut Task,
    waker: *const Handle,
    reply: *mut Reply,
) -> Outcome {
    // SAFETY: `spawn` put this function in a `Running<F>`, which never moves. The ABI has one
    // thread poll it at a time, with a live waker and a reply for an `R`.
    conclude(|| unsafe {
        let future = Pin::new_unchecked(&mut (*task.cast::<Running<F>>()).future);
        match future.poll(&mut Context::from_waker(&waker::borrow(waker))) {
            Poll::Ready(result) => send(&result?, reply),
            Poll::Pending => Err(Failure::new(Fault::PENDING, "")),
        }
    })
}

unsafe extern "C" fn destroy<F>(task: *mut Task) -> Outcome {
    conclude_unit(|| {
        // SAFETY: `spawn` put this function in a boxed `Running<F>`, which is destroyed once.
        drop(unsafe { Box::from_raw(task.cast::<Running<F>>()) });
        Ok(())
    })
}

/// The caller's end of a task. Dropping it cancels the call.
pub struct RemoteTask(*mut Task);

impl RemoteTask {
    /// # Safety
    ///
    /// `outcome` was just returned by an async method, whose instance and arguments outlive the
    /// result.
    pub unsafe fn new(outcome: Outcome) -> Result<Self, Failure> {
        // SAFETY: the caller's promise.
        let address = unsafe { accept(outcome)? };
        Ok(Self(ptr::with_exposed_provenance_mut(address as usize)))
    }

    /// Fails with [`Fault::PENDING`] while the result is not ready.
    ///
    /// # Safety
    ///
    /// The method's result has `R`'s type, and `waker` is one.
    pub unsafe fn poll<R: Owned>(&mut self, waker: &Reference) -> Result<R, Failure> {
        // SAFETY: the promises made here and to `new`.
        unsafe { receive(|reply| ((*self.0).poll)(self.0, waker.as_ptr(), reply)) }
    }
}

impl Drop for RemoteTask {
    fn drop(&mut self) {
        // SAFETY: the promise made to `new`. A panic has been through the panic hook, and the
        // caller has its result or no longer wants one.
        _ = unsafe { accept(((*self.0).destroy)(self.0)) };
    }
}
