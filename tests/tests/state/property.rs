//! Random values of serde's whole data model, by every route between hosts and plugins.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use objsys::{Registry, Serde};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::keeper::Keeper;
use crate::model::{self, Any};
use crate::support::*;

/// `STATE_SEEDS` widens the search.
pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("STATE_SEEDS").map_or(600, |count| count.parse().unwrap())
}

#[test]
fn what_arrives_equals_what_was_sent_or_the_error_has_the_path() {
    let (registry, classes) = (Registry::new(), [shelf_in_host(), shelf_in_plugin()]);
    let near = registry.load::<dyn Keeper>("near", &classes[1]).unwrap();
    let far = registry.load::<dyn Keeper>("far", shelf_in_plugin()).unwrap();
    let mut refused = 0;
    for seed in seeds() {
        let (value, impossible) = model::random(seed);
        refused += u64::from(impossible);
        let check = |route: &str, arrived: Result<String, String>| match arrived {
            Ok(arrived) => assert_eq!(arrived, format!("{value:?}"), "{route}, seed {seed}"),
            Err(error) => assert!(
                impossible && error.contains("Wide[0]`: ") && error.contains("as u128"),
                "{route}, seed {seed}: {error}\n{value:?}"
            ),
        };
        let show = |keeper: &objsys::Handle<dyn Keeper>| keeper.show().unwrap();
        let (name, class) = (seed.to_string(), &classes[seed as usize % 2]);

        near.make("ordinary").unwrap();
        let put = near.put(Serde(value.clone()));
        check("argument", put.map(|()| show(&near)).map_err(|it| it.to_string()));

        near.make(&name).unwrap();
        check("result", near.get().map(|it| format!("{:?}", it.0)).map_err(|it| it.to_string()));
        let passed = near.pass_through(&|value| value);
        check("callback", passed.map(|()| show(&near)).map_err(|it| it.to_string()));
        check("plugin's argument", near.give(far.clone()).unwrap().map(|()| show(&far)));
        far.make("ordinary").unwrap();
        check("plugin's result", far.take(near.clone()).unwrap().map(|()| show(&far)));

        let swapped = registry.swap_with("near", class, &patient().refuse_unread_fields(true));
        check("state", swapped.map(|_| show(&near)).map_err(|it| it.to_string()));

        let loaded = registry.load_with::<dyn Keeper>("configured", class, &value);
        check("configuration", loaded.map(|it| show(&it)).map_err(|it| it.to_string()));
        _ = registry.unload("configured");
    }
    assert!((1..seeds().end / 4).contains(&refused), "{refused} were impossible");
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Peer {
    ip: IpAddr,
}

#[test]
fn an_address_under_flatten_or_a_tag_is_carried() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Session {
        #[serde(flatten)]
        peer: Option<Peer>,
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Link {
        Up { to: SocketAddr },
    }
    assert_carried(Session { peer: Some(Peer { ip: [10, 0, 0, 1].into() }) });
    assert_carried(Session { peer: None });
    assert_carried(Link::Up { to: "127.0.0.1:80".parse().unwrap() });
    assert_carried(SocketAddrV6::new([1; 16].into(), 80, 0, 7));
}

#[test]
fn some_around_nothing_is_carried() {
    assert_carried(Some(Value::Null));
    assert_carried(Some(None::<u8>));
    assert_carried(vec![None, Some(None), Some(Some(None)), Some(Some(Some(Box::new(()))))]);
    assert_carried(json!({"a": null, "b": [1, -1, 0.5, u64::MAX, {"c": [null]}]}));
}

#[test]
fn a_vec_of_bytes_is_allocated_once_at_its_full_length() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Capacity(Vec<u8>);

    impl std::fmt::Debug for Capacity {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            self.0.capacity().fmt(f)
        }
    }
    assert_carried(Capacity(vec![200; (1 << 20) + 1]));
}

/// `SavedState` keeps the auto traits that it was released with.
const _: () = {
    use std::panic::{RefUnwindSafe, UnwindSafe};
    const fn check<T: Copy + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    check::<objsys::SavedState<'_>>();
};

#[test]
fn a_field_can_be_widened_or_made_optional() {
    let arrived = |carried: Result<(String, _), _>| carried.unwrap().0;
    assert_eq!(arrived(carry::<(u128, i64, Option<u8>)>((1_u8, 2_u128, 3_i8))), "(1, 2, Some(3))");
    assert_eq!(arrived(carry::<Vec<Option<u64>>>(vec![200_u8])), "[Some(200)]");
    assert_eq!(arrived(carry::<[u8; 2]>(vec![1_u8, 2])), "[1, 2]");
}

#[test]
fn a_value_that_does_not_fit_is_named_by_its_path() {
    type Peers = std::collections::BTreeMap<String, Vec<Peer>>;
    let state = json!({"a b": [{"ip": "::1"}, {"ip": 5}]});
    assert_fails(carry::<Peers>(state), r#"at `["a b"][1].ip`: invalid type: integer `5`"#);
    assert_fails(carry::<Peers>(json!({"a": [{}]})), "at `a[0]`: missing field `ip`");
    assert_fails(carry::<(u8, u64)>((1, u128::MAX)), "at `[1]`: ");
    assert_fails(carry::<[u8; 2]>(vec![1_u8, 2, 3]), "3 elements, and the type reads only 2");
    assert_fails(carry::<(u8,)>((1, 2)), "2 elements, and the type reads only 1");
    let before_1970 = std::time::UNIX_EPOCH - std::time::Duration::from_secs(1);
    assert_fails(carry::<()>((0, Ok::<_, ()>(before_1970))), "at `[1].Ok`: SystemTime must be");
}

#[test]
fn the_wrapper_is_serialized_as_its_contents() {
    assert_eq!(serde_json::to_value(Serde([1, 2])).unwrap(), json!([1, 2]));
    assert_carried(Serde(Any::Bool(true)));
}
