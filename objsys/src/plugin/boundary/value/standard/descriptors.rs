//! Files, sockets and pipes. Like any value they are lent, so the receiver makes its own duplicate.

use std::fs::File;
use std::io::{PipeReader, PipeWriter};
use std::net::{TcpListener, TcpStream, UdpSocket};

use crate::plugin::boundary::value::converted::converted;
use crate::plugin::boundary::value::{Failure, Lift, Scope, Type, Value, forms};

/// One kind of descriptor: its borrowed type, its owned type, and the types that wrap one.
macro_rules! descriptors {
    (
        $borrowed:ident: $borrowed_form:ident, $owned:ident: $owned_form:ident;
        $as_raw:ident -> $raw:ty, is_valid: $is_valid:expr;
        $($wrapper:ident)*
    ) => {
        // SAFETY: the view is the descriptor's number.
        unsafe impl Value for $borrowed<'_> {
            type Raw = $raw;
            const TYPE: &'static Type = &Type::Of(&forms::$borrowed_form, &[]);

            fn __lend(&self, _: &Scope) -> Result<$raw, Failure> {
                Ok(self.$as_raw())
            }

            unsafe fn __lift(&raw: &$raw, _: &Scope) -> Result<Self, Failure> {
                if !$is_valid(raw) {
                    return Err(Failure::failed(format!("{raw:?} is not a descriptor")));
                }
                // SAFETY: the caller's promise, by which the descriptor is open while it is borrowed.
                Ok(unsafe { Self::borrow_raw(raw) })
            }
        }

        // SAFETY: the borrow ends with the call.
        unsafe impl<'a, 'call: 'a> Lift<'call> for $borrowed<'a> {}

        // SAFETY: the view is the descriptor's number. It is not `IN_WORD`, since the sender closes
        // the descriptor before it returns.
        unsafe impl Value for $owned {
            type Raw = $raw;
            const TYPE: &'static Type = &Type::Of(&forms::$owned_form, &[]);

            fn __lend(&self, _: &Scope) -> Result<$raw, Failure> {
                Ok(self.$as_raw())
            }

            unsafe fn __lift(raw: &$raw, scope: &Scope) -> Result<Self, Failure> {
                // SAFETY: the caller's promise, and the borrow ends here.
                let duplicate = unsafe { $borrowed::__lift(raw, scope)? }.try_clone_to_owned();
                duplicate.map_err(cannot_duplicate)
            }
        }

        // SAFETY: the result is a duplicate.
        unsafe impl Lift<'_> for $owned {}

        converted! {$(
            impl[] $wrapper as stringify!($wrapper) => $owned {
                lend: |wrapper, _| Ok(wrapper.$as_raw()),
                lift: |descriptor| Ok(descriptor.into()),
            }
        )*}
    };
}

fn cannot_duplicate(cause: std::io::Error) -> Failure {
    Failure::failed(format!("cannot duplicate a descriptor: {cause}"))
}

#[cfg(unix)]
const _: () = {
    use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
    use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

    descriptors! {
        BorrowedFd: BORROWED_FD, OwnedFd: FD;
        as_raw_fd -> RawFd, is_valid: |raw| raw >= 0;
        File PipeReader PipeWriter TcpListener TcpStream UdpSocket
        UnixDatagram UnixListener UnixStream
    }
};

#[cfg(windows)]
const _: () = {
    use std::os::windows::io::{AsRawHandle, BorrowedHandle, OwnedHandle, RawHandle};
    use std::os::windows::io::{AsRawSocket, BorrowedSocket, OwnedSocket, RawSocket};

    // `std` allows any handle: null is an absent console, and -1 is this process.
    descriptors! {
        BorrowedHandle: BORROWED_WIN_HANDLE, OwnedHandle: WIN_HANDLE;
        as_raw_handle -> RawHandle, is_valid: |_| true;
        File PipeReader PipeWriter
    }
    descriptors! {
        BorrowedSocket: BORROWED_SOCKET, OwnedSocket: SOCKET;
        as_raw_socket -> RawSocket, is_valid: |raw| raw != RawSocket::MAX;
        TcpListener TcpStream UdpSocket
    }
};
