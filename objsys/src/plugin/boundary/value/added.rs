//! The fields and variants that an extensible type has gained since its first release.
//!
//! Added members have no fixed place in the type's view, so the view's layout never changes.
//! Instead the view ends with a list of them, and each side searches that list for the members that
//! it knows.

use std::cell::Cell;
use std::ffi::c_void;
use std::marker::PhantomData;

use super::record::RawFields;
use super::{Failure, Scope, Type};
use crate::plugin::abi::shape::{Body, Definition};
use crate::plugin::abi::{Slice, describe};

/// The list of added members, as the last field of the view of a `T`. Its items are `RawMember`s.
#[repr(transparent)]
pub struct RawAdded<T>(Slice, PhantomData<fn() -> T>);

impl<T> Copy for RawAdded<T> {}

impl<T> Clone for RawAdded<T> {
    fn clone(&self) -> Self {
        *self
    }
}

#[repr(C)]
struct RawMember {
    key: u64,
    name: Slice,
    /// The view of a field, or of a struct of a variant's fields.
    value: *const c_void,
}

/// An added field or variant, as this build declares it.
#[derive(Clone, Copy)]
pub struct AddedMember {
    name: &'static str,
    key: u64,
}

impl AddedMember {
    pub const fn of(definition: &Definition, index: usize) -> Self {
        let (Body::Struct([.., (_, Type::Added(members))])
        | Body::Enum([.., (_, [(_, Type::Added(members))])])) = definition.body
        else {
            panic!("the type is not extensible");
        };
        let (name, ty) = members[index];
        Self { name, key: describe::member_key(name, ty) }
    }
}

/// A list that is being lent.
#[derive(Default)]
pub struct AddedList(Vec<RawMember>);

impl AddedList {
    /// Adds a member, and returns room for its fields' views, which have these sizes.
    pub fn add(&mut self, member: AddedMember, sizes: &[usize], scope: &Scope) -> RawFields {
        /// No view needs more alignment than this has.
        #[repr(align(16))]
        struct Unit(#[expect(dead_code)] [u8; 16]);

        // A variant with no fields takes a byte, as an empty struct does.
        let units = sizes.iter().map(|size| size.div_ceil(size_of::<Unit>())).sum::<usize>().max(1);
        let room = scope.room::<Unit>(units);
        // SAFETY: it is room for so many units.
        unsafe { room.cast::<Unit>().write_bytes(0, units) };
        let name = Slice::new(member.name.as_bytes());
        self.0.push(RawMember { key: member.key, name, value: room.cast() });
        RawFields::of(room.cast::<Unit>())
    }

    /// Writes the list as the next of `fields`.
    ///
    /// # Safety
    ///
    /// That field is a [`RawAdded`], and every member's room has been filled.
    pub unsafe fn finish(self, fields: &mut RawFields, scope: &Scope) {
        let mut list = Slice::new::<RawMember>(&[]);
        // SAFETY: the caller's promise, and members have no destructors.
        unsafe {
            if !self.0.is_empty() {
                list = Slice::new::<RawMember>(&*scope.park(self.0));
            }
            fields.step::<Slice>().write(list);
        }
    }

    /// [`finish`](Self::finish), for a list of fields.
    ///
    /// # Safety
    ///
    /// As for that function.
    pub unsafe fn finish_struct(self, fields: &mut RawFields, scope: &Scope) {
        scope.growth.lent.update(|lent| lent + self.0.len());
        // SAFETY: the caller's promise.
        unsafe { self.finish(fields, scope) }
    }
}

/// A list that is being lifted.
pub struct AddedView<'a>(&'a [RawMember]);

impl AddedView<'_> {
    /// # Safety
    ///
    /// The next of `fields` is a valid [`RawAdded`], which outlives the result.
    pub unsafe fn next(fields: &mut RawFields) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { fields.step::<Slice>().read().items() })
    }

    /// The views of a member's fields, if the sender has that member. Its key fixes their types.
    pub fn find(&self, member: AddedMember) -> Result<Option<RawFields>, Failure> {
        if let Some(found) = self.0.iter().find(|it| it.key == member.key) {
            return Ok(Some(RawFields::of(found.value)));
        }
        if self.names().any(|name| name == member.name.as_bytes()) {
            let name = member.name;
            return Err(Failure::failed(format!(
                "the two sides added `{name}` with different types"
            )));
        }
        Ok(None)
    }

    #[cold]
    pub fn unknown_variant(&self, of: &str) -> Failure {
        let name = String::from_utf8_lossy(self.names().next().unwrap_or_default());
        Failure::failed(format!("the receiver was built before `{of}` gained the variant `{name}`"))
    }

    fn names(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: promised to `next`.
        self.0.iter().map(|member| unsafe { member.name.items() })
    }
}

/// Counts the added members that a scope has seen, which the other side may lack. A write-back
/// checks these counts, so that an older build never erases data that a newer build lent to it.
#[derive(Default)]
pub struct Growth {
    /// Added fields that were lent.
    pub(super) lent: Cell<usize>,
    /// Added fields that the sender lacked.
    pub(super) defaults: Cell<usize>,
    /// Unknown variants that became the `other` one.
    pub(super) others: Cell<usize>,
}

impl Growth {
    pub fn note_default(&self) {
        self.defaults.update(|count| count + 1);
    }

    pub fn note_other(&self) {
        self.others.update(|count| count + 1);
    }
}
