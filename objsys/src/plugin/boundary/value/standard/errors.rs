//! Errors. Their messages cross as text, so an error outlives the plugin that made it.

use std::error::Error;
use std::fmt::{self, Debug, Display, Formatter};
use std::io::{self, ErrorKind};

use crate::plugin::boundary::value::converted::{converted, lend_temporary};

/// The most causes that are sent. There must be a limit, because a chain of causes can be a cycle.
const MAX_CAUSES: usize = 128;

/// The message of an error, and then those of its causes.
pub fn messages(error: &dyn Error) -> Vec<String> {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.take(MAX_CAUSES).map(ToString::to_string).collect()
}

/// A copy that can cross, of an error that is borrowed or is not `Send + Sync`.
pub fn copy_error(error: &dyn Error) -> Box<dyn Error + Send + Sync> {
    Box::new(Received::new(messages(error)))
}

/// An error that was made from [`messages`].
pub struct Received {
    message: String,
    source: Option<Box<Received>>,
}

impl Received {
    pub fn new(messages: Vec<String>) -> Self {
        let link =
            |source: Option<Self>, message| Some(Self { message, source: source.map(Box::new) });
        let chain = messages.into_iter().take(MAX_CAUSES).rev().fold(None, link);
        chain.unwrap_or(Self { message: String::new(), source: None })
    }
}

impl Display for Received {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(&self.message)
    }
}

/// `unwrap` and a failed `main` print this form, so it includes the causes.
impl Debug for Received {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Debug::fmt(&messages(self).join(": "), f)
    }
}

impl Error for Received {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

#[derive(crate::Value)]
pub struct IoError {
    kind: ErrorKind,
    /// The system's code. It decides the kind and the message.
    code: Option<i32>,
    /// Empty if the error is only a kind or a code.
    messages: Vec<String>,
}

converted! {
    impl[] Box<dyn Error + Send + Sync> as "Box<dyn Error + Send + Sync>" => Vec<String> {
        lend: |error, scope| lend_temporary(messages(&**error), scope),
        lift: |messages| Ok(Box::new(Received::new(messages))),
    }
    impl[] io::Error as "io::Error" => IoError {
        lend: |error, scope| {
            let (kind, code, mut messages) = (error.kind(), error.raw_os_error(), messages(error));
            if code.is_some() || (error.get_ref().is_none() && messages == [kind.to_string()]) {
                messages.clear();
            }
            lend_temporary(IoError { kind, code, messages }, scope)
        },
        lift: |IoError { kind, code, messages }| Ok(match code {
            Some(code) => Self::from_raw_os_error(code),
            None if messages.is_empty() => kind.into(),
            None => Self::new(kind, Received::new(messages)),
        }),
    }
    // A kind is sent by its name, because two builds of `std` may number the kinds differently.
    impl[] ErrorKind as "io::ErrorKind" => String {
        lend: |kind, scope| lend_temporary(format!("{kind:?}"), scope),
        lift: |name| Ok(kind_named(&name)),
    }
    impl[] fmt::Error as "fmt::Error" => () {
        lend: |_, scope| ().__lend(scope),
        lift: |()| Ok(Self),
    }
}

fn kind_named(name: &str) -> ErrorKind {
    macro_rules! kinds {
        ($($kind:ident)*) => {
            match name {
                $(stringify!($kind) => return ErrorKind::$kind,)*
                _ => {}
            }
        };
    }
    kinds! {
        AddrInUse AddrNotAvailable AlreadyExists ArgumentListTooLong BrokenPipe ConnectionAborted
        ConnectionRefused ConnectionReset CrossesDevices Deadlock DirectoryNotEmpty
        ExecutableFileBusy FileTooLarge HostUnreachable Interrupted InvalidData InvalidFilename
        InvalidInput IsADirectory NetworkDown NetworkUnreachable NotADirectory NotConnected NotFound
        NotSeekable Other OutOfMemory PermissionDenied QuotaExceeded ReadOnlyFilesystem ResourceBusy
        StaleNetworkFileHandle StorageFull TimedOut TooManyLinks UnexpectedEof Unsupported WouldBlock
        WriteZero
    }
    // Some kinds are unstable, and can be made only from a system's error code. 1921 is Windows's
    // equivalent of `ELOOP`.
    let mut kinds = (0..256).chain([1921]).map(|code| io::Error::from_raw_os_error(code).kind());
    kinds.find(|kind| format!("{kind:?}") == name).unwrap_or(ErrorKind::Other)
}
