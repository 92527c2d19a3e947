//! Several objects that swap together or not at all.

use std::pin::pin;
use std::task::Poll;
use std::thread;

use objsys::{Error, Notice, Phase, Registry, Source};

use crate::account::*;
use crate::support::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Two objects with state, and `c` without.
fn members(number: u32) -> [(&'static str, Source); 3] {
    [("a", edition(number)), ("b", edition(number)), ("c", stateless(number))]
}

fn load() -> (Registry, [Client; 3]) {
    let registry = Registry::new();
    let clients = members(1).map(|(name, source)| registry.load(name, source).unwrap());
    (registry, clients)
}

fn editions(clients: &[Client]) -> Vec<u32> {
    clients.iter().map(|it| it.read().unwrap().0).collect()
}

#[test]
fn one_failure_leaves_every_member_as_it_was() {
    let (registry, clients) = load();
    clients[0].add(5).unwrap();
    for (culprit, step) in [(0, Step::Restore), (1, Step::Restore), (2, Step::Construct)] {
        let mut group = members(2);
        group[culprit].1 = failing(2, step);
        let name = format!("`{}`", NAMES[culprit]);
        assert_error!(registry.swap_group(group, &patient()), _, &name);
        assert_eq!(editions(&clients), [1; 3]);
    }

    let report = registry.swap_group(members(2), &patient()).unwrap();
    assert_eq!((report.objects, report.states_carried), (3, 2));
    assert_eq!(editions(&clients), [2; 3]);
    assert_eq!(clients[0].add(0), Ok(5));
}

#[test]
fn no_member_goes_ahead_while_another_has_a_call_inside() {
    let (registry, clients) = load();
    let call = Parked::blocking(&clients[1]);
    let swap = registry.start_swap_group(members(2), &patient());
    wait_for_phase(&registry, Phase::Drain);
    assert_eq!(editions(&clients), [1; 3]);
    call.finish();
    swap.wait().unwrap();
    assert_eq!(editions(&clients), [2; 3]);
}

#[test]
fn the_unload_of_one_member_fails_the_group() {
    let (registry, clients) = load();
    let (restoring, mut group) = (Latch::default(), members(2));
    group[1].1 = stopping(2, Step::Restore, &restoring);
    let swap = registry.start_swap_group(group, &patient());
    restoring.wait_until_reached();
    registry.unload("c").unwrap();
    restoring.open();
    assert_error!(swap.wait(), Error::Unloaded { .. }, "`c`");
    assert_eq!(editions(&clients[..2]), [1; 2]);
}

#[test]
fn members_are_told_of_a_failure_that_follows_the_transfer() {
    let (source, steps) = recording(1);
    let (registry, _a) = registry_with(source);
    registry.load::<dyn Account>("b", edition(1)).unwrap();
    let restoring = Latch::default();
    let group = [("a", stopping(2, Step::Restore, &restoring)), ("b", edition(2))];
    let swap = registry.start_swap_group(group, &patient());
    restoring.wait_until_reached();
    registry.unload("b").unwrap();
    restoring.open();
    assert_error!(swap.wait(), Error::Unloaded { .. }, "`b`");
    assert_eq!(steps().pop(), Some(Step::Notice(Notice::SwapWithdrawn)));
}

#[test]
fn a_caller_that_has_seen_a_new_member_with_state_sees_no_old_one() {
    let (registry, [a, b, c]) = load();
    // These lengthen the time for which the group is partly published.
    let others = Vec::from_iter((0..200).map(|number| number.to_string()));
    for name in &others {
        registry.load::<dyn Account>(name, edition(1)).unwrap();
    }
    let call = |caller: usize| {
        // A future does not wait at the gate, so it can come in the middle of the publishing.
        if let Poll::Ready(Ok(seen)) = poll_once(pin!(a.tick())) {
            assert!([&b, &c][caller].read().unwrap().0 >= seen);
        }
    };
    under_load(2, call, || {
        for number in 2..30 {
            let mut group = Vec::from(members(number));
            group.splice(1..1, others.iter().map(|name| (&**name, edition(number))));
            registry.swap_group(group, &patient()).unwrap();
        }
    });
}

#[test]
fn groups_that_name_their_members_in_opposite_orders_do_not_deadlock() {
    let (registry, clients) = load();
    thread::scope(|scope| {
        for (number, names) in [(2, ["a", "b"]), (3, ["b", "a"])] {
            let registry = &registry;
            scope.spawn(move || {
                for _ in 0..30 {
                    let group = names.map(|name| (name, edition(number)));
                    registry.swap_group(group, &patient()).unwrap();
                }
            });
        }
    });
    assert_eq!(clients[0].read(), clients[1].read());
    assert_eq!(registry.status().objects[0].version, 61);
}

#[test]
fn a_group_with_a_bad_name_changes_nothing_and_an_empty_one_succeeds() {
    let (registry, clients) = load();
    let swap = |names: &[&str]| {
        registry.swap_group(names.iter().map(|name| (name, edition(2))), &patient())
    };
    assert_error!(swap(&["a", "z"]), Error::NotFound { .. }, "`z`");
    assert_error!(swap(&["a", "b", "a"]), Error::Duplicate { .. }, "`a`");
    assert_eq!(swap(&[]).unwrap().objects, 0);
    assert_eq!(editions(&clients), [1; 3]);
}
