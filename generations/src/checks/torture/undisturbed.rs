//! Replaces `disturb.rs` on systems where the torture test neither signals nor moves its readers.

use std::time::Duration;

use fastrand::Rng;

use super::actors::{Event, Torture};

pub(super) struct Reader;

pub(super) fn can_cause(event: Event) -> bool {
    !matches!(event, Event::Signal | Event::Migration)
}

pub(super) fn runs_on_cpu_0() -> bool {
    false
}

pub(super) fn as_reader(_: &Torture, read: impl FnOnce(Reader)) {
    read(Reader);
}

pub(super) fn once(_: &Torture, _: &mut Rng, _: &[Reader]) {
    std::thread::sleep(Duration::from_millis(10));
}
