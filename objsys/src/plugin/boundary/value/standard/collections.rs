//! Collections and shared pointers. A collection crosses as a `Vec`, and a map as a `Vec` of pairs.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::hash::{BuildHasher, Hash};
use std::slice;
use std::sync::Arc;

use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::value::Value;
use crate::plugin::boundary::value::converted::{Inline, converted};
use crate::plugin::boundary::value::rules::check_argument;
use crate::plugin::boundary::value::sequence::{lend_each, lend_items};

converted! {
    impl[T: Value] VecDeque<T> as "VecDeque<{}>" => Vec<T> {
        lend: |items, scope| lend_each(items.iter().map(Inline), scope),
        lift: |items| Ok(items.into()),
    }
    impl[T: Value] LinkedList<T> as "LinkedList<{}>" => Vec<T> {
        lend: |items, scope| lend_each(items.iter().map(Inline), scope),
        lift: |items| Ok(items.into_iter().collect()),
    }
    impl[T: Value + Ord] BinaryHeap<T> as "BinaryHeap<{}>" => Vec<T> {
        lend: |items, scope| lend_items(items.as_slice(), scope),
        lift: |items| Ok(items.into()),
    }
    impl[T: Value + Ord] BTreeSet<T> as "BTreeSet<{}>" => Vec<T> {
        lend: |items, scope| lend_each(items.iter().map(Inline), scope),
        lift: |items| collect_distinct(items, Self::len),
    }
    impl[T: Value + Eq + Hash, S: BuildHasher + Default + Send + Sync]
        HashSet<T, S> as "HashSet<{}>" => Vec<T>
    {
        lend: |items, scope| lend_each(items.iter().map(Inline), scope),
        lift: |items| collect_distinct(items, Self::len),
    }
    impl[K: Value + Ord, V: Value] BTreeMap<K, V> as "BTreeMap<{}, {}>" => Vec<(K, V)> {
        lend: |map, scope| lend_each(map.iter().map(|(k, v)| (Inline(k), Inline(v))), scope),
        lift: |pairs| collect_distinct(pairs, Self::len),
    }
    impl[K: Value + Eq + Hash, V: Value, S: BuildHasher + Default + Send + Sync]
        HashMap<K, V, S> as "HashMap<{}, {}>" => Vec<(K, V)>
    {
        lend: |map, scope| lend_each(map.iter().map(|(k, v)| (Inline(k), Inline(v))), scope),
        lift: |pairs| collect_distinct(pairs, Self::len),
    }

    impl[T: Value] Box<[T]> as "Box<[{}]>" => Vec<T> {
        lend: |items, scope| lend_items(items, scope),
        lift: |items| Ok(items.into()),
    }

    // The contents of a `Cow` or an `Arc` may be shared, so they follow the same rules as values
    // behind a `&`.
    impl['a, T: Value + Clone] Cow<'a, [T]> as "Cow<[{}]>" => Vec<T> {
        lend: |items, scope| lend_items(shared(items), scope),
        lift: |items| Ok(items.into()),
    }
    impl['a, T: Value + Clone] Cow<'a, T> as "Cow<{}>" => (T,) {
        lend: |item, scope| (Inline(&shared::<T>(slice::from_ref(item))[0]),).__lend(scope),
        lift: |(item,)| Ok(Cow::Owned(item)),
    }
    impl[T: Value] Arc<[T]> as "Arc<[{}]>" => Vec<T> {
        lend: |items, scope| lend_items(shared(items), scope),
        lift: |items| Ok(items.into()),
    }
    impl[T: Value] Arc<T> as "Arc<{}>" => Box<T> {
        lend: |item, scope| Ok(lend_items(shared::<T>(slice::from_ref(item)), scope)?.ptr),
        lift: |item| Ok(item.into()),
    }
}

/// Fails the build if the items have a `&mut` in them.
#[inline(always)]
fn shared<T: Value>(items: &[T]) -> &[T] {
    const { check_argument(<&T>::TYPE) };
    items
}

/// Collects `items`, and fails if an entry would be lost. That happens if C repeats a key, or if
/// the two sides compare keys differently.
pub fn collect_distinct<T, C: FromIterator<T>>(
    items: Vec<T>,
    len: fn(&C) -> usize,
) -> Result<C, Failure> {
    let (sent, collection) = (items.len(), C::from_iter(items));
    if len(&collection) == sent {
        return Ok(collection);
    }
    Err(Failure::failed("a map or a set was sent with two keys that are equal"))
}
