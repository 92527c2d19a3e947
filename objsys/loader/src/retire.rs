//! The steps from a library's last user to its unmapping. All run on a [worker](workers).
//!
//! 1. With no users and no object holds left, call the `stop` hook.
//! 2. With no threads and no holds left, call the `cleanup` hook.
//! 3. Once no other library can run its code, run the thread-local destructors that remain.
//! 4. Close the library, and ask the system whether it is gone.
//! 5. Count what it has left behind, or free that.
//!
//! Any of these steps runs the library's code, which may start a thread or take a hold. Retirement
//! then pauses at that step, and continues when the last hold is released. No step blocks its
//! worker.

use std::mem;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError, Weak};
use std::time::Duration;

use crate::hazard::Hazard;
use crate::image::{self, HoldKind, Image};
use crate::named::NamedCopy;
use crate::options::LoadOptions;
use crate::status::LeftBehind;
use crate::sys::{self, ForkLock, Global, Module, Resources, Tracking, locals};
use crate::workers;

pub(crate) type Hook = Box<dyn FnOnce() + Send>;

/// How a retirement ended.
pub(crate) enum Outcome {
    Unmapped(LeftBehind),
    /// Mapped for good, for this reason.
    Kept(String),
}

/// A library's progress towards being unmapped.
pub(crate) struct Retirement {
    pub(crate) image: Arc<Image>,
    pub(crate) module: OnceLock<Module>,
    hazards: Vec<Hazard>,
    /// Set with `Release` by the last user, and read with `Acquire` by `has_begun`.
    begun: AtomicBool,
    /// The number of pending requests to advance. The caller that raises it from zero starts the
    /// one job that serves them all. Every change is `AcqRel`, so that job sees whatever led to
    /// each request.
    requests: AtomicUsize,
    outcome: OnceLock<Outcome>,
    parts: Mutex<Parts>,
}

#[derive(Default)]
struct Parts {
    /// Keeps the record alive until the library is unmapped.
    this: Option<Arc<Retirement>>,
    resources: Option<Resources>,
    named: Option<NamedCopy>,
    stop: Option<Hook>,
    cleanup: Option<Hook>,
    on_unmapped: Vec<Hook>,
}

/// This lock is taken before any `Retirement::parts`. A `fork` waits for it, and so never copies a
/// locked `parts` into the child.
struct PartsGate;

impl Global for PartsGate {
    fn instance() -> &'static ForkLock<Self> {
        static GATE: ForkLock<PartsGate> = ForkLock::new(PartsGate);
        &GATE
    }
}

/// Signalled when any retirement ends. Waiters use the lock of `PartsGate`.
static FINISHED: Condvar = Condvar::new();

impl Retirement {
    pub(crate) fn new(
        path: PathBuf,
        tracking: Tracking,
        options: LoadOptions,
        hazards: Vec<Hazard>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let on_release = move || this.upgrade().into_iter().for_each(Self::request);
            Self {
                image: Arc::new(Image::new(path, tracking, options, Box::new(on_release))),
                module: OnceLock::new(),
                hazards,
                begun: AtomicBool::new(false),
                requests: AtomicUsize::new(0),
                outcome: OnceLock::new(),
                parts: Mutex::default(),
            }
        })
    }

    fn with_parts<T>(&self, access: impl FnOnce(&mut Parts) -> T) -> T {
        let _gate = PartsGate::lock();
        let mut parts = self.parts.lock().unwrap_or_else(PoisonError::into_inner);
        access(&mut parts)
    }

    /// Takes charge of a library that has been loaded.
    pub(crate) fn own(
        self: &Arc<Self>,
        module: Module,
        resources: Resources,
        named: Option<NamedCopy>,
    ) {
        self.module.get_or_init(|| module);
        self.with_parts(|parts| {
            (parts.this, parts.resources, parts.named) =
                (Some(self.clone()), Some(resources), named)
        });
    }

    pub(crate) fn set_hooks(&self, stop: Hook, cleanup: Option<Hook>) {
        self.with_parts(|parts| {
            (parts.stop.replace(stop), mem::replace(&mut parts.cleanup, cleanup))
        });
    }

    /// Calls `hook` once the library is unmapped. If it is already unmapped, `hook` runs at once,
    /// on this thread.
    pub(crate) fn on_unmapped(&self, hook: Hook) {
        let late = self.with_parts(|parts| match self.outcome() {
            Some(Outcome::Unmapped(_)) => Some(hook),
            _ => {
                parts.on_unmapped.push(hook);
                None
            }
        });
        if let Some(hook) = late {
            hook();
        }
    }

    /// Records that the last user is being dropped. Retirement itself starts when the users' hold
    /// is released.
    pub(crate) fn begin(&self) {
        self.begun.store(true, Release);
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.begun.load(Acquire)
    }

    pub(crate) fn outcome(&self) -> Option<&Outcome> {
        self.outcome.get()
    }

    /// Waits until there is an outcome, or `timeout` has passed.
    pub(crate) fn wait(&self, timeout: Duration) {
        drop(FINISHED.wait_timeout_while(PartsGate::lock(), timeout, |_| self.outcome().is_none()));
    }

    fn request(self: Arc<Self>) {
        if self.requests.fetch_add(1, AcqRel) > 0 {
            return;
        }
        workers::run(move || {
            let mut pending = 1;
            while pending > 0 {
                if self.outcome().is_none()
                    && let Some(outcome) = self.advance()
                {
                    self.finish(outcome);
                }
                pending = self.requests.fetch_sub(pending, AcqRel) - pending;
            }
        });
    }

    /// Takes every step that is possible now. Returns `None` if the next step must wait for a hold
    /// to be released.
    fn advance(&self) -> Option<Outcome> {
        let image = &self.image;
        let module = self.module.get()?;
        // During `exit` the library's statics may already be destroyed.
        let is_blocked = || image.is_held() || sys::is_exiting();

        if image.count(HoldKind::Object) > 0 || sys::is_exiting() {
            return None;
        }
        self.call(|parts| &mut parts.stop);
        if is_blocked() {
            return None;
        }
        // Where nothing is unmapped, untracked threads matter only to the `cleanup` hook.
        if let Some(reason) = sys::REASON_TO_STAY_MAPPED
            && self.with_parts(|parts| parts.cleanup.is_none())
        {
            return Some(Outcome::Kept(reason.into()));
        }
        if let Some(reason) = self.why_it_may_still_run() {
            return Some(Outcome::Kept(reason));
        }
        self.call(|parts| &mut parts.cleanup);
        if is_blocked() {
            return None;
        }
        // The `cleanup` hook may have set a timer, so the hazards are checked again.
        let reason = image.reason_to_stay.get().cloned().or_else(|| self.why_it_may_still_run());
        let ready = reason.map_or_else(|| module.is_ready_to_close(image, &self.hazards), Err);
        match ready {
            Ok(true) => {}
            Ok(false) => return None,
            Err(reason) => return Some(Outcome::Kept(reason)),
        }

        if !image.options.thread_bound_locals {
            // SAFETY: the library has no users, and only this job closes it.
            unsafe { locals::destroy_remaining(image) };
        }
        // The library's code has run on the workers too, so they may have its thread-locals. If
        // those are thread-bound, the workers must end to destroy them. If they were just
        // destroyed, the workers must not run the library's remaining destructors, which may use
        // them. In both cases, new workers take over.
        if locals::threads_using(image) > 0 {
            workers::replace_threads();
        }
        if sys::is_exiting() || !locals::try_close(image) {
            return None;
        }
        // The library leaves the table first, because its addresses may be given to another library
        // before `close` returns.
        image::withdraw(image);
        // SAFETY: no user, hold, thread or destructor is left, and no hold can be taken.
        if let Err(reason) = unsafe { module.close(image) } {
            image.reopen();
            image::publish(image);
            return Some(Outcome::Kept(reason));
        }
        let resources = self.with_parts(|parts| parts.resources.take());
        // SAFETY: the library is unmapped.
        Some(Outcome::Unmapped(
            resources.map(|it| unsafe { it.release(image) }).unwrap_or_default(),
        ))
    }

    fn call(&self, hook: fn(&mut Parts) -> &mut Option<Hook>) {
        if let Some(hook) = self.with_parts(|parts| hook(parts).take()) {
            workers::contain(hook);
        }
    }

    fn why_it_may_still_run(&self) -> Option<String> {
        let seen = self.image.tracking.hazard();
        self.hazards.iter().chain(&seen).find(|it| self.may_still_run(it)).map(Hazard::to_string)
    }

    /// Whether `hazard` lets the library's code run without a hold. If so, even the `cleanup` hook
    /// is unsafe to run.
    fn may_still_run(&self, hazard: &Hazard) -> bool {
        match hazard {
            Hazard::UntrackedThreads(_) => !self.image.options.joins_own_threads,
            Hazard::UntrackedCallbacks(_) => true,
            Hazard::NoDelete
            | Hazard::UniqueSymbols(_)
            | Hazard::SignalHandlers
            | Hazard::StaticThreadLocals => false,
        }
    }

    fn finish(&self, outcome: Outcome) {
        let unmapped = matches!(outcome, Outcome::Unmapped(_));
        if unmapped {
            drop(self.with_parts(|parts| (parts.named.take(), parts.this.take())));
        }
        let hooks = self.with_parts(|parts| {
            self.outcome.get_or_init(|| outcome);
            mem::take(&mut parts.on_unmapped)
        });
        FINISHED.notify_all();
        if unmapped {
            hooks.into_iter().for_each(workers::contain);
        }
    }
}
