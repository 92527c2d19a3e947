//! Recognises std's network addresses in plain MessagePack.
//!
//! Plain MessagePack has addresses in their compact form, as lists of numbers, and serde's buffer
//! cannot read that form. Without this module, an older build with an address under `flatten`,
//! `tag` or `untagged` could never pass its state to a newer one.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};

use super::wire::{Reader, Token};

/// Which values are treated as addresses.
#[derive(Clone, Copy, PartialEq)]
pub enum Addresses {
    /// `IpAddr` and `SocketAddr`, which are written with the name `V4` or `V6`.
    Named,
    /// Also `Ipv4Addr` and the like, which look like any array of bytes.
    All,
}

pub struct Address(IpAddr, Option<u16>);

impl Display for Address {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self(ip, Some(port)) => SocketAddr::new(ip, port).fmt(f),
            Self(ip, None) => ip.fmt(f),
        }
    }
}

/// Reads an address, if the next value has the shape of one.
pub fn read(reader: &mut Reader<'_>, which: Addresses) -> Option<Address> {
    let named = reader.eat(b"\x81\xa2V4") || reader.eat(b"\x81\xa2V6");
    if !named && which == Addresses::Named {
        return None;
    }
    const PAIR: u8 = 0x92;
    let has_port = reader.eat(&[PAIR]);
    let ip = match reader.token().ok()? {
        Token::Array(4) => IpAddr::from(octets::<4>(reader)?),
        Token::Array(16) => IpAddr::from(octets::<16>(reader)?),
        _ => return None,
    };
    let port = if has_port { Some(reader.unsigned()?.try_into().ok()?) } else { None };
    Some(Address(ip, port))
}

fn octets<const N: usize>(reader: &mut Reader<'_>) -> Option<[u8; N]> {
    let mut octets = [0; N];
    for octet in &mut octets {
        *octet = reader.unsigned()?.try_into().ok()?;
    }
    Some(octets)
}
