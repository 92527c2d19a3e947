//! Replies, in version 2 of Redis's protocol.

use std::error::Error;
use std::io::{self, Write};

use crate::{Bytes, Result, WRONG_TYPE};

pub enum Reply {
    Status(&'static str),
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    Nil,
    Array(Vec<Reply>),
}

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn count(count: usize) -> Self {
        Self::Integer(count as i64)
    }

    pub fn array(items: impl Iterator<Item = Result<Self>>) -> Result<Self> {
        items.collect::<Result<_>>().map(Self::Array)
    }

    /// An error is one line, whose first word is its code.
    pub fn error(error: Box<dyn Error>) -> Self {
        let message = error.to_string().replace(['\r', '\n'], " ");
        Self::Error(if message == WRONG_TYPE { message } else { format!("ERR {message}") })
    }

    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(32);
        self.write(&mut out).expect("a `Vec` takes every write");
        out
    }

    fn write(&self, out: &mut Bytes) -> io::Result<()> {
        match self {
            Self::Status(text) => write!(out, "+{text}\r\n"),
            Self::Error(message) => write!(out, "-{message}\r\n"),
            Self::Integer(number) => write!(out, ":{number}\r\n"),
            Self::Bulk(bytes) => {
                write!(out, "${}\r\n", bytes.len())?;
                out.write_all(bytes)?;
                out.write_all(b"\r\n")
            }
            Self::Nil => out.write_all(b"$-1\r\n"),
            Self::Array(items) => {
                write!(out, "*{}\r\n", items.len())?;
                items.iter().try_for_each(|item| item.write(out))
            }
        }
    }
}

impl From<Option<Bytes>> for Reply {
    fn from(bytes: Option<Bytes>) -> Self {
        bytes.map_or(Self::Nil, Self::Bulk)
    }
}
