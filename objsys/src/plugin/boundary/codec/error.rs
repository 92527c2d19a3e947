//! Why a value could not be encoded or decoded, and where in it.

use std::cell::Cell;
use std::fmt::{self, Display, Formatter};

use serde::de::{self, Expected, Unexpected};

use super::path;

/// One pointer wide, to keep results in registers.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    message: String,
    /// Where the innermost value that failed begins. The path is worked out from this afterwards,
    /// so values that succeed pay nothing for it.
    offset: Option<usize>,
    too_deep: bool,
}

impl Error {
    #[cold]
    pub fn new(message: impl Display) -> Self {
        Self(Box::new(Details { message: message.to_string(), offset: None, too_deep: false }))
    }

    #[cold]
    pub(super) fn too_deep(message: impl Display) -> Self {
        let mut error = Self::new(message);
        error.0.too_deep = true;
        error
    }

    pub fn is_too_deep(&self) -> bool {
        self.0.too_deep
    }

    /// Blames the value at `offset`, unless a part of that value has been blamed already.
    #[cold]
    pub(super) fn at(mut self, offset: usize) -> Self {
        self.0.offset.get_or_insert(offset);
        self
    }

    /// Puts the path to the blamed value into the text. `message` may end at that value.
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

thread_local! {
    static ADDRESS_REFUSED: Cell<bool> = const { Cell::new(false) };
}

/// Also returns whether one of std's addresses was given its compact form where it wanted text.
/// That is seen even if serde discards the error, as it does for a flattened `Option`.
pub(super) fn notice_refused_address<R>(decode: impl FnOnce() -> R) -> (R, bool) {
    let outer = ADDRESS_REFUSED.replace(false);
    (decode(), ADDRESS_REFUSED.replace(outer))
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }

    #[cold]
    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = expected.to_string();
        if matches!(found, Unexpected::Seq | Unexpected::Map) && expected.ends_with(" address") {
            ADDRESS_REFUSED.set(true);
        }
        Self::new(format_args!("invalid type: {found}, expected {expected}"))
    }
}
