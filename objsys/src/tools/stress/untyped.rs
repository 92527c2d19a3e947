//! Loads and calls a class whose interface is known only from its manifest.

use std::any::TypeId;
use std::ffi::c_void;
use std::mem::transmute;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use crate::host::error::list;
use crate::host::loader::Snapshot;
use crate::host::manifest::Method;
use crate::host::manifest::types::Type;
use crate::host::source::read_manifest;
use crate::plugin::abi::{Function, Kind, Outcome, Reply, Slice};
use crate::plugin::boundary::failure::{Failure, accept};
use crate::plugin::boundary::interface::InterfaceInfo;
use crate::plugin::boundary::shared::Reference;
use crate::plugin::handle::error::CallError;

/// The most machine words that a method's arguments may take. A string takes two words.
const MOST_WORDS: usize = 4;
const TEXT: &[u8] = b"0123456789abcdef";

pub struct Untyped {
    /// An interface with the class's description, so that swaps are checked against it. It lists no
    /// methods, since calls find theirs by key.
    pub interface: &'static InterfaceInfo,
    calls: Vec<Call>,
}

struct Call {
    name: &'static str,
    key: u64,
    kind: Kind,
    params: Vec<Param>,
}

#[derive(Clone, Copy)]
enum Param {
    Below(usize),
    Text,
}

#[derive(Clone, Copy)]
enum Argument {
    Number(usize),
    Text(Slice),
}

impl Untyped {
    pub fn read(path: &Path, class: &str, methods: &[String]) -> Result<Self, String> {
        let manifest = Snapshot::take(path, None)
            .and_then(|snapshot| read_manifest(path, &snapshot))
            .map_err(|error| error.to_string())?;
        let found = manifest.classes.iter().find(|it| it.name == class);
        let found = found.ok_or_else(|| format!("{} has no class `{class}`", path.display()))?;
        let root = found.interfaces.root();
        let plan = |name: &String| {
            let method = root.methods.iter().find(|it| it.name == *name);
            method.and_then(Call::plan).ok_or_else(|| {
                let callable = root.methods.iter().filter_map(Call::plan);
                let names: Vec<_> = callable.map(|it| format!("`{}`", it.name)).collect();
                let names = if names.is_empty() { "none".into() } else { list(&names) };
                format!("`{name}` is no method of `{}` that takes only a few integers and strings and is not async; those are: {names}", root.name)
            })
        };
        let calls = methods.iter().map(plan).collect::<Result<_, _>>()?;

        // Parsed descriptions are cached by `TypeId`, and all untyped interfaces have the same
        // `TypeId`. So a process can have only one.
        static USED: AtomicBool = AtomicBool::new(false);
        if USED.swap(true, Relaxed) {
            return Err("a process can run only one untyped test".into());
        }
        let description = serde_json::to_vec(&found.interfaces).map_err(|it| it.to_string())?;
        let interface = Box::leak(Box::new(InterfaceInfo {
            name: root.name.clone().leak(),
            id: TypeId::of::<Self>(),
            description: description.leak(),
            methods: &[],
            proxy_class: None,
        }));
        Ok(Self { interface, calls })
    }

    /// Calls one of the methods, if there are any, and discards its result.
    ///
    /// # Safety
    ///
    /// The methods accept small numbers and short strings.
    pub unsafe fn call(&self, object: &Reference, random: u64) -> Result<(), CallError> {
        let mut random = Rng::with_seed(random);
        let Some(call) = random.choice(&self.calls) else {
            return Ok(());
        };
        let mut arguments = [Argument::Number(0); MOST_WORDS];
        for (argument, param) in arguments.iter_mut().zip(&call.params) {
            *argument = match *param {
                Param::Below(limit) => Argument::Number(random.usize(..limit)),
                Param::Text => Argument::Text(Slice::new(&TEXT[..random.usize(..=TEXT.len())])),
            };
        }
        let arguments = &arguments[..call.params.len()];
        let result = object.call(call.name, call.kind, |object| {
            // SAFETY: the object is protected, the key fixes the signature that `plan` laid out,
            // and the caller promised that the values will do.
            unsafe {
                match object.find(call.key) {
                    Some(function) => call_raw(function, object.this, arguments),
                    // This build relies on the method's default body, which only a caller with the
                    // trait has.
                    None => Ok(()),
                }
            }
        });
        result.map_err(|failure| CallError::new(object.name(), call.name, failure))
    }
}

impl Call {
    /// Plans calls to a method, or returns `None` if it cannot be called without its types.
    ///
    /// Every integer is passed as a `usize`. That works on x86-64 and aarch64, where an integer of
    /// up to 64 bits takes one register or one word of the stack, and a small number looks the same
    /// in every width.
    fn plan(method: &Method) -> Option<Self> {
        let mut params = Vec::new();
        for param in &method.signature.params {
            let Type::Of(form, _) = param else { return None };
            match form.name {
                "bool" => params.push(Param::Below(2)),
                "u8" | "u16" | "u32" | "u64" | "usize" | "i8" | "i16" | "i32" | "i64" | "isize" => {
                    params.push(Param::Below(16));
                }
                "str" | "string" => params.push(Param::Text),
                _ => return None,
            }
        }
        let kind = match method.signature.kind.as_str() {
            "short" => Kind::Short,
            "blocking" => Kind::Blocking,
            _ => return None,
        };
        let key = u64::from_str_radix(&method.key, 16).ok()?;
        let is_known = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
        let words = params.len() + params.iter().filter(|it| matches!(it, Param::Text)).count();
        (is_known && words <= MOST_WORDS).then(|| Self {
            name: method.name.clone().leak(),
            key,
            kind,
            params,
        })
    }
}

/// # Safety
///
/// `function` is a method of `this` whose arguments are passed as these would be.
unsafe fn call_raw(
    function: Function,
    this: *mut c_void,
    arguments: &[Argument],
) -> Result<(), Failure> {
    use Argument::{Number, Text};

    /// Ignores a result. A result is only lent to the caller, so it needs no clean-up.
    unsafe extern "C" fn discard(_: *mut Reply, _: *const c_void, _: bool) {}

    let mut reply = Reply { deliver: discard };
    macro_rules! call {
        ($($word:ident: $ty:ty),*) => {
            transmute::<Function, unsafe extern "C" fn(*mut c_void, $($ty,)* *mut Reply) -> Outcome>(
                function,
            )(this, $($word,)* &raw mut reply)
        };
    }
    // Calling conventions differ in how they pass a slice, so each call has its real signature.
    // SAFETY: the caller's promise.
    unsafe {
        let outcome = match *arguments {
            [] => call!(),
            [Number(a)] => call!(a: usize),
            [Number(a), Number(b)] => call!(a: usize, b: usize),
            [Number(a), Number(b), Number(c)] => call!(a: usize, b: usize, c: usize),
            [Number(a), Number(b), Number(c), Number(d)] => {
                call!(a: usize, b: usize, c: usize, d: usize)
            }
            [Text(a)] => call!(a: Slice),
            [Text(a), Text(b)] => call!(a: Slice, b: Slice),
            [Text(a), Number(b)] => call!(a: Slice, b: usize),
            [Number(a), Text(b)] => call!(a: usize, b: Slice),
            [Text(a), Number(b), Number(c)] => call!(a: Slice, b: usize, c: usize),
            [Number(a), Text(b), Number(c)] => call!(a: usize, b: Slice, c: usize),
            [Number(a), Number(b), Text(c)] => call!(a: usize, b: usize, c: Slice),
            _ => unreachable!("`plan` allows no more words"),
        };
        accept(outcome).map(drop)
    }
}
