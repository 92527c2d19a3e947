//! Waiting for an unloaded object to be gone.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::host::error::Error;
use crate::host::loader::Holder;
use crate::host::object::ObjectRecord;
use crate::host::wait::{after, poll_until};

/// An object that has been unloaded. Its retirement goes on whether or not anyone waits for it.
///
/// ```
#[doc = include_str!("example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let retirement = registry.unload("clock")?;
/// retirement.wait(std::time::Duration::from_secs(30))?;
/// # Ok::<(), objsys::Error>(())
/// ```
#[derive(Clone)]
pub struct Retirement(pub(super) Arc<ObjectRecord>);

impl Retirement {
    /// Waits until every version of the object is destroyed and its code is unmapped.
    ///
    /// It does not wait for code that another object or a [`Plugin`](crate::Plugin) value still
    /// uses. On a system that [cannot unmap code](crate::Plugin::CAN_UNMAP), the wait ends once the
    /// plugin's hooks have run.
    ///
    /// # Errors
    ///
    /// [`Error::StillHeld`] if the timeout passes. It says what keeps the object or its code, and
    /// you can wait again. This error comes before the timeout if the code will never be unmapped.
    ///
    /// [`Error::Destructor`] if the object is gone, but the destructor of one of its versions
    /// panicked.
    pub fn wait(&self, timeout: Duration) -> Result<(), Error> {
        let record = &self.0;
        record.runtime.check_usable()?;
        let mut left = None;
        poll_until(after(timeout), || {
            left = record.holders();
            let is_final =
                |all: &Vec<Holder>| !all.is_empty() && all.iter().all(Holder::is_permanent);
            left.as_ref().is_none_or(is_final).then_some(())
        });
        let object = record.name.to_string();
        match (left, record.destructor_error()) {
            (Some(holders), _) => Err(Error::StillHeld { object, holders }),
            (None, Some(message)) => Err(Error::Destructor { object, message }),
            (None, None) => Ok(()),
        }
    }
}

impl fmt::Debug for Retirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Retirement").field(&self.0.name).finish()
    }
}
