//! No value overflows the stack, in a debug build on a thread with Rust's default of 2 MiB.

use fastrand::Rng;

use super::api::sizes::*;
use super::{assert_fails, property};
use crate::support::finish;

fn bytes<const N: usize>(seed: u8) -> Box<[u8; N]> {
    let mut bytes = vec![seed; N];
    (bytes[0], bytes[N - 1]) = (1, 2);
    bytes.try_into().unwrap()
}

fn frames(rng: &mut Rng) -> Vec<Frame> {
    let (name, tail) = (rng.u64(..).to_string(), (rng.u8(..), [rng.u16(..); 4096]));
    vec![Frame { name, pixels: [rng.u8(..); LARGE], tail }]
}

#[test]
fn arrays_larger_than_the_stack_come_back() {
    property::<dyn Sizes>(2, |it, rng| {
        let seed = rng.u8(..);
        assert!(it.boxed(bytes(seed)).unwrap() == bytes(seed));
        assert!(finish(it.later(bytes(seed))).unwrap() == bytes(seed));

        let album = || Album { cover: bytes(seed), pages: vec![bytes(3), bytes(4)] };
        assert!(it.album(album()).unwrap() == album());

        let flat = bytes::<{ 2 * HUGE }>(seed);
        let listed = it.listed(flat.as_chunks().0.to_vec()).unwrap();
        assert!(listed.as_flattened() == &flat[..]);

        let words: Vec<_> = (0..100_000).map(|n| n.to_string()).collect();
        let boxed = words.clone().into_boxed_slice().try_into().unwrap();
        assert!(it.strings(boxed).unwrap()[..] == words);
    });
}

#[test]
fn large_structs_come_back() {
    property::<dyn Sizes>(2, |it, rng| {
        let (sent, mut other) = (frames(&mut rng.clone()), frames(&mut Rng::with_seed(99)));
        assert!(it.frames(frames(rng)).unwrap() == sent);
        it.overwrite(&sent[0], &mut other[0]).unwrap();
        assert!(other[0].name == sent[0].name && other[0].pixels == sent[0].pixels);
    });
}

#[test]
fn a_large_enum_comes_back() {
    let makers: [fn() -> Box<Packet>; 3] = [
        || Box::new(Packet::Empty),
        || Box::new(Packet::Text("text".into())),
        || Box::new(Packet::Full([7; LARGE])),
    ];
    property::<dyn Sizes>(2, |it, _| {
        makers.iter().for_each(|make| assert!(it.packet(make()).unwrap() == make()));
    });
}

#[test]
fn a_deep_value_is_carried_or_refused_at_the_limit() {
    property::<dyn Sizes>(2, |it, _| {
        assert_eq!(it.count(&List::new(600)), Ok(600));
        assert_eq!(it.make(600).unwrap().count(), 600);
        for len in [4097, 100_000] {
            assert_fails(it.count(&List::new(len)), "the limit is 4096 levels");
            let mut list = List::new(3);
            assert_fails(it.grow(&mut list, len), "too deep");
            assert_eq!(list.count(), 3);
        }
    });
}

#[test]
fn a_result_that_is_too_deep_is_refused_and_leaked() {
    // With one seed, a leak is allowed.
    property::<dyn Sizes>(1, |it, _| {
        assert_fails(it.make(4097), "the limit is 4096 levels");
        assert_fails(it.make(100_000), "The value is leaked");
    });
}

#[test]
fn large_nodes_meet_the_limit_on_the_stack_first() {
    #[inline(never)]
    fn wrap(rest: Vec<Heavy>) -> Vec<Heavy> {
        vec![Heavy(Some(Link::Next(rest)))]
    }
    let heavy = |levels| (0..levels).fold(Vec::new(), |rest, _| wrap(rest));
    property::<dyn Sizes>(2, |it, _| {
        assert_eq!(it.weigh(&heavy(2)[0]), Ok(()));
        assert_fails(it.weigh(&heavy(400)[0]), "768 KiB of stack");
    });
}
