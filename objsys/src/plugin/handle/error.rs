//! Why a call gave no result.

use crate::plugin::abi::Fault;
use crate::plugin::boundary::failure::Failure;

/// Why a call through a [`Handle`](crate::Handle) gave no result.
///
/// A method's own errors are not among these: they are part of its result.
///
/// ```
/// use objsys::{CallError, Handle};
///
/// #[objsys::interface]
/// trait Divider {
///     fn divide(&self, a: u32, b: u32) -> u32;
/// }
/// # struct Plain;
/// # impl Divider for Plain { fn divide(&self, a: u32, b: u32) -> u32 { a / b } }
///
/// let divider = Handle::<dyn Divider>::new(Plain);
/// assert!(matches!(divider.divide(1, 0), Err(CallError::Panicked { .. })));
/// assert_eq!(divider.divide(6, 3), Ok(2));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// The object was unloaded, so the method did not run.
    #[error("cannot call `{method}`: object `{object}` is unloaded")]
    #[non_exhaustive]
    Unloaded {
        /// The object's name.
        object: String,
        /// The method's name.
        method: &'static str,
    },
    /// The method panicked. The object stays usable.
    #[error("`{method}` of object `{object}` panicked: {message}")]
    #[non_exhaustive]
    Panicked {
        /// The object's name.
        object: String,
        /// The method's name.
        method: &'static str,
        /// The panic's message.
        message: String,
    },
    /// An interposer refused the call, so the method did not run.
    #[error("a call to `{method}` of object `{object}` was refused: {message}")]
    #[non_exhaustive]
    Refused {
        /// The object's name.
        object: String,
        /// The method's name.
        method: &'static str,
        /// The interposer's reason.
        message: String,
    },
    /// A value could not be converted, or a C plugin reported a failure.
    #[error("`{method}` of object `{object}` failed: {message}")]
    #[non_exhaustive]
    Failed {
        /// The object's name.
        object: String,
        /// The method's name.
        method: &'static str,
        /// What went wrong.
        message: String,
        #[doc(hidden)]
        cause: Cause,
    },
}

/// The cause of a [`CallError::Failed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The method asked for a restart, and this call could not be made again.
    Restart,
    Other,
}

/// The error message for a restart that no caller up the stack can carry out.
pub const CANNOT_RESTART: &str = "only a blocking or async call to a named object can be restarted";

impl CallError {
    pub(crate) fn new(object: String, method: &'static str, failure: Failure) -> Self {
        match (failure.kind(), failure.into_message()) {
            (Fault::UNLOADED, _) => Self::Unloaded { object, method },
            (Fault::PANICKED, message) => Self::Panicked { object, method, message },
            (Fault::REFUSED, message) => Self::Refused { object, method, message },
            (Fault::RESTART, _) => {
                let message = CANNOT_RESTART.into();
                Self::Failed { object, method, message, cause: Cause::Restart }
            }
            (_, message) => Self::Failed { object, method, message, cause: Cause::Other },
        }
    }
}

/// Unwraps a call's result, for a function that has no way to return a `CallError`.
#[track_caller]
pub fn or_panic<T>(result: Result<T, CallError>) -> T {
    match result {
        Ok(value) => value,
        // The other side's panic hook has already reported this panic.
        Err(CallError::Panicked { message, .. }) => std::panic::resume_unwind(Box::new(message)),
        Err(error) => panic!("{error}"),
    }
}

/// Unwraps the result of a call that a method made through a proxy. A failure unwinds out of that
/// method, and reaches the method's own caller as the same kind of fault.
pub fn or_unwind<T>(result: Result<T, CallError>) -> T {
    result.unwrap_or_else(|error| match error {
        CallError::Panicked { message, .. } => Failure::new(Fault::PANICKED, message).unwind(),
        CallError::Failed { message, cause: Cause::Restart, .. } => {
            Failure::new(Fault::RESTART, message).unwind()
        }
        error => Failure::failed(error).unwind(),
    })
}
