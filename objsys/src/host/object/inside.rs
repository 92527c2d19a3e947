//! Records which versions the current thread is inside, so that a swap's gate can admit the
//! thread's nested calls.
//!
//! Short calls on the direct path are mostly not recorded, since a swap waits for them with a grace
//! period. They are recorded only if they may return an object, so that the object can be counted
//! for their version.

use std::cell::Cell;
use std::ptr;

use super::handed_out::HandedOutObject;
use super::version::Version;

/// What a call is running in.
#[derive(Clone, Copy)]
pub enum Callee<'a> {
    Version(&'a Version),
    /// An object that a version has handed out. No swap waits for such a call.
    Object(&'a HandedOutObject),
    /// The instance of a version that has adaptors, as opposed to those adaptors.
    Instance(&'a Version),
    /// The code that turns an adaptor's argument into an object.
    Argument,
}

struct Frame<'a> {
    callee: Callee<'a>,
    short: bool,
    outer: *const Frame<'static>,
}

thread_local! {
    /// The top of this thread's stack of frames. It has no destructor, so it still works in the
    /// destructors of other thread-locals.
    static INNERMOST: Cell<*const Frame<'static>> = const { Cell::new(ptr::null()) };
}

impl Drop for Frame<'_> {
    #[inline]
    fn drop(&mut self) {
        INNERMOST.set(self.outer);
    }
}

/// Records that this thread is inside `version` while it makes a blocking call, or polls an async
/// call.
#[inline(always)]
pub fn run_inside<R>(version: &Version, call: impl FnOnce() -> R) -> R {
    run(Callee::Version(version), false, call)
}

#[inline(always)]
pub fn run_inside_short<R>(version: &Version, call: impl FnOnce() -> R) -> R {
    run(Callee::Version(version), true, call)
}

/// Records a callee that only affects how new objects are counted.
pub fn run_counting<R>(callee: Callee<'_>, call: impl FnOnce() -> R) -> R {
    run(callee, false, call)
}

/// Runs `call`. If this thread is in the code of a version's adaptor, `callee` is recorded first.
pub fn run_from_adaptor<R>(callee: fn(&Version) -> Callee<'_>, call: impl FnOnce() -> R) -> R {
    // SAFETY: as in `with_innermost`. That frame outlives `call`, which runs inside it.
    match unsafe { INNERMOST.get().as_ref() }.map(|frame| frame.callee) {
        Some(Callee::Version(version)) if version.has_adaptors() => {
            run_counting(callee(version), call)
        }
        _ => call(),
    }
}

#[inline(always)]
fn run<R>(callee: Callee<'_>, short: bool, call: impl FnOnce() -> R) -> R {
    let frame = Frame { callee, short, outer: INNERMOST.get() };
    INNERMOST.set(ptr::from_ref(&frame).cast());
    call()
}

/// A nonzero number that no other live thread has. It works in a thread-local's destructor too.
pub fn thread_number() -> u64 {
    INNERMOST.with(|innermost| ptr::from_ref(innermost).addr() as u64)
}

/// Calls `look` with the callee of this thread's innermost recorded call, if there is one.
pub fn with_innermost<R>(look: impl FnOnce(Callee<'_>) -> R) -> Option<R> {
    // SAFETY: a frame is on the list only while `run` borrows it and its callee.
    unsafe { INNERMOST.get().as_ref().map(|frame| look(frame.callee)) }
}

/// Whether this thread is inside a call to a version that `matches`.
pub fn is_inside(matches: impl Fn(&Version) -> bool) -> bool {
    any_frame(|version, _| matches(version))
}

/// Like [`is_inside`], but it considers only short calls.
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
