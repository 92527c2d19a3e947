//! The host's form of a class, whether the class came from a plugin or from the host's own code.

use std::any::TypeId;
use std::borrow::Cow;
use std::sync::{Arc, Mutex};

use super::adaptor::{Adaptor, Chain};
use super::native;
use crate::host::events::Origin;
use crate::host::loader::Library;
use crate::host::manifest::{self, Interfaces, Mismatch, State};
use crate::host::wait::lock;
use crate::plugin::abi::codec::ClassCodec;
use crate::plugin::abi::{Creation, Function, Notify, Outcome, Restore, Save, Vtable};
use crate::plugin::boundary::interface::{InterfaceInfo, MethodInfo};

/// A class's code and its constructor.
#[derive(Clone)]
pub struct Blueprint {
    /// This field is dropped before `code`, since the constructor of an adopted library's class may
    /// have pointers into that library.
    pub(super) create: Arc<dyn Fn(&Creation) -> Outcome + Send + Sync>,
    code: Arc<Code>,
    /// The adaptors through which callers reach the class's instances, if it needs any.
    pub(super) chain: Option<Chain>,
}

impl Blueprint {
    /// # Safety
    ///
    /// `create` returns instances that `code`'s functions accept.
    pub unsafe fn new(
        code: Arc<Code>,
        create: Arc<dyn Fn(&Creation) -> Outcome + Send + Sync>,
    ) -> Self {
        Self { create, code, chain: None }
    }

    pub fn code(&self) -> &Arc<Code> {
        &self.code
    }

    /// The same class, behind these adaptors. The class fits `interface`, which the innermost calls.
    pub fn behind(&self, chain: &[Arc<Adaptor>], interface: &'static InterfaceInfo) -> Self {
        let locking = Adaptor::for_default_bodies(self.called(), interface).map(Arc::new);
        let known = self.chain.as_deref().unwrap_or_default();
        let chain: Chain = chain.iter().chain(&locking).chain(known).cloned().collect();
        Self { chain: Some(chain).filter(|chain| !chain.is_empty()), ..self.clone() }
    }

    /// The code that callers call: the outermost adaptor's, or else the class's own.
    pub fn called(&self) -> &Code {
        self.chain.as_ref().map_or(&self.code, |chain| &chain[0].code)
    }
}

/// The raw functions that take an instance.
#[derive(Clone, Copy)]
pub struct Functions {
    pub vtable: *const Vtable,
    pub transfer: Option<(Save, Restore)>,
    pub notify: Option<Notify>,
    pub codec: ClassCodec,
}

// SAFETY: a vtable is immutable.
unsafe impl Send for Functions {}
// SAFETY: as for `Send`.
unsafe impl Sync for Functions {}

/// A class's methods, in the order in which one caller's interface declares them. An entry is
/// `None` only if the class lacks the method and the caller has a default body for it.
type Table = Box<[Option<Function>]>;

/// What the instances of a class share. It keeps their library mapped.
pub struct Code {
    pub origin: Arc<Origin>,
    pub interfaces: Cow<'static, Interfaces>,
    pub state: Option<State>,
    pub(super) functions: Functions,
    /// The table for each interface that the class has been bound to. Tables are never removed, so
    /// each lives as long as `self`.
    tables: Mutex<Vec<(TypeId, Table)>>,
    pub(super) library: Option<Library>,
}

impl Code {
    /// # Safety
    ///
    /// `functions` follow the ABI, and stay mapped while `library` lives.
    pub unsafe fn new(
        origin: Origin,
        interfaces: Cow<'static, Interfaces>,
        state: Option<State>,
        functions: Functions,
        library: Option<Library>,
    ) -> Self {
        Self {
            origin: origin.into(),
            interfaces,
            state,
            functions,
            tables: Mutex::default(),
            library,
        }
    }

    /// Checks the class against a caller's interface, and returns the table of its methods for that
    /// interface. The table is built on the first call.
    ///
    /// The result has an entry for each of `interface`'s methods, and lives as long as `self`.
    pub fn bind(&self, interface: &InterfaceInfo) -> Result<*const Option<Function>, Mismatch> {
        let mut tables = lock(&self.tables);
        let known = tables.iter().position(|(id, _)| *id == interface.id);
        let index = known.unwrap_or(tables.len());
        if known.is_none() {
            tables.push((interface.id, self.table(interface)?));
        }
        Ok(tables[index].1.as_ptr())
    }

    /// Whether [`bind`](Self::bind) would succeed.
    pub fn fits(&self, interface: &InterfaceInfo) -> bool {
        self.table(interface).is_ok()
    }

    /// Whether the class implements `method` itself.
    pub(super) fn has(&self, method: &MethodInfo) -> bool {
        // SAFETY: promised to `new`.
        unsafe { (*self.functions.vtable).find(method.key) }.is_some()
    }

    fn table(&self, interface: &InterfaceInfo) -> Result<Table, Mismatch> {
        let expected = manifest::interfaces_of(interface)?;
        manifest::compare(expected, &self.interfaces)?;
        let entries = interface.methods.iter().map(|method| {
            // SAFETY: the caller of `new` promised that the vtable follows the ABI and stays
            // mapped.
            let function = unsafe {
                native::check_types(method, &*self.functions.vtable)?;
                (*self.functions.vtable).find(method.key)
            };
            if function.is_some() || method.fallback.is_some() {
                return Ok(function);
            }
            let message =
                format!("method `{}` is in the manifest but not in the vtable", method.name);
            Err(Mismatch::new(Some(method.name), message))
        });
        entries.collect()
    }
}
