//! An interface together with all those that it extends.

use super::super::describe::{MAX_INTERFACES, same};
use super::Interface;

/// An interface and then its ancestors, each of them once.
pub struct Family<'a> {
    members: [&'a Interface; MAX_INTERFACES],
    len: usize,
}

impl<'a> Family<'a> {
    pub const fn of(interface: &'a Interface) -> Self {
        let mut family = Self { members: [interface; MAX_INTERFACES], len: 1 };
        let mut index = 0;
        while index < family.len {
            let mut parents = family.members[index].parents;
            while let [parent, rest @ ..] = parents {
                family.add(parent.get());
                parents = rest;
            }
            index += 1;
        }
        family
    }

    pub const fn members(&self) -> &[&'a Interface] {
        self.members.split_at(self.len).0
    }

    const fn add(&mut self, new: &'a Interface) {
        let mut members = self.members();
        while let [member, rest @ ..] = members {
            if same(member.name, new.name) {
                let message = "an interface and those that it extends need different names";
                assert!(same(member.module, new.module), "{}", message);
                return;
            }
            members = rest;
        }
        assert!(self.len < MAX_INTERFACES, "an interface may reach at most 63 others");
        self.members[self.len] = new;
        self.len += 1;
    }
}

/// Fails the build if two methods in the family have the same name, because an object has only one
/// vtable.
#[track_caller]
pub const fn check_names(interface: &Interface) {
    let family = Family::of(interface);
    let mut members = family.members();
    while let [member, later @ ..] = members {
        let mut methods = member.methods;
        while let [method, rest @ ..] = methods {
            assert!(
                !declares(later, method.name),
                "two of this interface and its supertraits have a method of the same name; rename one"
            );
            methods = rest;
        }
        members = later;
    }
}

const fn declares(mut interfaces: &[&Interface], name: &str) -> bool {
    while let [interface, later @ ..] = interfaces {
        let mut methods = interface.methods;
        while let [method, rest @ ..] = methods {
            if same(method.name, name) {
                return true;
            }
            methods = rest;
        }
        interfaces = later;
    }
    false
}
