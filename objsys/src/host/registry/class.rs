//! Many objects of one class, which are updated together.

use std::marker::PhantomData;
use std::sync::{Arc, Mutex, Weak};
use std::{fmt, mem, ptr};

use serde::Serialize;

use super::core::{Core, encode_config};
use crate::host::error::{Error, Phase};
use crate::host::object::{Blueprint, Slot, reference_to};
use crate::host::source::Source;
use crate::host::swap::{Job, Scope, SwapOptions, SwapReport, block_on};
use crate::host::wait::{after, lock};
use crate::plugin::boundary::interface::Interface;
use crate::plugin::handle::Handle;

/// Creates objects of one class, and updates them all at once. See
/// [`Registry::class`](crate::Registry::class).
///
/// It keeps its current plugin mapped, as a [`Plugin`](crate::Plugin) value does. Dropping it
/// leaves its objects loaded.
///
/// ```
#[doc = include_str!("example.rs.in")]
/// let clocks = registry.class::<dyn Clock>(fixed(1))?;
/// for number in 0..100 {
///     clocks.create(&format!("clock-{number}"), &())?;
/// }
/// assert_eq!(clocks.update(fixed(2), &SwapOptions::new().lazy(true))?.objects, 100);
/// # Ok::<(), objsys::Error>(())
/// ```
pub struct Class<I: Interface + ?Sized> {
    core: Arc<Core>,
    state: Mutex<State>,
    interface: PhantomData<fn(&I)>,
}

struct State {
    blueprint: Arc<Blueprint>,
    /// The objects created before the last update began, and those created since.
    earlier: Vec<Weak<Slot>>,
    recent: Vec<Weak<Slot>>,
    /// The number of objects at which the unloaded ones are next swept out.
    sweep_at: usize,
}

impl State {
    fn add(&mut self, slot: &Arc<Slot>) {
        if self.earlier.len() + self.recent.len() >= self.sweep_at {
            for objects in [&mut self.earlier, &mut self.recent] {
                objects.retain(|slot| slot.upgrade().is_some_and(|slot| !slot.is_unloaded()));
            }
            self.sweep_at = 2 * (self.earlier.len() + self.recent.len()) + 1;
        }
        self.recent.push(Arc::downgrade(slot));
    }

    /// Returns all the objects so far.
    fn begin_update(&mut self) -> &[Weak<Slot>] {
        self.earlier.extend(mem::take(&mut self.recent));
        &self.earlier
    }
}

fn targets(objects: &[Weak<Slot>], source: &Source) -> Vec<(Arc<Slot>, Source)> {
    let slots = objects.iter().filter_map(Weak::upgrade);
    slots.map(|slot| (slot, source.clone())).collect()
}

impl<I: Interface + ?Sized> Class<I> {
    pub(super) fn new(core: Arc<Core>, blueprint: Blueprint) -> Self {
        let state = State {
            blueprint: blueprint.into(),
            earlier: Vec::new(),
            recent: Vec::new(),
            sweep_at: 0,
        };
        Self { core, state: Mutex::new(state), interface: PhantomData }
    }

    /// Creates an object. `config` goes to [`Construct`](crate::Construct), for this version and
    /// for all later ones; pass `&()` for none.
    pub fn create(
        &self,
        name: &str,
        config: &(impl Serialize + ?Sized),
    ) -> Result<Handle<I>, Error> {
        let _span = tracing::info_span!("load", object = name).entered();
        self.core.runtime.check_usable()?;
        let config = encode_config(name, config)?;
        loop {
            let blueprint = lock(&self.state).blueprint.clone();
            let new_object = self.core.construct(name, I::INFO, &blueprint, &config)?;
            let mut state = lock(&self.state);
            // An update that got in between would miss this object, so it is made again.
            if Arc::ptr_eq(&state.blueprint, &blueprint) {
                let slot = self.core.insert(new_object)?;
                state.add(&slot);
                return Ok(Handle::from_reference(reference_to(slot)));
            }
        }
    }

    /// Swaps every object of the class, all together or not at all, with one grace period for all.
    ///
    /// All are paused while all their state is carried. For a large class, use
    /// [`SwapOptions::lazy`].
    ///
    /// Objects that are created meanwhile follow in a second swap, before this returns. If only
    /// that one fails, the error is [`Error::PartlyUpdated`], and another update brings them along.
    pub fn update(
        &self,
        source: impl Into<Source>,
        options: &SwapOptions,
    ) -> Result<SwapReport, Error> {
        self.core.runtime.check_usable()?;
        let deadline = after(options.deadline);
        let mut turn = self.core.swaps.queue.join(vec![ptr::from_ref(self).addr()], Vec::new());
        let object = lock(&self.state).blueprint.code().origin.class.clone();
        if !block_on(turn.wait_for_turn(deadline)) {
            return Err(Error::timed_out(object, options.deadline, Phase::Queue, None));
        }
        let blueprint =
            source.into().choose(&object, I::INFO, Some(&object), &self.core.runtime.adaptors)?;
        let source = Source::single(blueprint.clone());

        let first = targets(lock(&self.state).begin_update(), &source);
        let swap = |targets, deadline| {
            Job::new(&self.core.swaps, targets, options, deadline, Scope::Class)?.run()
        };
        let result = swap(first, deadline);
        let is_partial = |error: &Error| matches!(error, Error::PartlyUpdated { .. });
        // New objects get the new build only if it has gone in, and has shown no fault.
        if result.as_ref().is_err_and(|error| !is_partial(error) || error.is_fault()) {
            return result;
        }

        let mut state = lock(&self.state);
        let old = mem::replace(&mut state.blueprint, blueprint.into());
        let latecomers = targets(&state.recent, &source);
        drop((state, old));
        if latecomers.is_empty() {
            return result;
        }
        let names = Vec::from_iter(latecomers.iter().map(|(slot, _)| slot.name()));
        let mut report = result.map_err(|mut error| {
            if let Error::PartlyUpdated { left_behind, .. } = &mut error {
                left_behind.extend(names.iter().cloned());
            }
            error
        })?;
        let second = swap(latecomers, after(options.deadline)).map_err(|mut error| {
            report.delays.add(error.delays().unwrap_or_default());
            error.set_delays(report.delays);
            match is_partial(&error) {
                true => error,
                false => Error::PartlyUpdated { left_behind: names, cause: Box::new(error) },
            }
        })?;
        report.absorb(&second);
        Ok(report)
    }
}

impl<I: Interface + ?Sized> fmt::Debug for Class<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = lock(&self.state).blueprint.code().origin.clone();
        f.debug_tuple("Class").field(&origin).finish()
    }
}
