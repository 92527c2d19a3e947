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
/// A `Class` keeps its current plugin mapped, as a [`Plugin`](crate::Plugin) value does. Dropping a
/// `Class` does not unload its objects.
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
    /// When the two lists have this many objects, the unloaded objects are removed from them.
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

    /// Marks every object as created before this update, and returns them all.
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

    /// Creates an object of the class's current version. `config` goes to the
    /// [constructor](crate::Construct) of this version and of later ones. Pass `&()` for no
    /// configuration.
    ///
    /// # Errors
    ///
    /// The name is [in use](Error::Duplicate), the [constructor](Error::Construct) fails, or the
    /// registry [has been dropped](Error::Unloaded).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// let clocks = registry.class::<dyn Clock>(fixed(1))?;
    /// assert_eq!(clocks.create("london", &())?.now()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
            // If the class was updated meanwhile, that update has missed this object. The loop then
            // constructs the object again, from the new version.
            if Arc::ptr_eq(&state.blueprint, &blueprint) {
                let slot = self.core.insert(new_object)?;
                state.add(&slot);
                return Ok(Handle::from_reference(reference_to(slot)));
            }
        }
    }

    /// Swaps every object of the class to `source`. Either all the objects are swapped or none is,
    /// and they share one grace period.
    ///
    /// Calls to all the objects are paused until the state of all of them has been carried. For a
    /// large class, use [`SwapOptions::lazy`], which pauses one object at a time.
    ///
    /// Objects that are created during the update are swapped in a second step, before this method
    /// returns.
    ///
    /// # Errors
    ///
    /// Those of [`Registry::swap_with`](crate::Registry::swap_with). If only the second step fails,
    /// or if a lazy update swaps only some objects, the error is [`Error::PartlyUpdated`]. Another
    /// update can then swap the objects that were left behind.
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// let clocks = registry.class::<dyn Clock>(fixed(1))?;
    /// let london = clocks.create("london", &())?;
    /// clocks.update(fixed(2), &SwapOptions::new())?;
    /// assert_eq!(london.now()?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
        // Later objects are created from the new build only if some object was swapped to it, and
        // no error suggests that the build is faulty.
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
