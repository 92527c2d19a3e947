//! Signal handlers that could outlive their library.

use super::retirement::{CLEANUP, STOP, Subject};
use super::*;
use crate::Holder;

#[test]
fn a_signal_handler_left_installed_pins_the_library() {
    let (library, subject) = Subject::load("signal.so");
    assert_eq!(function(&library, c"handle_signal")(40), 0);
    drop(library);
    subject.expect(&[STOP, CLEANUP]);
    subject
        .expect_held_by(&[Holder::Permanent("it left a handler installed for signal 40".into())]);
}

#[test]
fn a_signal_handler_that_another_library_may_have_saved_pins_the_library() {
    for (name, signal) in [(c"handle_signal", 41), (c"take_over_signal", 42)] {
        let (old, subject) = Subject::load("saved.so");
        let (new, _successor) = Subject::load("saver.so");
        assert_eq!(function(&old, name)(signal), 0);
        assert_eq!(function(&new, name)(signal), 0);
        drop(old);
        subject.expect(&[STOP, CLEANUP]);
        subject.expect_held_by(&[Holder::Permanent(format!(
            "another library took over signal {signal}, and may still call or restore its handler"
        ))]);
    }
}

#[test]
fn a_library_that_restores_a_signal_handler_is_unmapped() {
    let (library, subject) = Subject::load("restored.so");
    // The test program has a handler of its own for this one.
    let signal = libc::SIGBUS as isize;
    assert_eq!(function(&library, c"take_over_signal")(signal), 0);
    assert_eq!(function(&library, c"restore_signal")(signal), 0);
    drop(library);
    subject.expect(&[STOP, CLEANUP]);
    subject.expect_unmapped();
}
