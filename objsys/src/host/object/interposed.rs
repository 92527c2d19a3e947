//! Running an object's interposers around a call.
//!
//! A short call takes no lock and allocates nothing here. Its notes are on the stack, and a guard
//! keeps its interposers alive. That guard belongs to a separate domain, which is used only for
//! interposers. An interposer may sleep, or may swap the object that it is attached to, and a guard
//! of the registry's own domain would then delay the retirement of versions.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use generations::{Cell, Domain, Path};

use super::interposer::{Call, CallOutcome, Interposer};
use super::runtime::Control;
use crate::host::events::ActiveCall;
use crate::host::wait::lock;
use crate::host::workers;
use crate::plugin::abi::Fault;
use crate::plugin::boundary::failure::{Failure, catch};

/// `Ok` has 0 if the method succeeded, or else the kind of its fault. `Err` says why the method did
/// not run.
///
/// The kind is a `usize` so that it is as wide as a `Failure`, which lets the whole result be
/// returned in registers.
pub type Status = Result<usize, Failure>;

/// A list of interposers, outermost first.
type List = Arc<[Arc<dyn Attached>]>;

/// The interposers of one object. Most objects never have any.
#[derive(Default)]
pub struct Stack(OnceLock<Box<Cell<List>>>);

/// The interposers of one registry.
#[derive(Default)]
pub struct Interposers {
    domain: OnceLock<Domain>,
    /// Every interposer that is alive, by its address. Searching the slots would miss some, since
    /// the call that causes a stall is often in an object that has been unloaded.
    attached: Mutex<HashMap<usize, Weak<dyn Attached>>>,
}

/// An async call's interposers, with their notes.
#[derive(Default)]
pub struct Notes(Vec<Box<dyn OwnedNote>>);

/// An [`Interposer`] of any type.
pub trait Attached: Send + Sync {
    /// Runs this interposer, those that are `further_in`, and `method` inside them all.
    fn around(
        &self,
        call: &Call<'_>,
        further_out: Option<&mut dyn Note>,
        further_in: &[Arc<dyn Attached>],
        method: &mut dyn FnMut() -> Status,
    ) -> Status;
    fn begin(self: Arc<Self>, call: &Call<'_>) -> Result<Box<dyn OwnedNote>, Failure>;
    fn type_name(&self) -> &'static str;
    fn calls(&self) -> Vec<ActiveCall>;
}

/// An interposer and its note on one call.
pub trait Note {
    fn enter(&mut self);
    fn exit(&mut self);
}

pub trait OwnedNote: Note + Send {
    fn end(self: Box<Self>, call: &Call<'_>, outcome: CallOutcome);
}

impl Stack {
    /// Runs a short or a blocking call.
    #[inline]
    pub fn around(&self, call: &Call<'_>, mut method: impl FnMut() -> Status) -> Status {
        let Some(cell) = self.0.get() else {
            return method();
        };
        let mut run = |list: &List| match list.split_first() {
            Some((outermost, further_in)) => outermost.around(call, None, further_in, &mut method),
            None => method(),
        };
        match call.is_short() {
            true => run(cell.read(&cell.domain().enter())),
            false => run(&self.list()),
        }
    }

    pub fn list(&self) -> List {
        self.0.get().map_or_else(List::default, |it| it.read(&it.domain().enter()).clone())
    }

    pub fn is_empty(&self) -> bool {
        self.0.get().is_none_or(|it| it.read(&it.domain().enter()).is_empty())
    }

    pub fn attach(&self, control: &Control<'_>, interposer: Arc<dyn Attached>) {
        let all = &control.runtime.interposers;
        all.add(&interposer);
        let domain = all.domain(control.runtime.domain.path());
        let cell = self.0.get_or_init(|| Box::new(Cell::new(domain, List::default())));
        cell.replace([interposer].into_iter().chain(self.list().iter().cloned()).collect());
    }

    /// Detaches the interposers for which `chosen` is true, and returns whether there were any.
    pub fn detach(&self, _: &Control<'_>, chosen: impl Fn(&Arc<dyn Attached>) -> bool) -> bool {
        let Some(cell) = self.0.get() else {
            return false;
        };
        // The guard keeps any interposer from being dropped here, under the registry's lock.
        let guard = cell.domain().enter();
        let list = cell.read(&guard);
        let found = list.iter().any(&chosen);
        if found {
            cell.replace(list.iter().filter(|it| !chosen(it)).cloned().collect());
        }
        found
    }
}

impl Interposers {
    fn domain(&self, path: Path) -> &Domain {
        self.domain.get_or_init(|| {
            // Nothing waits for this domain's grace periods. It need not report stalls either,
            // since a call that stalls it usually stalls the registry's domain too.
            let builder = Domain::builder().yielding(false).stall_after(Duration::from_secs(3600));
            builder.portable(path == Path::Portable).backlog(usize::MAX).build()
        })
    }

    fn add(&self, interposer: &Arc<dyn Attached>) {
        let mut all = lock(&self.attached);
        if all.len() == all.capacity() {
            all.retain(|_, it| it.strong_count() > 0);
        }
        all.insert(Arc::as_ptr(interposer).addr(), Arc::downgrade(interposer));
    }

    /// The calls in flight that the interposers report, oldest first.
    pub fn active_calls(&self) -> Vec<ActiveCall> {
        let live: Vec<_> = lock(&self.attached).values().filter_map(Weak::upgrade).collect();
        let mut calls: Vec<_> = live.iter().flat_map(|it| it.calls()).collect();
        calls.sort_by_key(|call| std::cmp::Reverse(call.age));
        calls
    }
}

impl Notes {
    /// Shows `call` to each interposer in turn, until one refuses it.
    pub fn begin(&mut self, stack: &Stack, call: &Call<'_>) -> Result<(), Failure> {
        if !stack.is_empty() {
            for interposer in stack.list().iter() {
                self.0.push(interposer.clone().begin(call)?);
            }
        }
        Ok(())
    }

    pub fn around(&mut self, poll: impl FnOnce() -> Status) -> Status {
        self.0.iter_mut().for_each(|it| it.enter());
        let status = poll();
        self.0.iter_mut().rev().for_each(|it| it.exit());
        status
    }

    pub fn end(&mut self, call: &Call<'_>, outcome: CallOutcome) {
        self.0.drain(..).rev().for_each(|it| it.end(call, outcome));
    }
}

#[inline]
pub fn kind_of(status: &Status) -> u32 {
    status.as_ref().map_or_else(Failure::kind, |kind| *kind as u32)
}

impl<T: Interposer> Attached for T {
    fn around(
        &self,
        call: &Call<'_>,
        further_out: Option<&mut dyn Note>,
        further_in: &[Arc<dyn Attached>],
        method: &mut dyn FnMut() -> Status,
    ) -> Status {
        let mut own = StackNote { interposer: self, note: before(self, call)?, further_out };
        let status = match further_in.split_first() {
            Some((next, further_in)) => next.around(call, Some(&mut own), further_in, method),
            None => {
                own.enter();
                let status = method();
                own.exit();
                status
            }
        };
        contain(|| self.after(call, own.note, CallOutcome::from_status(kind_of(&status))));
        status
    }

    fn begin(self: Arc<Self>, call: &Call<'_>) -> Result<Box<dyn OwnedNote>, Failure> {
        let note = before(&*self, call)?;
        Ok(Box::new((self, note)))
    }

    fn type_name(&self) -> &'static str {
        std::any::type_name::<T>()
    }

    fn calls(&self) -> Vec<ActiveCall> {
        contain(|| self.active_calls())
    }
}

/// An interposer's note on a short or a blocking call. Entering it first enters the notes further
/// out, so that every `before` runs before any `enter`.
struct StackNote<'a, 'out, T: Interposer> {
    interposer: &'a T,
    note: T::Note,
    further_out: Option<&'a mut (dyn Note + 'out)>,
}

impl<T: Interposer> Note for StackNote<'_, '_, T> {
    #[inline]
    fn enter(&mut self) {
        self.further_out.iter_mut().for_each(|it| it.enter());
        contain(|| self.interposer.enter(&mut self.note));
    }

    #[inline]
    fn exit(&mut self) {
        contain(|| self.interposer.exit(&mut self.note));
        self.further_out.iter_mut().for_each(|it| it.exit());
    }
}

impl<T: Interposer> Note for (Arc<T>, T::Note) {
    fn enter(&mut self) {
        contain(|| self.0.enter(&mut self.1));
    }

    fn exit(&mut self) {
        contain(|| self.0.exit(&mut self.1));
    }
}

impl<T: Interposer> OwnedNote for (Arc<T>, T::Note) {
    fn end(self: Box<Self>, call: &Call<'_>, outcome: CallOutcome) {
        contain(|| {
            let (interposer, note) = *self;
            interposer.after(call, note, outcome);
        });
    }
}

#[inline]
fn before<T: Interposer>(interposer: &T, call: &Call<'_>) -> Result<T::Note, Failure> {
    let note = catch(|| interposer.before(call).map_err(Failure::failed));
    note.map_err(|failure| Failure::new(Fault::REFUSED, failure.explain()))
}

#[inline]
fn contain<T: Default>(hook: impl FnOnce() -> T) -> T {
    #[cold]
    fn log(failure: Failure) {
        workers::contain(|| tracing::warn!(error = failure.explain(), "an interposer failed"));
    }
    catch(|| Ok(hook())).map_err(log).unwrap_or_default()
}
