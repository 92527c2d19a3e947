//! Handles and open descriptors in a state.

use std::fs::{self, File};
use std::io::Read;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use objsys::state::Descriptor;
use objsys::{Handle, HostClass, Registry, Source};
use objsys_tests::{PATIENCE, eventually, isolated, plugin};
use serde::Serialize;

use crate::hub::{Hub, Subscriber, Switchboard};
use crate::support::*;

#[derive(Clone, Default)]
struct Ear(Arc<Mutex<String>>);

impl Subscriber for Ear {
    fn hear(&self, text: &str) {
        self.0.lock().unwrap().push_str(text);
    }
}

fn in_plugin() -> Source {
    plugin("states").class("Switchboard").unwrap()
}

fn in_host() -> Source {
    HostClass::new::<dyn Hub>(Switchboard::default).with_transfer().into()
}

#[cfg(windows)]
fn open_sockets() -> usize {
    use std::mem::ManuallyDrop;
    use std::os::windows::io::FromRawSocket;
    // SAFETY: the value is only looked up, and is never closed.
    let borrow = |number| ManuallyDrop::new(unsafe { TcpStream::from_raw_socket(number) });
    (4..4096).step_by(4).filter(|&number| borrow(number).local_addr().is_ok()).count()
}

#[cfg(unix)]
fn open_sockets() -> usize {
    use std::os::unix::fs::FileTypeExt;
    let files = fs::read_dir("/dev/fd").unwrap().flat_map(|it| fs::metadata(it?.path()));
    files.filter(|file| file.file_type().is_socket()).count()
}

#[test]
fn subscribers_sockets_and_files_go_on_through_swaps_that_succeed_and_fail() {
    isolated(|| {
        let (registry, before) = (Registry::new(), open_sockets());
        let hub = registry.load::<dyn Hub>("hub", in_plugin()).unwrap();
        let (named, unnamed) = (Ear::default(), Ear::default());
        hub.subscribe(registry.register::<dyn Subscriber>("ear", named.clone()).unwrap()).unwrap();
        hub.subscribe(Handle::new(unnamed.clone())).unwrap();
        let log = tempfile::NamedTempFile::new().unwrap();
        hub.log_to(log.path().to_str().unwrap()).unwrap();
        let port = hub.listen().unwrap();
        let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
        let first = connect();
        hub.accept().unwrap();
        // This one waits in the listener's queue during the swaps.
        let second = connect();

        let rejected = patient().check::<dyn Hub>(|_| Err("no".into()));
        for (text, class) in [("a", in_plugin()), ("b", in_host()), ("c", in_plugin())] {
            registry.swap_with("hub", &class, &rejected).unwrap_err();
            hub.publish(text).unwrap();
            registry.swap_with("hub", class, &patient().refuse_unread_fields(true)).unwrap();
        }
        eventually("only one version has the sockets", || open_sockets() == before + 4);
        hub.accept().unwrap();
        hub.publish("d").unwrap();

        registry.unload("hub").unwrap().wait(PATIENCE).unwrap();
        for (mut client, expected) in [(first, "abcd"), (second, "d")] {
            let mut received = String::new();
            client.set_read_timeout(Some(PATIENCE)).unwrap();
            client.read_to_string(&mut received).unwrap();
            assert_eq!(received, expected);
        }
        assert_eq!(fs::read_to_string(log.path()).unwrap(), "abcd");
        assert_eq!(*named.0.lock().unwrap(), "abcd");
        assert_eq!(*unnamed.0.lock().unwrap(), "abcd");
        assert_eq!((open_sockets(), Arc::strong_count(&unnamed.0)), (before, 1));
    });
}

#[test]
fn an_attachment_is_read_only_as_what_it_is() {
    let handle = Handle::<dyn Subscriber>::new(Ear::default());
    let error = "at `[0]`: expected a `Handle<dyn Show>`, found a `Handle<dyn Subscriber>`";
    assert_fails(carry::<Vec<Handle<dyn Show>>>(vec![handle.clone()]), error);
    assert_fails(carry::<Descriptor<File>>(handle.clone()), "expected a `Descriptor`");
    let forged = ("Descriptor".to_owned(), 0);
    assert_fails(carry::<(Handle<dyn Subscriber>, Descriptor<File>)>((handle, forged)), "at `[1]`");
}

#[test]
fn outside_a_state_an_attachment_is_an_error() {
    let handle = Handle::<dyn Subscriber>::new(Ear::default());
    let file = Descriptor::new(tempfile::tempfile().unwrap());
    assert_fails(serde_json::to_string(&handle), "only in a `Transfer::State`");
    assert_fails(configure::<u8>(&file), "only in a `Transfer::State`");
    let read = serde_json::from_str::<Descriptor<File>>(r#"["Descriptor", 0]"#);
    assert_fails(read, "only from a saved state");
}

#[test]
fn a_shared_descriptor_is_unwrapped_as_a_duplicate() {
    #[cfg(unix)]
    let number = <File as std::os::fd::AsRawFd>::as_raw_fd;
    #[cfg(windows)]
    let number = <File as std::os::windows::io::AsRawHandle>::as_raw_handle;
    let file = Descriptor::new(tempfile::tempfile().unwrap());
    let original = number(&file);
    assert_ne!(number(&file.clone().into_inner().unwrap()), original);
    assert_eq!(number(&file.into_inner().unwrap()), original);
}

#[test]
fn serdes_method_does_not_hide_an_interfaces() {
    #[objsys::interface]
    trait Document {
        fn serialize(&self) -> u8;
    }
    #[derive(Serialize)]
    struct Page;
    impl Document for Page {
        fn serialize(&self) -> u8 {
            7
        }
    }
    assert_eq!(Handle::<dyn Document>::new(Page).serialize(), Ok(7));
}
