//! Converted, extensible and native types, as C sees them.

#[allow(dead_code, unused_imports, reason = "only its headers are wanted")]
#[path = "../../fixtures/types/src/api/mod.rs"]
mod api;

use std::collections::HashMap;
use std::fs::File;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use api::growth::new::{Mixer, Settings};
use api::{native, objects, standard};
use bytes::Bytes;
use objsys::{Registry, c_header};
use objsys_tests::open;

use crate::support::{self, C, assert_compiles};

#[objsys::interface]
trait Converted {
    fn port(&self, address: SocketAddr) -> u16;
    /// Adds a minute.
    fn later(&self, time: SystemTime) -> SystemTime;
    /// Returns the first entry twice.
    fn repeat(&self, map: HashMap<String, u32>) -> HashMap<String, u32>;
    fn piped(&self, bytes: Bytes) -> File;
    /// Adds 1 to the rate.
    fn tune(&self, settings: &mut Settings);
    fn fresh(&self) -> Settings;
    /// Sets the first sample, and swaps the first two rows.
    fn swap(&self, rows: &mut [&mut [f32]]);
}

#[test]
fn a_c_plugin_uses_them() {
    let plugin = open(support::build::<dyn Converted>("converted"));
    let registry = Registry::new();
    let it = registry.load::<dyn Converted>("it", plugin).unwrap();

    for address in ["127.0.0.1:8080", "[::1]:8080"] {
        assert_eq!(it.port(address.parse().unwrap()), Ok(8080));
    }
    let early = UNIX_EPOCH - Duration::from_millis(1500);
    assert_eq!(it.later(early), Ok(early + Duration::from_secs(60)));
    let error = it.repeat(HashMap::from([("key".into(), 1)])).unwrap_err();
    assert!(error.to_string().contains("two keys that are equal"), "{error}");
    assert_eq!(std::io::read_to_string(it.piped("text".into()).unwrap()).unwrap(), "text");

    let mut settings = it.fresh().unwrap();
    assert_eq!(settings, Settings { rate: 48, gain: 1.0, ..Settings::default() });
    settings.gain = 0.5;
    it.tune(&mut settings).unwrap();
    assert_eq!((settings.rate, settings.gain), (49, 0.5));

    let mut rows = [&mut [1.0, 2.0][..], &mut [3.0]];
    it.swap(&mut rows).unwrap();
    assert_eq!(rows, [&[3.0][..], &[9.0, 2.0]]);
}

#[test]
fn each_has_a_c_type_or_a_reason() {
    let headers = [
        c_header::<dyn standard::Comparable>(),
        c_header::<dyn standard::Others>(),
        c_header::<dyn standard::Uses>(),
        c_header::<dyn Mixer>(),
    ];
    let headers = headers.map(Result::unwrap).concat();
    assert!(!headers.contains("Left out"));
    for printed in ["HashMap<String, HashMap<u8, Vec<f32>>>", "ControlFlow<Tree, u8>", "Arc<[u32]>"]
    {
        assert!(headers.contains(printed), "{printed}");
    }
    assert_compiles(C, &headers);

    let error = c_header::<dyn objects::Library>().unwrap_err().to_string();
    assert!(error.contains("`async fn count() -> usize`") && error.contains("async;"), "{error}");
    let error = c_header::<dyn native::Twins>().unwrap_err().to_string();
    assert!(
        error.contains("`&<native type of 8 bytes") && error.contains("has no C type"),
        "{error}"
    );
}
