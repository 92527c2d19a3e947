//! The one self-describing format, for states, configurations and `Serde` values.

mod lossless;

use serde::Serialize;
use serde::de::DeserializeOwned;

const NIL: &[u8] = &[0xc0];
const EMPTY_MAP: &[u8] = &[0x80];

/// MessagePack, with fields by name so that a struct can gain some.
pub fn encode(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, String> {
    lossless::check(value)
        .and_then(|()| rmp_serde::to_vec_named(value))
        .map_err(|error| error.to_string())
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes).map_err(|error| error.to_string())
}

/// Encodes a configuration. `()` and `None` are no configuration at all.
#[allow(dead_code, reason = "only a host gives a configuration")]
pub fn encode_config(config: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, String> {
    encode(config).map(|bytes| if bytes == NIL { Vec::new() } else { bytes })
}

/// Decodes a configuration. A missing one reads as `()`, `None`, or a struct of defaults.
pub fn decode_config<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    if !bytes.is_empty() {
        return decode(bytes).map_err(|cause| format!("bad configuration: {cause}"));
    }
    decode(NIL)
        .or_else(|_| decode(EMPTY_MAP))
        .map_err(|_| "the class needs a configuration, and none was given".to_owned())
}
