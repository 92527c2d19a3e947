//! The two ends of an async method's future.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::ptr;
use std::task::{Context, Poll, Waker};

use super::call::{receive, send};
use super::failure::{Failure, accept, conclude, conclude_unit};
use super::value::{Owned, Value};
use super::waker::{self, Lender};
use crate::plugin::abi::{Fault, FirstPoll, Handle, Outcome, Reply, Slice, Task, TaskSpace};

#[repr(C)]
struct Running<F> {
    task: Task,
    future: F,
}

/// Being pending is common, so its fault is not allocated.
const PENDING: &Fault = &Fault { kind: Fault::PENDING, message: Slice::new(b""), free: None };

/// The body of an async method's shim: makes a task of its future, and polls it if asked to.
///
/// # Safety
///
/// `future` may be sent to another thread, and what it borrows outlives the task. `reply` is what
/// the method was given.
#[inline(always)]
pub unsafe fn spawn<R: Value, F: Future<Output = Result<R, Failure>>>(
    reply: *mut Reply,
    future: F,
) -> Outcome {
    // With no path that drops it here, the compiler can build the future in its place.
    let future = ManuallyDrop::new(future);
    let first = FirstPoll::from_reply(reply);
    let fits = size_of::<Running<F>>() <= size_of::<TaskSpace>()
        && align_of::<Running<F>>() <= align_of::<TaskSpace>();
    // SAFETY: `first` is null or a `FirstPoll`, whose space is free and outlives the task.
    unsafe {
        let (place, destroy): (*mut Running<F>, unsafe extern "C" fn(_) -> _) = match fits
            && !first.is_null()
        {
            true => ((*first).space.cast(), destroy::<F, false>),
            false => (Box::into_raw(Box::<Running<F>>::new_uninit()).cast(), destroy::<F, true>),
        };
        let future = ManuallyDrop::into_inner(future);
        place.write(Running { task: Task { poll: poll::<R, F>, destroy }, future });
        let task = place.cast::<Task>();
        let Some(first) = first.as_mut() else {
            return Outcome { fault: ptr::null_mut(), word: task.expose_provenance() as u64 };
        };
        first.polled = true;
        let (outcome, is_pending) = advance(place, &waker::borrow_lent(first.waker), first.reply);
        if is_pending {
            first.task = task;
        } else {
            // As in `RemoteTask`'s destructor, there is no caller to report a panic to.
            _ = accept(destroy(task));
        }
        outcome
    }
}

/// Returns the poll's outcome, and whether that is "pending".
///
/// # Safety
///
/// `running` never moves, nothing else is polling it, and `reply` is for an `R`.
#[inline(always)]
unsafe fn advance<R: Value, F: Future<Output = Result<R, Failure>>>(
    running: *mut Running<F>,
    waker: &Waker,
    reply: *mut Reply,
) -> (Outcome, bool) {
    let mut is_pending = false;
    // SAFETY: the caller's promises.
    let mut outcome = conclude(|| unsafe {
        let future = Pin::new_unchecked(&mut (*running).future);
        let Poll::Ready(result) = future.poll(&mut Context::from_waker(waker)) else {
            is_pending = true;
            return Ok(0);
        };
        send(result?, reply)
    });
    if is_pending {
        outcome.fault = ptr::from_ref(PENDING).cast_mut();
    }
    (outcome, is_pending)
}

unsafe extern "C" fn poll<R: Value, F: Future<Output = Result<R, Failure>>>(
    task: *mut Task,
    waker: *const Handle,
    reply: *mut Reply,
) -> Outcome {
    // SAFETY: `spawn` put this function in a `Running<F>`, which never moves. The ABI has one
    // thread poll it at a time, with a live waker and a reply for an `R`.
    unsafe { advance::<R, F>(task.cast(), &waker::borrow(waker), reply).0 }
}

#[inline]
unsafe extern "C" fn destroy<F, const BOXED: bool>(task: *mut Task) -> Outcome {
    conclude_unit(|| {
        let running = task.cast::<Running<F>>();
        // SAFETY: `spawn` put this function in such a `Running<F>`, which is destroyed once.
        unsafe { if BOXED { drop(Box::from_raw(running)) } else { running.drop_in_place() } }
        Ok(())
    })
}

/// The caller's end of a task. Dropping it cancels the call.
pub struct RemoteTask(*mut Task);

impl RemoteTask {
    /// Calls an async method and polls it once. If the result is [`Fault::PENDING`], the task is
    /// stored in `pending`.
    ///
    /// # Safety
    ///
    /// `call` passes its argument to an async method whose result has `R`'s type. The instance, the
    /// method's arguments and `space` outlive the task, and nothing else uses `space` until then.
    #[inline(always)]
    pub unsafe fn start<R: Owned>(
        pending: &mut Option<Self>,
        space: *mut TaskSpace,
        waker: &Lender<'_>,
        call: impl FnOnce(*mut Reply) -> Outcome,
    ) -> Result<R, Failure> {
        let mut is_older = false;
        // SAFETY: the caller's promises. An outcome that is not a poll's has a task in its word.
        let result = unsafe {
            receive(|reply| {
                let (lent, task) = (waker.as_ptr(), ptr::null_mut());
                let mut first = FirstPoll { reply, waker: lent, space, polled: false, task };
                let outcome = call(first.as_reply());
                is_older = !first.polled && outcome.fault.is_null();
                if is_older {
                    first.task = ptr::with_exposed_provenance_mut(outcome.word as usize);
                }
                *pending = (!first.task.is_null()).then(|| Self(first.task));
                if is_older { poll_task(first.task, waker, reply) } else { outcome }
            })
        };
        if is_older { Self::end_unless_pending(pending, result) } else { result }
    }

    /// Like [`start`](Self::start), for each later poll.
    ///
    /// # Safety
    ///
    /// `pending` is as `start` or this function left it, with a task, and `R` is the same.
    pub unsafe fn resume<R: Owned>(
        pending: &mut Option<Self>,
        waker: &Lender<'_>,
    ) -> Result<R, Failure> {
        // SAFETY: the caller's promises, and those made to `start`.
        let result = unsafe {
            let task = pending.as_ref().unwrap_unchecked().0;
            receive(|reply| poll_task(task, waker, reply))
        };
        Self::end_unless_pending(pending, result)
    }

    fn end_unless_pending<R>(
        pending: &mut Option<Self>,
        result: Result<R, Failure>,
    ) -> Result<R, Failure> {
        pending.take_if(|_| !result.as_ref().is_err_and(|it| it.kind() == Fault::PENDING));
        result
    }
}

/// # Safety
///
/// `task` is alive, and `reply` is for its result.
#[inline(never)]
unsafe fn poll_task(task: *mut Task, waker: &Lender<'_>, reply: *mut Reply) -> Outcome {
    match waker.exported() {
        // SAFETY: the caller's promises.
        Ok(waker) => unsafe { ((*task).poll)(task, waker.as_ptr(), reply) },
        Err(failure) => conclude(|| Err(failure)),
    }
}

impl Drop for RemoteTask {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the promises made to `start`. A panic has been through the panic hook, and the
        // caller has its result or no longer wants one.
        _ = unsafe { accept(((*self.0).destroy)(self.0)) };
    }
}
