//! An object's fixed address, through which its handles find the current version.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Relaxed, Release};

use generations::{Cell, Guard};

use super::gate::Gate;
use super::interposed::Stack;
use super::interposer::Interposer;
use super::record::ObjectRecord;
use super::runtime::Control;
use super::version::{Candidate, Version, VersionRef};
use crate::plugin::abi;
use crate::plugin::boundary::interface::InterfaceInfo;

#[repr(C)]
pub struct Slot {
    handle: abi::Handle,
    /// The route's version if short calls can go straight to it, or else null. The route keeps that
    /// version alive: this pointer changes before the route does, and a replaced route is dropped
    /// only a grace period later.
    pub(super) direct: AtomicPtr<Version>,
    route: Cell<Route>,
    pub interposers: Stack,
    /// The interface that the object was loaded with. Every version is bound to it.
    pub interface: &'static InterfaceInfo,
    pub record: Arc<ObjectRecord>,
}

/// Where calls go.
#[derive(Clone, Default)]
pub struct Route {
    /// It becomes `None` when the object is unloaded, and stays so.
    pub version: Option<VersionRef>,
    pub gate: Option<Arc<Gate>>,
    routing: Routing,
}

/// Which calls must go through a route's gate.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Routing {
    #[default]
    None,
    /// Blocking and async calls. Short ones may take the direct path.
    LongCalls,
    AllCalls,
}

impl Route {
    fn direct(&self) -> *mut Version {
        let clear = self.routing != Routing::AllCalls;
        self.version.as_ref().filter(|_| clear).map_or(ptr::null_mut(), |it| it.as_ptr().as_ptr())
    }
}

/// A gate's id, for [`Version::gate`]. It is the gate's address, which a later gate may reuse. If
/// that makes the gate admit a call by mistake, the swap fails to seal the gate, and tries again.
pub(super) fn gate_id(gate: &Gate) -> u64 {
    ptr::from_ref(gate).addr() as u64
}

impl Slot {
    pub(super) fn new(
        ops: &'static abi::HandleOps,
        record: Arc<ObjectRecord>,
        first: Candidate,
    ) -> Self {
        let interface = first.interface;
        assert!(first.is_callable());
        let route = Route { version: Some(first.publish()), ..Route::default() };
        Self {
            handle: abi::Handle { ops },
            direct: AtomicPtr::new(route.direct()),
            route: Cell::new(&record.runtime.domain, route),
            interposers: Stack::default(),
            interface,
            record,
        }
    }

    pub fn name(&self) -> String {
        self.record.name.to_string()
    }

    #[inline]
    pub(super) fn enter(&self) -> Guard<'_> {
        self.route.domain().enter()
    }

    #[inline]
    pub(super) fn route<'g>(&'g self, guard: &'g Guard<'_>) -> &'g Route {
        self.route.read(guard)
    }

    pub fn with_route<T>(&self, read: impl FnOnce(&Route) -> T) -> T {
        read(self.route(&self.enter()))
    }

    pub fn is_unloaded(&self) -> bool {
        self.with_route(|route| route.version.is_none())
    }

    /// Sends calls through `gate` from now on, as `routing` says.
    pub fn set_gate(&self, control: &Control<'_>, gate: &Arc<Gate>, routing: Routing) {
        let gate = (routing != Routing::None).then_some(gate);
        self.edit(control, |route| {
            let Some(version) = &route.version else {
                return;
            };
            version.gate.store(gate.map_or(0, |gate| gate_id(gate)), Relaxed);
            (route.gate, route.routing) = (gate.cloned(), routing);
        });
    }

    /// Publishes `next` with no gate, and returns the version to retire: the old one, or `next`
    /// itself if the object is unloaded.
    pub fn replace(&self, control: &Control<'_>, next: Candidate) -> VersionRef {
        assert_eq!(next.interface.id, self.interface.id, "the direct path indexes by interface");
        self.edit(control, |route| {
            (route.gate, route.routing) = (None, Routing::None);
            match &mut route.version {
                Some(current) => {
                    assert!(next.is_callable());
                    std::mem::replace(current, next.publish())
                }
                None => next.publish(),
            }
        })
    }

    /// Unloads the object, and returns the version to retire.
    pub fn unload(&self, control: &Control<'_>) -> Option<VersionRef> {
        let version = self.edit(control, |route| std::mem::take(route).version);
        self.interposers.detach(control, |_| true);
        version
    }

    /// Attaches an interposer if the object is still loaded, and returns whether it is.
    pub fn attach(&self, control: &Control<'_>, interposer: &Arc<impl Interposer>) -> bool {
        self.edit(control, |route| {
            if route.version.is_some() {
                self.interposers.attach(control, interposer.clone());
            }
            route.version.is_some()
        })
    }

    /// Detaches an interposer, and returns whether it was attached.
    pub fn detach(&self, control: &Control<'_>, interposer: &Arc<impl Interposer>) -> bool {
        let is_it = |it: &Arc<_>| ptr::addr_eq(Arc::as_ptr(it), Arc::as_ptr(interposer));
        self.edit(control, |_| self.interposers.detach(control, is_it))
    }

    fn edit<T>(&self, control: &Control<'_>, change: impl FnOnce(&mut Route) -> T) -> T {
        assert!(ptr::eq(control.runtime, &*self.record.runtime), "edits must not overlap");
        let mut route = self.with_route(Route::clone);
        let result = change(&mut route);
        let direct = if self.interposers.is_empty() { route.direct() } else { ptr::null_mut() };
        // Release pairs with the Acquire in `Direct::current`, and in a plugin's `Direct::short`.
        self.direct.store(direct, Release);
        self.route.replace(route);
        result
    }
}
