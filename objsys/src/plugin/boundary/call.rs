//! The two ends of one call: serving it, and receiving its result.

use std::ffi::c_void;
use std::ptr;

use super::failure::{Failure, accept, catch, conclude, conclude_unit};
use super::scope::Scope;
use super::value::{Owned, Value};
use crate::plugin::abi::{Fault, Method, Outcome, Reply, Slice, Vtable};

/// The body of a method's shim: lifts the arguments, runs the method and sends its result.
///
/// # Safety
///
/// `reply` is the caller's, which expects a value of `R`'s type.
#[inline(always)]
pub unsafe fn serve<R: Value>(
    reply: *mut Reply,
    method: impl FnOnce(&Scope) -> Result<R, Failure>,
) -> Outcome {
    conclude(|| {
        let mut room = Scope::STACK_ROOM;
        // SAFETY: the room is declared first, so it outlives the scope.
        let scope = unsafe { Scope::beginning_in(&mut room) };
        let result = method(&scope)?;
        scope.finish()?;
        // SAFETY: the caller's promise.
        unsafe { send(result, reply) }
    })
}

/// Runs a lent closure. If the closure asks for a restart, that becomes a plain failure. Otherwise
/// the method that called the closure would run twice.
#[inline]
pub fn run_callback<R>(callback: impl FnOnce() -> R) -> Result<R, Failure> {
    catch(|| Ok(callback())).map_err(|failure| match failure.kind() {
        Fault::RESTART => Failure::failed(failure.into_message()),
        _ => failure,
    })
}

/// Delivers `result` to the caller, and returns the outcome's word.
///
/// # Safety
///
/// As for [`serve`].
#[inline(always)]
pub unsafe fn send<R: Value>(result: R, reply: *mut Reply) -> Result<u64, Failure> {
    let mut room = Scope::STACK_ROOM;
    // SAFETY: the room is declared first, so it outlives the scope.
    let scope = unsafe { Scope::beginning_in(&mut room) };
    let raw = match result.__lend(&scope) {
        Ok(raw) => raw,
        Err(failure) => {
            // The scope is dropped first, because the values that it keeps may point into the
            // result.
            drop(scope);
            return Err(failure.discard(result));
        }
    };
    let mut word = 0;
    // SAFETY: a type that is `IN_WORD` fits in one. For the others, the caller's promise.
    unsafe {
        if R::IN_WORD {
            (&raw mut word).cast::<R::Raw>().write(raw);
        } else {
            ((*reply).deliver)(reply, (&raw const raw).cast(), true);
        }
    }
    Ok(word)
}

/// A [`Reply`], and the result that was delivered to it.
#[repr(C)]
struct Inbox<R> {
    reply: Reply,
    result: Option<Result<R, Failure>>,
}

unsafe extern "C" fn deliver<R: Owned>(reply: *mut Reply, value: *const c_void, utf8: bool) {
    // SAFETY: only `receive` names this function, at the head of an `Inbox<R>`, and its caller
    // promised a view of an `R`.
    unsafe {
        let result = catch(|| R::lift(&*value.cast(), &Scope::checking_utf8(!utf8)));
        (*reply.cast::<Inbox<R>>()).result.get_or_insert(result);
    }
}

/// Makes a call, and takes its result or its fault.
///
/// # Safety
///
/// `call` calls a function whose result has `R`'s type, and whose image stays mapped until this
/// returns.
#[inline(always)]
pub unsafe fn receive<R: Owned>(call: impl FnOnce(*mut Reply) -> Outcome) -> Result<R, Failure> {
    if R::IN_WORD {
        // SAFETY: the caller's promise, by which the word begins with an `R::Raw`.
        return unsafe {
            let word = accept(call(ptr::null_mut()))?;
            // A user's conversion may panic. For a scalar, the `catch` compiles away.
            catch(|| R::lift(&*(&raw const word).cast(), &Scope::default()))
        };
    }
    let mut inbox = Inbox::<R> { reply: Reply { deliver: deliver::<R> }, result: None };
    // SAFETY: the caller's promise.
    if let Err(failure) = unsafe { accept(call((&raw mut inbox).cast())) } {
        discard(inbox.result);
        return Err(failure);
    }
    inbox.result.unwrap_or_else(|| Err(Failure::failed("the method returned no value")))
}

/// Drops a result that was delivered before the call returned a fault. That fault is usually a
/// panic in the destructor of the sender's value. The copy's destructor is likely to panic too, and
/// the frames above cannot unwind, so the panic is caught.
#[cold]
fn discard<R>(result: R) {
    _ = catch(|| {
        drop(result);
        Ok(())
    });
}

/// The vtable of an instance that is a `Box<T>`.
pub const fn vtable<T>(methods: &'static [Method]) -> Vtable {
    unsafe extern "C" fn destroy<T>(this: *mut c_void) -> Outcome {
        conclude_unit(|| {
            // SAFETY: the ABI destroys an instance once, after its last call.
            drop(unsafe { Box::from_raw(this.cast::<T>()) });
            Ok(())
        })
    }
    Vtable { size: size_of::<Vtable>(), methods: Slice::new(methods), destroy: destroy::<T> }
}
