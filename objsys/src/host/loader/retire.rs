//! The steps from a library's last user to its unmapping. All run on the reclaimer.
//!
//! 1. With no users and no object holds left, call the `stop` hook.
//! 2. With no threads and no holds left, call the `cleanup` hook.
//! 3. Run the thread-local destructors that remain.
//! 4. Close the library, and ask the dynamic loader whether it is gone.
//!
//! Any of the library's code may start a thread or take a hold. Retirement then stops where it is,
//! and the last release sets it going again. No step waits.

use std::ffi::CString;
use std::mem;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use super::hazard::Hazard;
use super::image::{self, HoldKind, Image, LoadOptions};
use super::{imports, locals, signals};
use crate::host::sys::dl;
use crate::host::sys::file::Mapped;
use crate::host::sys::fork::{ForkLock, Global};
use crate::host::workers;

pub(super) type Hook = Box<dyn FnOnce() + Send>;

/// How a retirement ended.
pub(super) enum Outcome {
    Unmapped,
    /// Mapped for good, for this reason.
    Pinned(String),
}

/// A library's progress towards being unmapped.
pub(super) struct Retirement {
    pub(super) image: Arc<Image>,
    pub(super) handle: OnceLock<dl::Handle>,
    hazards: Vec<Hazard>,
    /// Set with `Release` by the last user, and read with `Acquire` by `has_begun`.
    begun: AtomicBool,
    /// Requests to advance that are yet to be served. Whoever raises it from zero starts the one job
    /// that serves them. Every change is `AcqRel`, so the job sees what led to each request.
    requests: AtomicUsize,
    outcome: OnceLock<Outcome>,
    parts: Mutex<Parts>,
}

#[derive(Default)]
struct Parts {
    /// Keeps the record alive until the library is unmapped.
    this: Option<Arc<Retirement>>,
    /// Open while the library is mapped, so that its name means this file and no other.
    file: Option<Mapped>,
    stop: Option<Hook>,
    cleanup: Option<Hook>,
    on_unmapped: Vec<Hook>,
}

/// Held with any `Retirement::parts`, so that no `fork` copies one locked.
struct PartsGate;

impl Global for PartsGate {
    fn instance() -> &'static ForkLock<Self> {
        static GATE: ForkLock<PartsGate> = ForkLock::new(PartsGate);
        &GATE
    }
}

impl Retirement {
    pub(super) fn new(
        path: PathBuf,
        name: CString,
        options: LoadOptions,
        hazards: Vec<Hazard>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let on_release = move || this.upgrade().into_iter().for_each(Self::request);
            Self {
                image: Arc::new(Image::new(path, name, options, Box::new(on_release))),
                handle: OnceLock::new(),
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

    /// Takes charge of the library that was loaded from `file`.
    pub(super) fn own(self: &Arc<Self>, handle: dl::Handle, file: Mapped) {
        self.handle.get_or_init(|| handle);
        self.with_parts(|parts| (parts.this, parts.file) = (Some(self.clone()), Some(file)));
    }

    pub(super) fn set_hooks(&self, stop: Hook, cleanup: Hook) {
        self.with_parts(|parts| (parts.stop.replace(stop), parts.cleanup.replace(cleanup)));
    }

    /// Calls `hook` once the library is unmapped, here and now if it already is.
    pub(super) fn on_unmapped(&self, hook: Hook) {
        let late = self.with_parts(|parts| match self.outcome() {
            Some(Outcome::Unmapped) => Some(hook),
            _ => {
                parts.on_unmapped.push(hook);
                None
            }
        });
        if let Some(hook) = late {
            hook();
        }
    }

    /// Notes that the last user is going. Releasing the users' hold does the rest.
    pub(super) fn begin(&self) {
        self.begun.store(true, Release);
    }

    pub(super) fn has_begun(&self) -> bool {
        self.begun.load(Acquire)
    }

    pub(super) fn outcome(&self) -> Option<&Outcome> {
        self.outcome.get()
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

    /// Takes every step that is possible now. `None` if a release has to come first.
    fn advance(&self) -> Option<Outcome> {
        let image = &self.image;
        let handle = self.handle.get()?;
        // During `exit` the library's statics may already be destroyed.
        let is_blocked = || image.is_held() || imports::is_exiting();

        if image.count(HoldKind::Object) > 0 || imports::is_exiting() {
            return None;
        }
        self.call(|parts| &mut parts.stop);
        if is_blocked() {
            return None;
        }
        if let Some(hazard) = self.hazards.iter().find(|hazard| self.may_still_run(hazard)) {
            return Some(Outcome::Pinned(hazard.to_string()));
        }
        self.call(|parts| &mut parts.cleanup);
        if is_blocked() {
            return None;
        }
        if let Some(reason) = self.reason_to_stay() {
            return Some(Outcome::Pinned(reason));
        }

        if !image.options.thread_bound_locals {
            // SAFETY: the library has no users, and only this job closes it.
            unsafe { locals::reclaim(image) };
        }
        // The library's code has run on the reclaimer's threads too. They must end to destroy
        // thread-bound locals. And one whose locals were just destroyed must not run the
        // destructors that are left, since those may use them.
        if locals::threads_using(image) > 0 {
            workers::replace_threads();
        }
        if imports::is_exiting() || !locals::try_close(image) {
            return None;
        }
        // SAFETY: no user, hold, thread or destructor is left, and no hold can be taken.
        image::while_closing(image, || unsafe { handle.close() });

        // The new handle is never closed, so the library's addresses stay its own.
        if dl::Handle::existing(&image.name).is_some() {
            image.reopen();
            image::publish(image);
            return Some(Outcome::Pinned(
                "the dynamic loader kept it, as another library or a dlopen handle refers to it"
                    .into(),
            ));
        }
        locals::delete_keys(image);
        Some(Outcome::Unmapped)
    }

    fn call(&self, hook: fn(&mut Parts) -> &mut Option<Hook>) {
        if let Some(hook) = self.with_parts(|parts| hook(parts).take()) {
            workers::contain(hook);
        }
    }

    /// Whether `hazard` lets the library's code run with no hold, so that even cleaning up is unsafe.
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

    fn reason_to_stay(&self) -> Option<String> {
        self.hazards.iter().find_map(|hazard| match hazard {
            Hazard::NoDelete => Some(hazard.to_string()),
            Hazard::SignalHandlers => signals::reason_to_stay(&self.image),
            _ => None,
        })
    }

    fn finish(&self, outcome: Outcome) {
        let unmapped = matches!(outcome, Outcome::Unmapped);
        if unmapped {
            drop(self.with_parts(|parts| (parts.file.take(), parts.this.take())));
        }
        let hooks = self.with_parts(|parts| {
            self.outcome.get_or_init(|| outcome);
            mem::take(&mut parts.on_unmapped)
        });
        if unmapped {
            hooks.into_iter().for_each(workers::contain);
        }
    }
}
