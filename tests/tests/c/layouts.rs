//! The shipped headers against the Rust declarations of the ABI, field by field.

use std::mem::offset_of;

use crate::support::{C, assert_compiles};

// The module is private to its crate, and depends on nothing else in it.
#[allow(dead_code, unused_imports)]
#[path = "../../../objsys/src/plugin/abi/mod.rs"]
mod abi;

fn size_of_field<T, F>(_: fn(&T) -> &F) -> usize {
    size_of::<F>()
}

/// Pairs of a C expression and its value. The pattern fails to compile if a field is left out.
macro_rules! layouts {
    ($($c:ident = $rust:path { $($field:ident)* })*) => {{
        let mut facts = Vec::new();
        $({
            use $rust as Table;
            _ = |Table { $($field: _),* }: &Table| ();
            let c = stringify!($c);
            facts.push((format!("sizeof({c})"), size_of::<Table>() as u64));
            facts.push((format!("_Alignof({c})"), align_of::<Table>() as u64));
            $(
                let field = stringify!($field).replace("this", "self");
                let size = size_of_field(|table: &Table| &table.$field);
                facts.push((format!("offsetof({c}, {field})"), offset_of!(Table, $field) as u64));
                facts.push((format!("sizeof((({c} *)0)->{field})"), size as u64));
            )*
        })*
        facts
    }};
}

macro_rules! constants {
    ($($c:ident = $rust:expr,)*) => { [$((stringify!($c).to_owned(), $rust as u64)),*] };
}

#[test]
fn every_table_and_constant_is_the_same_in_c() {
    use abi::logging::{self, kind};
    use abi::{Fault, Kind, notice};

    let layouts = layouts! {
        objsys_slice = abi::Slice { ptr len }
        objsys_bytes = abi::Slice { ptr len }
        objsys_str = abi::Slice { ptr len }
        objsys_fault = abi::Fault { kind message free }
        objsys_outcome = abi::Outcome { fault word }
        objsys_reply = abi::Reply { deliver }
        objsys_method = abi::Method { key function }
        objsys_vtable = abi::Vtable { size methods destroy }
        objsys_object = abi::Object { this vtable }
        objsys_request = abi::Request { method kind body context }
        objsys_handle = abi::Handle { ops }
        objsys_handle_ops = abi::HandleOps { size retain release name call start poll finish }
        objsys_task = abi::Task { poll destroy }
        objsys_creation = abi::Creation { size name config directory owner }
        objsys_class = abi::Class { size vtable create save restore notify }
        objsys_plugin = abi::Plugin { size classes stop cleanup }
        objsys_host = abi::Host { size share hold release release_at_thread_exit extension }
        objsys_entry = abi::store::Entry { version value }
        objsys_stores = abi::store::Stores {
            size retain_owner release_owner open release get insert remove update len clear scan
            counter release_counter
        }
        objsys_log_description = logging::Description {
            level line is_span name target module file fields
        }
        objsys_log_field = logging::Field { name kind value }
        objsys_log_record = logging::Record { site plugin_name plugin_version parent fields }
        objsys_logging = logging::Logging {
            size max_level site enabled event
            open_span record_span enter_span exit_span clone_span close_span
        }
    };
    let constants = constants! {
        OBJSYS_FAILED = Fault::FAILED,
        OBJSYS_PANICKED = Fault::PANICKED,
        OBJSYS_RESTART = Fault::RESTART,
        OBJSYS_PENDING = Fault::PENDING,
        OBJSYS_UNLOADED = Fault::UNLOADED,
        OBJSYS_REFUSED = Fault::REFUSED,
        OBJSYS_SHORT = Kind::Short,
        OBJSYS_BLOCKING = Kind::Blocking,
        OBJSYS_ASYNC = Kind::Async,
        OBJSYS_WAKE_KEY = abi::WAKE,
        OBJSYS_LOOKUP_KEY = abi::LOOKUP,
        OBJSYS_SWAP_WAITING = notice::SWAP_WAITING,
        OBJSYS_SWAP_WITHDRAWN = notice::SWAP_WITHDRAWN,
        OBJSYS_RETIRING = notice::RETIRING,
        OBJSYS_BEFORE_SAVE = notice::BEFORE_SAVE,
        OBJSYS_STORE_VERSION = abi::store::fault::VERSION,
        OBJSYS_STORE_DEADLOCK = abi::store::fault::DEADLOCK,
        OBJSYS_STORE_TIMED_OUT = abi::store::fault::TIMED_OUT,
        OBJSYS_FIELD_FORMATTED = kind::FORMATTED,
        OBJSYS_FIELD_STR = kind::STR,
        OBJSYS_FIELD_BYTES = kind::BYTES,
        OBJSYS_FIELD_ERROR = kind::ERROR,
        OBJSYS_FIELD_BOOL = kind::BOOL,
        OBJSYS_FIELD_SIGNED = kind::SIGNED,
        OBJSYS_FIELD_UNSIGNED = kind::UNSIGNED,
        OBJSYS_FIELD_FLOAT = kind::FLOAT,
        OBJSYS_CURRENT_SPAN = logging::CURRENT,
        OBJSYS_NO_SPAN = logging::NO_SPAN,
    };
    let mut source = String::from("#include \"objsys_log.h\"\n#include \"objsys_store.h\"\n");
    for (expression, value) in layouts.into_iter().chain(constants) {
        source += &format!("_Static_assert({expression} == {value}u, \"{expression}\");\n");
    }
    assert_compiles(C, &source);
}
