//! Tests of what the public API cannot reach. `tests/tests/state` has the rest.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;

use super::*;

type Tree = BTreeMap<String, BTreeMap<String, u32>>;

fn exact(value: &impl Serialize) -> Vec<u8> {
    encode_exact(value).unwrap()
}

#[test]
fn damaged_data_is_an_error_and_never_a_panic() {
    type Sample = (Vec<u8>, Option<Option<i128>>, Tree, Vec<Result<char, f64>>, std::net::IpAddr);
    let tree = Tree::from([("a".into(), [("b".into(), 70_000)].into())]);
    let sample: Sample = (vec![1, 200], Some(None), tree, vec![Ok('é'), Err(0.5)], [9; 4].into());
    let whole = exact(&sample);
    assert_eq!(decode::<Sample>(&whole).unwrap(), sample);
    for len in 0..whole.len() {
        assert!(decode::<Sample>(&whole[..len]).is_err(), "{len}");
        assert!(decode::<IgnoredAny>(&whole[..len]).is_err(), "{len}");
    }
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..5000 {
        let mut damaged = whole.clone();
        (0..3).for_each(|_| damaged[rng.usize(..whole.len())] = rng.u8(..));
        refused += usize::from(decode::<Sample>(&damaged).is_err());
        Unread::between(&damaged, &whole).paths(&damaged);
    }
    assert!(refused > 2500, "{refused}");
}

#[test]
fn a_length_of_4_gib_is_refused() {
    let mut out = Vec::new();
    wire::STR.write(&mut out, u32::MAX as usize).unwrap();
    assert_eq!(out, [0xdb, 255, 255, 255, 255]);
    for family in [wire::STR, wire::BYTES, wire::ARRAY, wire::MAP] {
        let error = family.write(&mut out, (1 << 32) + 5).unwrap_err();
        assert_eq!(error.to_string(), "a length of 4294967301 is over the limit of 4294967295");
    }
}

#[test]
fn a_failed_encoding_leaves_the_buffer_as_it_was() {
    let mut out = vec![7];
    let error = encode::write(&(1, [None, Some(())]), Format::Plain, &mut out).unwrap_err();
    assert!(error.to_string().starts_with("at `[1][1]`: `Some(None)`"), "{error}");
    assert_eq!(out, [7]);
}

#[test]
fn unread_fields_are_put_back_unless_they_are_in_a_list() {
    // A range is a struct with the fields `start` and `end`.
    type Known = BTreeMap<String, std::ops::Range<u32>>;
    let fields = |end, more: &[(&str, u32)]| -> BTreeMap<String, u32> {
        [("start", 0), ("end", end)].iter().chain(more).map(|&(k, v)| (k.into(), v)).collect()
    };
    let known = Known::from([("a".into(), 0..1), ("gone".into(), 0..1)]);
    let old = exact(&Tree::from(["a", "gone"].map(|key| (key.into(), fields(1, &[("step", 5)])))));
    let unread = Unread::between(&old, &exact(&known));
    assert_eq!(unread.paths(&old), ["a.step", "gone.step"]);

    let new = exact(&Known::from([("a".into(), 0..2), ("b".into(), 0..3)]));
    let kept: Tree = decode(&unread.keep(&old, &new).unwrap()).unwrap();
    let expected = [("a".into(), fields(2, &[("step", 5)])), ("b".into(), fields(3, &[]))];
    assert_eq!(kept, expected.into());

    let (old, new) = (exact(&[fields(1, &[("step", 5)])]), exact(&[fields(1, &[])]));
    let error = Unread::between(&old, &new).keep(&old, &new).unwrap_err();
    assert!(error.to_string().starts_with("at `[0].step`: "), "{error}");
}

#[test]
fn a_byte_is_not_read_as_an_endless_chain() {
    #[derive(Debug, serde::Deserialize)]
    struct Chain(#[allow(dead_code)] Option<Box<Chain>>);
    for message in [&[0xc4, 1, 0][..], &exact(&vec![0_u8])] {
        let error = decode::<Vec<Chain>>(message).unwrap_err().to_string();
        assert_eq!(error, "invalid type: integer `0`, expected a nested value");
    }
}

#[test]
fn each_of_stds_addresses_is_noticed_when_it_refuses_a_list() {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
    fn is_noticed<T: DeserializeOwned>() -> bool {
        error::notice_refusals(|| decode::<T>(&exact(&[1, 2, 3, 4]))).1.compact_address
    }
    assert!(is_noticed::<IpAddr>() && is_noticed::<Ipv4Addr>() && is_noticed::<Ipv6Addr>());
    assert!(is_noticed::<SocketAddr>() && is_noticed::<SocketAddrV4>());
    assert!(is_noticed::<SocketAddrV6>() && !is_noticed::<String>());
}

#[test]
fn the_elements_of_a_list_are_paired_rightly_whatever_the_order_of_their_fields() {
    let list = |elements: [&str; 3]| {
        let mut message = vec![0x93];
        for names in elements {
            message.push(0x80 | names.len() as u8);
            message.extend(names.bytes().flat_map(|name| [0xa1, name, name]));
        }
        message
    };
    let unread = |sent, echo| Unread::between(&list(sent), &list(echo)).paths(&list(sent));
    assert_eq!(unread(["xy", "pq", "yx"], ["yx", "qp", "yx"]), [""; 0]);
    assert_eq!(unread(["xy", "pq", "ab"], ["ba", "yx", "qp"]), [""; 0]);
    assert_eq!(unread(["xyz", "pqz", "xy"], ["xy", "pq", "xy"]), ["[*].z"]);
}
