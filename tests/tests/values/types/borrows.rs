//! `&mut T`, and `&mut [&mut [T]]`.

use std::ptr;

use values_api::types::{Everything, Point};

use super::api::borrows::{Borrows, Edit};
use super::{assert_fails, property};
use crate::random::any;
use crate::support::finish;

#[test]
fn any_value_is_written_back_unless_the_call_fails() {
    property::<dyn Borrows>(100, |it, rng| {
        let (mut a, mut b): (Everything, Everything) = any(rng);
        let before = (a.clone(), b.clone());
        assert!(it.swap(&mut a, Some(&mut b), true).is_err());
        assert_eq!((&a, &b), (&before.0, &before.1));
        it.swap(&mut a, Some(&mut b), false).unwrap();
        assert_eq!((b, a), before);

        let (mut text, more): (String, String) = any(rng);
        let expected = format!("{text}{text}{more}");
        it.append(&mut text, &mut |words| words.push(more.clone())).unwrap();
        assert_eq!(text, expected);

        let (mut total, mut log) = (4, vec![1]);
        finish(it.count(&mut total, &mut log)).unwrap();
        assert_eq!((total, log), (5, vec![1, 5]));
    });
}

#[test]
fn plain_data_is_lent_in_place() {
    property::<dyn Borrows>(2, |it, _| {
        let mut point = Point { x: 1.0, y: 2.0, visible: true };
        assert_eq!(it.hide(&mut point), Ok(ptr::from_ref(&point).addr()));
        assert!(!point.visible);
    });
}

#[test]
fn samples_are_not_copied_and_rows_can_be_rearranged() {
    let cases: [(Edit, [&[f32]; 3]); 3] = [
        (Edit::Nothing, [&[2.0, 4.0, 6.0], &[], &[8.0]]),
        (Edit::Reverse, [&[8.0], &[], &[2.0, 4.0, 6.0]]),
        (Edit::Split, [&[2.0], &[], &[4.0, 6.0]]),
    ];
    property::<dyn Borrows>(2, |it, _| {
        for (edit, expected) in cases {
            let mut samples = [1.0, 2.0, 3.0, 4.0];
            let (left, right) = samples.split_at_mut(3);
            let addresses = [left.as_ptr().addr(), right.as_ptr().addr()];
            let mut channels = [left, &mut [], right];
            let seen = it.amplify(&mut channels, edit).unwrap();
            assert_eq!([seen[0], seen[2]], addresses);
            assert_eq!(channels, expected);
            assert_eq!(samples, [2.0, 4.0, 6.0, 8.0]);
        }
        assert_eq!(it.amplify(&mut [], Edit::Reverse), Ok(Vec::new()));
    });
}

#[test]
fn rows_that_are_copied_can_be_rearranged_too() {
    property::<dyn Borrows>(2, |it, _| {
        let mut words = ["a", "b", "c"].map(String::from);
        let mut lines: [_; 2] = words.split_at_mut(2).into();
        it.shout(&mut lines, Edit::Split).unwrap();
        assert_eq!(lines, [["a!"], ["b!"]]);
        assert_eq!(words, ["a!", "b!", "c!"]);
    });
}

#[test]
fn a_row_of_the_plugins_own_is_refused() {
    property::<dyn Borrows>(1, |it, _| {
        let mut channels = [&mut [1.0][..]];
        assert_fails(
            it.amplify(&mut channels, Edit::Replace),
            "replaced by one that was not in it",
        );
        assert_eq!(channels, [[2.0]]);
    });
}
