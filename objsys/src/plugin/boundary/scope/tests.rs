use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use super::*;

/// Runs `test` with a scope that begins on the stack, and the addresses of that stack memory.
fn on_the_stack(test: impl FnOnce(Scope, Range<usize>)) {
    let mut room = Scope::STACK_ROOM;
    let start = room.as_ptr().addr();
    let addresses = start..start + size_of_val(&room);
    // SAFETY: the tests drop the scope before they return.
    test(unsafe { Scope::beginning_in(&mut room) }, addresses);
}

/// Records its number when it is dropped. The number 13 then panics.
struct Noisy<'a>(u32, &'a Mutex<Vec<u32>>);

impl Drop for Noisy<'_> {
    fn drop(&mut self) {
        self.1.lock().unwrap().push(self.0);
        assert_ne!(self.0, 13);
    }
}

#[test]
fn the_stack_room_is_used_to_its_last_byte_and_no_further() {
    on_the_stack(|scope, stack| {
        assert_eq!(scope.room::<u8>(stack.len() - 1).addr(), stack.start);
        assert!(!stack.contains(&scope.room::<u8>(2).addr()));
        assert_eq!(scope.room::<u8>(1).addr(), stack.end - 1);
        assert!(!stack.contains(&scope.room::<u8>(1).addr()));
    });
}

#[test]
fn rooms_are_aligned_and_do_not_overlap() {
    #[repr(align(64))]
    struct Line(#[expect(dead_code)] u8);
    #[repr(align(1024))]
    struct Page(#[expect(dead_code)] u8);

    fn take<T>(scope: &Scope, len: usize) -> Range<usize> {
        let room = scope.room::<T>(len).cast::<T>();
        assert!(room.is_aligned() && !room.is_null());
        room.addr()..room.addr() + len * size_of::<T>()
    }
    let check = |scope: Scope| {
        let takers = [take::<u8>, take::<Line>, take::<u32>, take::<Page>, take::<[Page; 0]>];
        let mut rooms = Vec::from_iter((0..4).flat_map(|len| takers.map(|take| take(&scope, len))));
        rooms.retain(|room| !room.is_empty());
        rooms.sort_by_key(|room| room.start);
        assert!(rooms.is_sorted_by(|a, b| a.end <= b.start), "{rooms:x?}");
    };
    on_the_stack(|scope, _| check(scope));
    check(Scope::default());
}

#[test]
fn items_are_dropped_once_and_newest_first_even_if_one_panics() {
    // Forty items and their records spill from the stack into the arena.
    for count in [3, 40] {
        let dropped = Mutex::default();
        on_the_stack(|scope, _| {
            // SAFETY: the items are `Send`, and `dropped` outlives the scope.
            (0..count).for_each(|number| _ = unsafe { scope.park(Noisy(number, &dropped)) });
            assert_eq!(catch_unwind(AssertUnwindSafe(|| drop(scope))).is_err(), count > 13);
        });
        assert_eq!(dropped.into_inner().unwrap(), Vec::from_iter((0..count).rev()));
    }
}
