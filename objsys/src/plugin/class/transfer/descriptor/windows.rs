//! Descriptors on Windows, where a handle and a socket are duplicated in different ways.
//!
//! Windows uses only the low 32 bits of a handle or a socket, so either can be sent as a `c_int`,
//! like a descriptor on Unix.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::windows::io::{
    AsHandle, AsRawHandle, AsRawSocket, AsSocket, BorrowedHandle, BorrowedSocket, OwnedHandle,
    OwnedSocket,
};
use std::process::{ChildStderr, ChildStdin, ChildStdout};
use std::sync::Arc;

use serde::de::{Deserialize, Deserializer};
use serde::ser::{Serialize, Serializer};

use super::{Descriptor, KIND};

/// A type of the standard library that owns a handle or a socket.
#[diagnostic::on_unimplemented(note = "convert `{Self}` to an `OwnedHandle` or an `OwnedSocket`")]
pub trait Open: Sized + 'static {
    /// Keeps a socket from being read as a file, and a file as a socket.
    const KIND: &str;

    fn number(&self) -> c_int;

    /// # Safety
    ///
    /// `number` is an open handle or socket.
    unsafe fn duplicate(number: c_int) -> io::Result<Self>;
}

macro_rules! open {
    ($kind:expr, $raw:ident, $borrowed:ident: $($owner:ty),*) => {$(
        impl Open for $owner {
            const KIND: &str = $kind;

            fn number(&self) -> c_int {
                self.$raw() as c_int
            }

            unsafe fn duplicate(number: c_int) -> io::Result<Self> {
                // SAFETY: the caller's promise.
                unsafe { $borrowed::borrow_raw(number as _) }.try_clone_to_owned().map(Self::from)
            }
        }
    )*};
}

open!(KIND, as_raw_handle, BorrowedHandle: OwnedHandle, File, PipeReader, PipeWriter, ChildStdin, ChildStdout, ChildStderr);
open!("Descriptor<Socket>", as_raw_socket, BorrowedSocket: OwnedSocket, TcpListener, TcpStream, UdpSocket);

impl<T: Open> Descriptor<T> {
    /// Returns the `T`, or a duplicate of it if there are other clones.
    ///
    /// # Errors
    ///
    /// If a duplicate is needed, and Windows refuses to make one.
    pub fn into_inner(self) -> io::Result<T> {
        // SAFETY: `shared` keeps it open.
        Arc::try_unwrap(self.0).or_else(|shared| unsafe { T::duplicate(shared.number()) })
    }
}

impl<T: AsHandle> AsHandle for Descriptor<T> {
    fn as_handle(&self) -> BorrowedHandle<'_> {
        self.0.as_handle()
    }
}

impl<T: AsSocket> AsSocket for Descriptor<T> {
    fn as_socket(&self) -> BorrowedSocket<'_> {
        self.0.as_socket()
    }
}

impl<T: Open> Serialize for Descriptor<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.write(serializer, T::KIND, self.0.number())
    }
}

impl<'de, T: Open> Deserialize<'de> for Descriptor<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // SAFETY: `read` passes a handle or socket that is open.
        Self::read(deserializer, T::KIND, |number| unsafe { T::duplicate(number) })
    }
}
