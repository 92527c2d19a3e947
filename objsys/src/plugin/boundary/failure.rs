//! Turns panics and errors into the ABI's faults on one side of a call, and back into errors on the
//! other.

use std::any::Any;
use std::error::Error;
use std::fmt::Display;
use std::panic::{self, AssertUnwindSafe};
use std::ptr;

use crate::plugin::abi::{Fault, Outcome, Slice};

/// A fault that this image owns. It is one pointer wide, so that results stay in registers.
#[derive(Debug)]
pub struct Failure(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: u32,
    message: String,
    /// Whether the cause was a value that is nested too deeply. This is not part of a fault, so
    /// only the image that found the value knows it.
    too_deep: bool,
}

/// A fault together with the text that it points to.
#[repr(C)]
struct OwnedFault {
    fault: Fault,
    message: String,
}

impl Failure {
    #[cold]
    pub fn new(kind: u32, message: impl Display) -> Self {
        Self(Box::new(Details { kind, message: message.to_string(), too_deep: false }))
    }

    pub fn failed(message: impl Display) -> Self {
        Self::new(Fault::FAILED, message)
    }

    /// The failure to copy or encode a value that is nested too deeply.
    #[cold]
    pub fn too_deep(message: impl Display) -> Self {
        let mut failure = Self::failed(message);
        failure.0.too_deep = true;
        failure
    }

    #[inline]
    pub fn kind(&self) -> u32 {
        self.0.kind
    }

    /// Disposes of the value that could not be sent because of this failure.
    ///
    /// A value that is too deep is leaked, and the message says so. Its destructor would most
    /// likely recurse just as deeply, and overflow the stack.
    #[cold]
    pub fn discard<T>(mut self, unsent: T) -> Self {
        if self.0.too_deep {
            std::mem::forget(unsent);
            self.0.message.push_str(
                ". The value is leaked, so its descriptors stay open and its handles stay alive",
            );
        }
        self
    }

    /// The message. If it came from a panic, it begins with "panicked: ".
    pub fn explain(self) -> String {
        match self.kind() {
            Fault::PANICKED => format!("panicked: {}", self.0.message),
            _ => self.into_message(),
        }
    }

    pub fn into_message(self) -> String {
        self.0.message
    }

    /// Unwinds to the nearest [`catch`], without running the panic hook a second time.
    pub fn unwind(self) -> ! {
        panic::resume_unwind(Box::new(self))
    }

    #[cold]
    fn into_fault(self) -> *mut Fault {
        unsafe extern "C" fn free(fault: *mut Fault) {
            // SAFETY: only the box below names this function, and a fault is freed once.
            drop(unsafe { Box::from_raw(fault.cast::<OwnedFault>()) });
        }
        let Details { kind, message, .. } = *self.0;
        let fault = Fault { kind, message: Slice::new(message.as_bytes()), free: Some(free) };
        Box::into_raw(Box::new(OwnedFault { fault, message })).cast()
    }

    /// # Safety
    ///
    /// `fault` was just returned across the ABI, and its sender is still mapped.
    #[cold]
    #[inline(never)]
    unsafe fn take(fault: *mut Fault) -> Self {
        // SAFETY: the caller's promise. The text is copied before it is freed.
        unsafe {
            let failure = Self::new((*fault).kind, (*fault).message.to_text());
            if let Some(free) = (*fault).free {
                free(fault);
            }
            failure
        }
    }

    #[cold]
    fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let payload = match payload.downcast::<Self>() {
            Ok(failure) => return *failure,
            Err(payload) => payload,
        };
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied());
        let failure = Self::new(Fault::PANICKED, text.unwrap_or("a panic without a message"));
        // The payload's destructor may panic too. The payload of that second panic is leaked,
        // because its destructor could panic again.
        std::mem::forget(panic::catch_unwind(AssertUnwindSafe(|| drop(payload))));
        failure
    }
}

/// An error's message, followed by the messages of its sources. A source is left out if the text
/// already ends with its message.
pub fn describe(error: &dyn Error) -> String {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    let messages = chain.map(ToString::to_string);
    let join = |text: String, cause: String| match text.ends_with(&format!(": {cause}")) {
        true => text,
        false => format!("{text}: {cause}"),
    };
    messages.reduce(join).unwrap_or_default()
}

/// Runs `work`, and turns a panic into a failure.
#[inline(always)]
pub fn catch<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    panic::catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|payload| Err(Failure::from_panic(payload)))
}

/// Runs `work`, and turns its result or its panic into an `Outcome`. Every function that the other
/// side calls is wrapped in this, so that no panic crosses the ABI.
#[inline(always)]
pub fn conclude(work: impl FnOnce() -> Result<u64, Failure>) -> Outcome {
    match catch(work) {
        Ok(word) => Outcome { fault: ptr::null_mut(), word },
        Err(failure) => Outcome { fault: failure.into_fault(), word: 0 },
    }
}

/// [`conclude`] for a function that has no result.
pub fn conclude_unit(work: impl FnOnce() -> Result<(), Failure>) -> Outcome {
    conclude(|| work().map(|()| 0))
}

/// Turns an `Outcome` back into a result. This is the inverse of [`conclude`].
///
/// # Safety
///
/// `outcome` was just returned across the ABI, and its sender is still mapped.
#[inline(always)]
pub unsafe fn accept(outcome: Outcome) -> Result<u64, Failure> {
    if outcome.fault.is_null() {
        return Ok(outcome.word);
    }
    // SAFETY: the caller's promise.
    Err(unsafe { Failure::take(outcome.fault) })
}
