//! Entries that another version wrote.

use objsys::store::ErrorKind;
use objsys::{Store, TransferError};
use serde::{Deserialize, Serialize};

use super::{Rig, assert_fails};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Old {
    visits: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct New {
    visits: u32,
    #[serde(default)]
    email: String,
}

fn new(visits: u32, email: &str) -> New {
    New { visits, email: email.into() }
}

#[test]
fn an_old_version_keeps_a_newer_ones_fields_however_it_writes_back() {
    let rig = Rig::new();
    let (older, newer) = (rig.store::<u8, Old>(), rig.store::<u8, New>());
    older.insert(&0, &Old { visits: 1 }).unwrap();
    assert_eq!(newer.get(&0), Ok(Some(new(1, ""))));

    newer.insert(&0, &new(2, "a@example.com")).unwrap();
    older.update(&0, |old| Some(Old { visits: old?.visits + 1 })).unwrap();
    assert_eq!(newer.get(&0), Ok(Some(new(3, "a@example.com"))));
    older.insert(&0, &Old { visits: older.get(&0).unwrap().unwrap().visits + 1 }).unwrap();
    assert_eq!(newer.get(&0), Ok(Some(new(4, "a@example.com"))));

    older.remove(&0).unwrap();
    older.insert(&0, &Old { visits: 5 }).unwrap();
    assert_eq!(newer.get(&0), Ok(Some(new(5, ""))));
}

#[test]
fn fields_are_kept_inside_variants_and_flattened_structs() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Tagged<T> {
        User {
            #[serde(flatten)]
            inner: T,
        },
    }
    let rig = Rig::new();
    let newer = rig.store::<u8, Result<Tagged<New>, ()>>();
    newer.insert(&0, &Ok(Tagged::User { inner: new(1, "kept") })).unwrap();
    let written = Ok::<_, ()>(Tagged::User { inner: Old { visits: 2 } });
    rig.store::<u8, _>().update(&0, |_| Some(written)).unwrap();
    assert_eq!(newer.get(&0), Ok(Some(Ok(Tagged::User { inner: new(2, "kept") }))));
}

#[test]
fn a_write_that_cannot_keep_a_field_is_refused_and_names_it() {
    let rig = Rig::new();
    let (older, newer) = (rig.store::<u8, Vec<Old>>(), rig.store::<u8, Vec<New>>());
    newer.insert(&0, &vec![new(1, "kept")]).unwrap();
    assert_fails(older.update(&0, |old| old), ErrorKind::UnreadFields, "email");
    assert_fails(older.insert(&0, &vec![Old { visits: 2 }]), ErrorKind::UnreadFields, "email");
    assert_eq!(newer.get(&0), Ok(Some(vec![new(1, "kept")])));

    // A higher version removes it on purpose.
    let newest: Store<u8, Vec<Old>> =
        rig.context.versioned_store("s", 2, &[1], |saved| saved.decode()).unwrap();
    assert_eq!(newest.update(&0, |old| old), Ok(Some(vec![Old { visits: 1 }])));
}

#[test]
fn a_field_that_a_type_writes_and_never_reads_is_not_a_newer_ones() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Cached {
        #[serde(skip_deserializing)]
        sum: u8,
    }
    let rig = Rig::new();
    let store = rig.store::<u8, Vec<Cached>>();
    (1..3).for_each(|sum| store.insert(&0, &vec![Cached { sum }]).unwrap());
}

#[test]
fn an_entry_is_upgraded_when_it_is_read_and_rewritten_only_when_it_is_written() {
    let rig = Rig::new();
    let kilometres = rig.store::<u8, u32>();
    (0..3).for_each(|key| kilometres.insert(&key, &key.into()).unwrap());
    let metres = rig.context.versioned_store::<u8, u64>("s", 2, &[1], |saved| {
        match (saved.version(), saved.decode::<u32>()?) {
            (1, 0) => Err(TransferError::new("it is too short")),
            (_, kilometres) => Ok(1000 * u64::from(kilometres)),
        }
    });
    let metres = metres.unwrap();
    assert_eq!((metres.get(&1), kilometres.get(&1)), (Ok(Some(1000)), Ok(Some(1))));
    assert_fails(metres.get(&0), ErrorKind::Decode, "it is too short");
    assert_fails(metres.update(&0, |_| unreachable!()), ErrorKind::Decode, "version 1");
    let (read, failed): (Vec<_>, Vec<_>) = metres.iter().partition(Result::is_ok);
    assert_eq!((read.len(), failed.len()), (2, 1));

    assert_eq!(metres.update(&2, |old| Some(old? + 1)), Ok(Some(2001)));
    assert_eq!(metres.get(&2), Ok(Some(2001)));
    assert_fails(kilometres.get(&2), ErrorKind::Version, "version 2");
    assert_fails(kilometres.insert(&2, &9), ErrorKind::Version, "version 2");
    assert_fails(rig.context.store::<u8, u32>("s"), ErrorKind::Version, "1 of its entries");

    assert_eq!(kilometres.remove(&2), Ok(true));
    drop(metres);
    rig.context.store::<u8, u32>("s").unwrap();
}

#[test]
fn a_version_that_accepts_a_later_format_reads_it_but_does_not_strip_it() {
    let rig = Rig::new();
    let newer = rig.context.versioned_store::<u8, New>("s", 2, &[], |it| it.decode()).unwrap();
    newer.insert(&0, &new(1, "kept")).unwrap();
    let older = rig.context.versioned_store::<u8, Old>("s", 1, &[2], |it| it.decode()).unwrap();
    assert_eq!(older.get(&0), Ok(Some(Old { visits: 1 })));
    assert_fails(older.update(&0, |old| old), ErrorKind::UnreadFields, "`email`");
    assert_fails(older.insert(&0, &Old { visits: 2 }), ErrorKind::UnreadFields, "`email`");
    assert_eq!(newer.get(&0), Ok(Some(new(1, "kept"))));
}

#[test]
fn an_entry_of_another_type_is_an_error_with_its_path_and_can_be_replaced() {
    let rig = Rig::new();
    rig.store::<u8, _>().insert(&0, &serde_json::json!({"visits": "many"})).unwrap();
    let store = rig.store::<u8, Old>();
    assert_fails(store.get(&0), ErrorKind::Decode, "`visits`");
    store.insert(&0, &Old { visits: 1 }).unwrap();
    assert_eq!(store.get(&0), Ok(Some(Old { visits: 1 })));
}

#[test]
fn a_later_format_is_not_stripped_of_fields_that_serde_buffers() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Tagged<T> {
        User(T),
    }
    let rig = Rig::new();
    let newer = rig.context.versioned_store::<u8, _>("s", 2, &[1], |it| it.decode()).unwrap();
    let older = rig.context.versioned_store::<u8, _>("s", 1, &[2], |it| it.decode()).unwrap();
    newer.insert(&0, &Tagged::User(new(1, "kept"))).unwrap();
    let written = Tagged::User(Old { visits: 2 });
    assert_fails(older.update(&0, |old| old), ErrorKind::UnreadFields, "`email`");
    assert_fails(older.insert(&0, &written), ErrorKind::UnreadFields, "`email`");
    assert_eq!(newer.get(&0), Ok(Some(Tagged::User(new(1, "kept")))));

    // An empty field has nothing to lose.
    newer.insert(&0, &Tagged::User(new(1, ""))).unwrap();
    older.insert(&0, &written).unwrap();
}

#[test]
fn an_entry_that_an_old_version_cannot_decode_is_not_stripped_by_its_insert() {
    let rig = Rig::new();
    let (older, newer) = (rig.store::<u8, Old>(), rig.store::<u8, serde_json::Value>());
    let widened = serde_json::json!({"visits": u64::MAX, "email": "kept"});
    newer.insert(&0, &widened).unwrap();
    assert_fails(older.insert(&0, &Old { visits: 1 }), ErrorKind::UnreadFields, "lose `email`");
    assert_eq!(newer.get(&0), Ok(Some(widened)));
    older.remove(&0).unwrap();
    older.insert(&0, &Old { visits: 1 }).unwrap();
}

#[test]
fn an_empty_store_is_refused_while_code_that_writes_another_version_has_it_open() {
    let rig = Rig::new();
    let open = |accepted| rig.context.versioned_store::<u8, u8>("s", 2, accepted, |it| it.decode());
    let older = rig.store::<u8, u8>();
    assert_fails(open(&[]), ErrorKind::Version, "still open in code that writes version 1");
    let newer = open(&[1]).unwrap();
    assert_fails(rig.context.store::<u8, u8>("s"), ErrorKind::Version, "writes version 2");
    drop((older, newer));
    open(&[]).unwrap();
}

#[test]
fn a_field_is_renamed_by_a_new_version_and_the_error_for_an_alias_says_so() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Renamed {
        #[serde(default, alias = "email")]
        mail: String,
        visits: u32,
    }
    let (rig, value) = (Rig::new(), Renamed { mail: "a".into(), visits: 1 });
    let (older, aliased) = (rig.store::<u8, New>(), rig.store::<u8, Renamed>());
    aliased.insert(&0, &value).unwrap();
    older.update(&0, |old| old).unwrap();
    assert_fails(aliased.get(&0), ErrorKind::Decode, "renaming a field needs a new version");

    let versioned = rig.context.versioned_store::<u8, _>("s", 2, &[1], |it| it.decode()).unwrap();
    older.insert(&1, &new(1, "a")).unwrap();
    assert_eq!(versioned.update(&1, |old| old).unwrap().as_ref(), Some(&value));
    assert_fails(older.update(&1, |old| old), ErrorKind::Version, "version 2");
    assert_eq!(versioned.get(&1), Ok(Some(value)));
}
