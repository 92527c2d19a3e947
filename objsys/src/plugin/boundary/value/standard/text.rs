//! Paths, OS strings and C strings, and the boxed and counted forms of these and of `str`.

use std::borrow::Cow;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::value::converted::{converted, invalid};

/// On Unix, an OS string is any bytes.
#[cfg(unix)]
fn os_str(bytes: &[u8]) -> Result<&OsStr, Failure> {
    Ok(std::os::unix::ffi::OsStrExt::from_bytes(bytes))
}

/// On Windows, an OS string may have unpaired surrogates, and `std` keeps it as WTF-8.
///
/// `std` does not promise that encoding. So bytes that are not UTF-8 are accepted only if this
/// build of `std` produces exactly the same bytes from their UTF-16 form.
#[cfg(windows)]
fn os_str(bytes: &[u8]) -> Result<&OsStr, Failure> {
    use std::os::windows::ffi::OsStringExt;

    if let Ok(text) = str::from_utf8(bytes) {
        return Ok(text.as_ref());
    }
    match utf16_of_wtf8(bytes) {
        Some(wide) if OsString::from_wide(&wide).as_encoded_bytes() == bytes => {
            // SAFETY: `as_encoded_bytes` has just given these bytes.
            Ok(unsafe { OsStr::from_encoded_bytes_unchecked(bytes) })
        }
        _ => Err(invalid("OsStr")("it is not WTF-8")),
    }
}

/// WTF-8 is UTF-8 that may also have surrogates, as three bytes each.
#[cfg(any(windows, test))]
fn utf16_of_wtf8(mut bytes: &[u8]) -> Option<Vec<u16>> {
    let mut wide = Vec::new();
    while let Some(chunk) = bytes.utf8_chunks().next() {
        wide.extend(chunk.valid().encode_utf16());
        bytes = match bytes[chunk.valid().len()..] {
            [] => break,
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, ref rest @ ..] => {
                wide.push(0xd000 | u16::from(high & 0x3f) << 6 | u16::from(low & 0x3f));
                rest
            }
            _ => return None,
        };
    }
    Some(wide)
}

converted! {
    impl['a] &'a OsStr as "&OsStr" => &'a [u8] {
        lend: |text, scope| text.as_encoded_bytes().__lend(scope),
        lift: |bytes| os_str(bytes),
    }
    impl['a] &'a Path as "&Path" => &'a [u8] {
        lend: |path, scope| path.as_os_str().__lend(scope),
        lift: |bytes| os_str(bytes).map(Path::new),
    }
    impl['a] &'a CStr as "&CStr" => &'a [u8] {
        lend: |text, scope| text.to_bytes_with_nul().__lend(scope),
        lift: |bytes| CStr::from_bytes_with_nul(bytes).map_err(invalid("CStr")),
    }
}

/// Implements `Value` for the types that own a `$text`. Each crosses as `$other`, and `$read`
/// converts that to the owned form of `$text`.
macro_rules! owners {
    ($text:ident $(, $owned:ident)? => $other:ty, $read:expr) => {
        $(owners!(@one [] $owned, stringify!($owned), $text, $other, $read);)?
        owners!(@one [] Box<$text>, concat!("Box<", stringify!($text), ">"), $text, $other, $read);
        owners!(@one [] Arc<$text>, concat!("Arc<", stringify!($text), ">"), $text, $other, $read);
        owners!(@one ['a] Cow<'a, $text>, concat!("Cow<", stringify!($text), ">"), $text, $other, $read);
    };
    (@one [$($lifetime:lifetime)?] $ty:ty, $name:expr, $text:ty, $other:ty, $read:expr) => {
        converted! {
            impl[$($lifetime)?] $ty as $name => $other {
                lend: |text, scope| <&$text>::__lend(&&**text, scope),
                lift: |other| $read(other).map(Self::from),
            }
        }
    };
}

fn os_string(bytes: Vec<u8>) -> Result<OsString, Failure> {
    os_str(&bytes)?;
    // SAFETY: they were just read as an OS string, with no change.
    Ok(unsafe { OsString::from_encoded_bytes_unchecked(bytes) })
}

owners!(str => String, Ok::<String, Failure>);
owners!(OsStr, OsString => Vec<u8>, os_string);
owners!(Path, PathBuf => Vec<u8>, |bytes| os_string(bytes).map(PathBuf::from));
owners!(CStr, CString => Vec<u8>, |bytes| CString::from_vec_with_nul(bytes).map_err(invalid("CString")));

#[test]
fn wtf8_is_read_with_its_surrogates_and_nothing_else() {
    let wide = utf16_of_wtf8(b"\xed\xbf\xbfa\xf0\x9f\xa6\x80\xed\xa0\x80");
    assert_eq!(wide, Some(vec![0xdfff, 0x61, 0xd83e, 0xdd80, 0xd800]));
    for bad in [&b"\xff"[..], b"a\xed\xa0", b"\xed\xa0a", b"\xc0\x80"] {
        assert_eq!(utf16_of_wtf8(bad), None);
    }
}
