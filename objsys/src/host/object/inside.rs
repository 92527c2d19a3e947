//! Which versions the current thread is inside, so that a swap can let its nested calls through.
//!
//! A swap waits out the short calls on the direct path with a grace period, so it needs no record of
//! them. Only those that may return an object are recorded, to count it for their version.

use std::cell::Cell;
use std::ptr;

use super::handed_out::HandedOutObject;
use super::version::Version;

/// What a call has gone into.
#[derive(Clone, Copy)]
pub enum Callee<'a> {
    Version(&'a Version),
    /// An object that a version has handed out. No swap waits for such a call.
    Object(&'a HandedOutObject),
}

struct Frame<'a> {
    callee: Callee<'a>,
    short: bool,
    outer: *const Frame<'static>,
}

thread_local! {
    /// It has no destructor, so it works in those of other thread-locals.
    static INNERMOST: Cell<*const Frame<'static>> = const { Cell::new(ptr::null()) };
}

impl Drop for Frame<'_> {
    #[inline]
    fn drop(&mut self) {
        INNERMOST.set(self.outer);
    }
}

/// Makes a blocking call, or polls an async one.
#[inline]
pub fn run_inside<R>(version: &Version, call: impl FnOnce() -> R) -> R {
    run(Callee::Version(version), false, call)
}

#[inline]
pub fn run_inside_short<R>(version: &Version, call: impl FnOnce() -> R) -> R {
    run(Callee::Version(version), true, call)
}

pub fn run_inside_object(object: &HandedOutObject, call: impl FnOnce()) {
    run(Callee::Object(object), false, call);
}

#[inline]
fn run<R>(callee: Callee<'_>, short: bool, call: impl FnOnce() -> R) -> R {
    let frame = Frame { callee, short, outer: INNERMOST.get() };
    INNERMOST.set(ptr::from_ref(&frame).cast());
    call()
}

/// A number that no other live thread has.
pub fn thread_number() -> u64 {
    INNERMOST.with(|innermost| ptr::from_ref(innermost).addr() as u64)
}

/// Shows `look` what this thread entered last, if it is inside anything.
pub fn with_innermost<R>(look: impl FnOnce(Callee<'_>) -> R) -> Option<R> {
    // SAFETY: a frame is on the list only while `run` borrows it and its callee.
    unsafe { INNERMOST.get().as_ref().map(|frame| look(frame.callee)) }
}

/// Whether this thread is inside a call to a version that `matches`.
pub fn is_inside(matches: impl Fn(&Version) -> bool) -> bool {
    any_frame(|version, _| matches(version))
}

/// [`is_inside`], for short calls only.
pub fn is_inside_short(matches: impl Fn(&Version) -> bool) -> bool {
    any_frame(|version, short| short && matches(version))
}

fn any_frame(matches: impl Fn(&Version, bool) -> bool) -> bool {
    let mut next = INNERMOST.get();
    // SAFETY: a frame is on the list only while `run` borrows it and its callee.
    unsafe {
        while let Some(frame) = next.as_ref() {
            if matches!(frame.callee, Callee::Version(version) if matches(version, frame.short)) {
                return true;
            }
            next = frame.outer;
        }
    }
    false
}
