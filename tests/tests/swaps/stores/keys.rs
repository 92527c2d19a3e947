//! Equal keys find the same entry, and unequal ones do not.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ffi::CString;
use std::fmt::Debug;
use std::net::SocketAddr;

use objsys::store::ErrorKind;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Rig, assert_fails};

/// Writes under one key, and finds the entry under the other.
#[track_caller]
fn assert_same<A, B>(written: A, read: B)
where
    A: Serialize + DeserializeOwned + PartialEq + Debug,
    B: Serialize + DeserializeOwned + Debug,
{
    let rig = Rig::new();
    rig.store::<A, u8>().insert(&written, &1).unwrap();
    assert_eq!(rig.store::<B, u8>().get(&read), Ok(Some(1)), "{written:?} as {read:?}");
    assert_eq!(Vec::from_iter(rig.store::<A, u8>().keys()), [Ok(written)]);
}

#[test]
fn the_order_in_a_map_or_a_set_does_not_count() {
    let map = || HashMap::<_, _>::from_iter((0..300_u32).map(|n| (n.to_string(), n)));
    let set = || HashSet::<_>::from_iter(0..=255_u8);
    assert_same(map(), map());
    assert_same(map(), BTreeMap::from_iter(map()));
    assert_same(set(), set());
    assert_same(set(), BTreeSet::from_iter(set()));
    assert_same((1, Some(vec![(set(), map())])), (1, Some(vec![(set(), map())])));
    let signed = || HashSet::<_>::from_iter(-200..200_i32);
    assert_same(signed(), signed());
}

#[test]
fn neither_does_the_width_of_a_number_or_the_sign_of_zero() {
    for n in (0..64).flat_map(|bits| [(1_u64 << bits) - 1, 1 << bits]) {
        assert_same(n, u128::from(n));
        assert_same(n, i128::from(n));
        assert_same([-i128::from(n)], [0_i64.strict_sub_unsigned(n)]);
    }
    assert_same(200_u8, 200_i32);
    assert_same((200_u8,), (200_i32,));
    assert_same(u128::MAX, u128::MAX);
    assert_same(i128::MIN, i128::MIN);
    assert_same(0.0_f32, -0.0_f64);
    assert_same(1.5_f32, 1.5_f64);
}

#[test]
fn a_borrowed_form_finds_what_the_owned_form_wrote() {
    for len in [0, 31, 32, 62, 63, 64, 255, 256, 300] {
        // A newtype takes the short way to its bytes, and a `Some` the long way.
        assert_same("k".repeat(len), Some("k".repeat(len)));
    }
    assert_same([1_u8, 200, 3], vec![1_u8, 200, 3]);
    assert_same(CString::new([1, 200, 3]).unwrap(), vec![1_u8, 200, 3]);
    assert_same('é', "é".to_owned());

    let rig = Rig::new();
    let store = rig.store::<[u8; 2], u8>();
    store.insert(&[1, 200], &1).unwrap();
    assert_eq!(store.get(&[1_u8, 200][..]), Ok(Some(1)));
}

#[test]
fn a_later_version_may_reorder_the_fields_of_a_key() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Before {
        peer: SocketAddr,
        id: u16,
    }
    #[derive(Debug, Serialize, Deserialize)]
    struct After {
        id: u64,
        peer: SocketAddr,
    }
    let peer = ([127, 0, 0, 1], 80).into();
    assert_same(Before { peer, id: 300 }, After { id: 300, peer });
}

#[test]
fn unequal_keys_stay_apart() {
    let rig = Rig::new();
    let store = rig.store::<(Option<Option<()>>, Vec<String>), usize>();
    let lists = [vec![], vec![""], vec!["a", "b"], vec!["b", "a"], vec!["ab"]];
    let lists = lists.map(|list| Vec::from_iter(list.into_iter().map(String::from)));
    let keys = [None, Some(None), Some(Some(()))].map(|it| lists.clone().map(|list| (it, list)));
    let expected = BTreeMap::from_iter(keys.into_iter().flatten().zip(0..));
    expected.iter().for_each(|(key, value)| store.insert(key, value).unwrap());
    assert_eq!(store.iter().collect::<Result<_, _>>(), Ok(expected));
}

#[test]
fn a_key_that_is_too_deep_or_of_another_type_is_an_error() {
    let rig = Rig::new();
    let deep = (0..100).fold(serde_json::json!(0), |inner, _| serde_json::json!([inner]));
    let store = rig.store::<serde_json::Value, u8>();
    assert_fails(store.insert(&deep, &1), ErrorKind::Encode, "limit of 64 levels");

    rig.store::<String, u8>().insert("text", &1).unwrap();
    assert_fails(rig.store::<u8, u8>().keys().next().unwrap(), ErrorKind::Decode, "a key");
}
