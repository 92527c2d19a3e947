//! Prints an inspection as a listing for people to read.

use std::collections::HashSet;
use std::fmt::{self, Display, Formatter};

use super::Inspection;
use crate::host::manifest::types::Type;
use crate::host::manifest::{Class, Interface, escape};

impl Display for Inspection {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let manifest = &self.manifest;
        writeln!(f, "plugin {} {}", manifest.name, manifest.version)?;
        writeln!(f, "  file: {}", escape(self.path.display().to_string()))?;
        writeln!(f, "  ABI version: {}", manifest.abi)?;
        let flags = [
            (
                manifest.aborts_on_panic,
                "built with panic = \"abort\": a panic in it ends the process",
            ),
            (
                manifest.thread_bound_locals,
                "its thread-locals must be destroyed on their own threads",
            ),
            (manifest.joins_own_threads, "it joins its own threads"),
            (manifest.free_leftovers, "what it leaves behind is freed when it is unmapped"),
        ];
        for (_, flag) in flags.iter().filter(|(set, _)| *set) {
            writeln!(f, "  {flag}")?;
        }
        for class in &manifest.classes {
            write_class(f, class)?;
        }
        f.write_str("\nunloading hazards:")?;
        if self.hazards.is_empty() {
            return f.write_str(" none");
        }
        self.hazards.iter().try_for_each(|it| write!(f, "\n  {it}"))
    }
}

fn write_class(f: &mut Formatter<'_>, class: &Class) -> fmt::Result {
    let interfaces = &class.interfaces;
    writeln!(f, "\nclass {}: {}", class.name, interfaces.root().name)?;
    match &class.state {
        Some(state) => writeln!(f, "  state: {state}")?,
        None => writeln!(f, "  state: none")?,
    }
    for interface in interfaces.all() {
        write_interface(f, interface)?;
    }
    let methods = interfaces.all().iter().flat_map(|it| &it.methods);
    let mut written = HashSet::new();
    methods
        .flat_map(|method| method.signature.types())
        .try_for_each(|ty| write_definitions(f, ty, &mut written))
}

fn write_interface(f: &mut Formatter<'_>, interface: &Interface) -> fmt::Result {
    writeln!(f, "  trait {} {{", interface.name)?;
    for method in &interface.methods {
        let body = if method.default { " { .. }" } else { ";" };
        writeln!(f, "      {method}{body}")?;
    }
    writeln!(f, "  }}")
}

/// Writes each struct and enum in `ty` that is not among `written`.
fn write_definitions(
    f: &mut Formatter<'_>,
    ty: &Type,
    written: &mut HashSet<String>,
) -> fmt::Result {
    if matches!(ty, Type::Struct(..) | Type::Enum(..)) && written.insert(format!("{ty:#}")) {
        writeln!(f, "  {ty:#}")?;
    }
    ty.parts().into_iter().try_for_each(|part| write_definitions(f, part, written))
}
