//! Why a value could not be encoded or decoded, and where in it.

use std::cell::Cell;
use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};

use serde::de::{self, Expected, Unexpected};

use super::path;
use crate::plugin::boundary::depth::TooDeep;
use crate::plugin::boundary::failure::Failure;

/// It is one pointer wide, so that results stay in registers.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    message: String,
    /// The offset of the innermost value that failed. The path is worked out from this afterwards,
    /// so values that succeed pay nothing for paths.
    offset: Option<usize>,
    cause: Cause,
}

/// The causes that some caller acts on.
#[derive(Debug, PartialEq)]
enum Cause {
    TooDeep,
    DuplicateField,
    Other,
}

impl Error {
    #[cold]
    pub fn new(message: impl Display) -> Self {
        Self::because(Cause::Other, message)
    }

    fn because(cause: Cause, message: impl Display) -> Self {
        Self(Box::new(Details { message: message.to_string(), offset: None, cause }))
    }

    pub fn is_too_deep(&self) -> bool {
        self.0.cause == Cause::TooDeep
    }

    /// The failure of a call or a swap, with `prefix` before the message.
    #[cold]
    pub fn into_failure(self, prefix: &str) -> Failure {
        let message = format_args!("{prefix}{self}");
        if self.is_too_deep() { Failure::too_deep(message) } else { Failure::failed(message) }
    }

    /// Whether a struct had one field twice, perhaps under two of its names.
    pub fn is_duplicate_field(&self) -> bool {
        self.0.cause == Cause::DuplicateField
    }

    /// Records that the value at `offset` failed, unless the offset of one of its parts is already
    /// recorded.
    #[cold]
    pub(super) fn at(mut self, offset: usize) -> Self {
        self.0.offset.get_or_insert(offset);
        self
    }

    /// Adds the path of the failed value to the error's text. `message` may be incomplete, and end
    /// at that value.
    #[cold]
    pub(super) fn locate(mut self, message: &[u8]) -> Self {
        let path = self.0.offset.take().map(|offset| path::to(message, offset));
        if let Some(path) = path.filter(|path| !path.is_empty()) {
            self.0.message = format!("at `{path}`: {}", self.0.message);
        }
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl From<TooDeep> for Error {
    #[cold]
    fn from(limit: TooDeep) -> Self {
        Self::because(Cause::TooDeep, limit)
    }
}

impl From<Error> for String {
    fn from(error: Error) -> Self {
        error.0.message
    }
}

impl std::error::Error for Error {}

impl serde::ser::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }
}

/// Which errors about addresses occurred during a decoding. They are recorded even if serde
/// discards the error, as it does for a flattened `Option`.
#[derive(Clone, Copy)]
pub(super) struct Refusals {
    /// One of std's addresses wanted text, and was given a list or a map.
    pub compact_address: bool,
    /// Some other type was given the text of an address.
    pub address_as_text: bool,
}

const NO_REFUSALS: Refusals = Refusals { compact_address: false, address_as_text: false };

thread_local! {
    static REFUSALS: Cell<Refusals> = const { Cell::new(NO_REFUSALS) };
}

pub(super) fn notice_refusals<R>(decode: impl FnOnce() -> R) -> (R, Refusals) {
    let outer = REFUSALS.replace(NO_REFUSALS);
    (decode(), REFUSALS.replace(outer))
}

/// The `expecting` texts of serde's visitors for std's addresses. These texts are all that an error
/// learns about its visitor. A test fails if serde rewords one.
const EXPECTED_ADDRESSES: [&str; 6] = [
    "IP address",
    "IPv4 address",
    "IPv6 address",
    "socket address",
    "IPv4 socket address",
    "IPv6 socket address",
];

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }

    #[cold]
    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let (expected, mut refusals) = (expected.to_string(), REFUSALS.get());
        match found {
            Unexpected::Seq | Unexpected::Map => {
                refusals.compact_address |= EXPECTED_ADDRESSES.contains(&&*expected);
            }
            Unexpected::Str(text) => {
                refusals.address_as_text |=
                    text.parse::<IpAddr>().is_ok() || text.parse::<SocketAddr>().is_ok();
            }
            _ => {}
        }
        REFUSALS.set(refusals);
        Self::new(format_args!("invalid type: {found}, expected {expected}"))
    }

    #[cold]
    fn duplicate_field(field: &'static str) -> Self {
        Self::because(Cause::DuplicateField, format_args!("duplicate field `{field}`"))
    }
}
