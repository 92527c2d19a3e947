//! The errors of parsing and converting, which an error enum often has in its variants.
//!
//! `std` has no constructors for them, so the receiver makes each one by a conversion that fails.

use std::net::{
    AddrParseError, IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6,
};
use std::num::{NonZero, ParseFloatError, ParseIntError, TryFromIntError};
use std::str::{FromStr, ParseBoolError};
use std::string::FromUtf8Error;

use crate::plugin::boundary::value::converted::{converted, invalid};

fn error_of<T: FromStr>(text: &str) -> T::Err {
    text.parse::<T>().err().expect("the text is not valid")
}

/// Each type crosses as its position in a list of all its values. A value that a later `std` adds
/// arrives as the first.
macro_rules! listed {
    ($($ty:ident = $values:expr;)*) => {converted! {$(
        impl[] $ty as stringify!($ty) => u8 {
            lend: |error, _| Ok($values.iter().position(|it| it == error).unwrap_or(0) as u8),
            lift: |position| {
                let found = $values.into_iter().nth(position.into());
                found.ok_or(position).map_err(invalid(stringify!($ty)))
            },
        }
    )*}};
}

listed! {
    ParseIntError = ["x", "", "128", "-129", "0"].map(error_of::<NonZero<i8>>);
    ParseFloatError = ["x", ""].map(error_of::<f32>);
    ParseBoolError = [error_of::<bool>("")];
    TryFromIntError = [u8::try_from(256i32).unwrap_err(), u8::try_from(-1i32).unwrap_err()];
    AddrParseError = [
        error_of::<IpAddr>(""), error_of::<Ipv4Addr>(""), error_of::<Ipv6Addr>(""),
        error_of::<SocketAddr>(""), error_of::<SocketAddrV4>(""), error_of::<SocketAddrV6>(""),
    ];
}

converted! {
    impl[] FromUtf8Error as "FromUtf8Error" => Vec<u8> {
        lend: |error, scope| error.as_bytes().__lend(scope),
        lift: |bytes| {
            let error = String::from_utf8(bytes).err();
            error.ok_or("its bytes are UTF-8").map_err(invalid("FromUtf8Error"))
        },
    }
}
