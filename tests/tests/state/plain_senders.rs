//! Addresses that serde buffers, from a sender of plain MessagePack such as objsys 0.1.0.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use objsys::{HostClass, Registry, SavedState, Serde, Source, Transfer, TransferError};
use serde::{Deserialize, Serialize};

use crate::foreign::{Mirror, in_c, saver};
use crate::model::{self, Any};
use crate::support::*;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Session<T> {
    #[serde(flatten)]
    peer: Option<T>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Peer<A> {
    ip: A,
    weights: Vec<u32>,
}

fn session<A>(ip: A, weights: &[u32]) -> Session<Peer<A>> {
    Session { peer: Some(Peer { ip, weights: weights.into() }) }
}

const IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

/// Version 2 of a state, which shows what `upgrade` read from version 1.
struct Upgraded<T>(Option<T>);

impl<T: Data> Mirror for Upgraded<T> {
    fn put(&self, _: Serde<Any>) {}

    fn get(&self) -> Serde<Any> {
        Serde(Any::UnitVariant)
    }

    fn bytes(&self) -> Vec<u8> {
        format!("{:?}", self.0.as_ref().unwrap()).into()
    }
}

impl<T: Data> Transfer for Upgraded<T> {
    type State = Option<T>;
    const STATE_VERSION: u32 = 2;
    const ACCEPTED_VERSIONS: &'static [u32] = &[1];

    fn save(&self) -> Option<T> {
        self.0.clone()
    }

    fn restore(&mut self, state: Option<T>) -> Result<(), TransferError> {
        self.0 = state;
        Ok(())
    }

    fn upgrade(saved: SavedState<'_>) -> Result<Option<T>, TransferError> {
        saved.decode().map(Some)
    }
}

fn upgraded<T: Data>() -> Source {
    HostClass::new::<dyn Mirror>(|| Upgraded::<T>(None)).with_transfer().into()
}

/// Has C save `state` as plain MessagePack, and shows what `new` restored.
fn from_c(state: &impl Serialize, new: Source) -> Result<String, objsys::Error> {
    let registry = Registry::new();
    let mirror = registry.load_with::<dyn Mirror>("it", in_c("-DWHOLE"), state).unwrap();
    let report = registry.swap_with("it", new, &patient())?;
    assert_eq!(report.unread_fields, [""; 0]);
    Ok(String::from_utf8(mirror.bytes().unwrap()).unwrap())
}

#[test]
fn an_upgrade_reads_an_address_under_flatten_or_a_tag() {
    fn check<T: Data>(state: T) {
        assert_eq!(from_c(&state, upgraded::<T>()).unwrap(), format!("{state:?}"));
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Link {
        Up { to: SocketAddr },
    }
    check(session(IpAddr::from(IP), &[1, 2, 3, 4]));
    check(Link::Up { to: (IP, 80).into() });
}

#[test]
fn an_upgrade_that_cannot_read_an_address_fails_and_the_cure_works() {
    let state = session(IP, &[]);
    let failed = from_c(&state, upgraded::<Session<Peer<Ipv4Addr>>>());
    assert_fails(failed, "at `ip`: this or a nearby value is an address");
    let cured = from_c(&state, upgraded::<Session<Peer<[u8; 4]>>>());
    assert_eq!(cured.unwrap(), format!("{:?}", session(IP.octets(), &[])));
}

#[test]
fn an_address_that_cannot_be_told_from_a_list_is_an_error_and_never_none() {
    fn restored<T: Data>(state: Session<T>) -> Result<String, objsys::Error> {
        from_c(&state, saver(Session::<T> { peer: None }))
    }
    let three = session(IP, &[1, 2, 3]);
    assert_eq!(restored(three.clone()).unwrap(), format!("{three:?}"));
    assert_fails(restored(session(IP, &[1, 2, 3, 4])), "at `ip`: this or a nearby value");
    assert_fails(restored(session((IP, 80_u16), &[])), "at `ip`: this or a nearby value");
}

#[test]
fn a_result_with_such_an_address_is_an_error_too() {
    #[derive(Serialize)]
    struct Fields {
        port: u16,
        value: Any,
    }
    let result = |peer: Any| {
        let value = BTreeMap::from([(
            "FlattenedOption",
            Session { peer: Some(Fields { port: 1, value: peer }) },
        )]);
        let registry = Registry::new();
        let mirror = registry.load_with::<dyn Mirror>("it", in_c("-DWHOLE"), &value).unwrap();
        mirror.get().map(|it| format!("{:?}", it.0))
    };
    let address = model::named("address");
    assert!(result(address.clone()).unwrap().contains("10.0.0.200:80"));
    let beside_a_list = Any::List(vec![address, Any::ByteList(vec![1, 2, 3, 4])]);
    assert_fails(result(beside_a_list), "at `FlattenedOption.value.List[0].Addresses[0]`: this");
}
