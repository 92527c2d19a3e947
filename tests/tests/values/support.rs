//! The plugin, and what the tests ask about it.

use std::env;
use std::path::PathBuf;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use objsys::{Error, Handle, Holder, Interface, Plugin, Registry, Retirement, Source};
use objsys_tests::{PATIENCE, eventually, isolated_with, open};
use values_api::Gauge;

/// `VALUES_PLUGIN` names a build by another compiler.
pub fn plugin_path() -> PathBuf {
    env::var_os("VALUES_PLUGIN").map_or_else(|| plugin_builder::rust("values"), PathBuf::from)
}

/// Runs the calling test in a process of its own, with no backtraces to fill the plugin's heap.
#[track_caller]
pub fn alone(test: impl FnOnce()) {
    let path = plugin_path();
    let prepare = |command: &mut std::process::Command| {
        command.env("VALUES_PLUGIN", path);
        command.env("RUST_BACKTRACE", "0");
    };
    isolated_with(prepare, test);
}

/// A new copy of the plugin.
pub fn fresh() -> Plugin {
    open(plugin_path())
}

/// One class of a new copy.
pub fn class(name: &str) -> Source {
    fresh().class(name).unwrap()
}

/// An object of a new copy, named `it`.
pub fn load<I: Interface + ?Sized>(registry: &Registry) -> Handle<I> {
    registry.load("it", fresh()).unwrap()
}

/// An address in this copy's code.
pub fn image_of(plugin: &Plugin) -> usize {
    let registry = Registry::new();
    let gauge = registry.load::<dyn Gauge>("gauge", plugin).unwrap();
    let image = gauge.image().unwrap();
    registry.unload("gauge").unwrap().wait(PATIENCE).unwrap();
    image
}

/// Waits until `holder` is all that keeps an unloaded object.
#[track_caller]
pub fn held_only_by(retirement: &Retirement, holder: &Holder) {
    eventually(&format!("only {holder} is left"), || match retirement.wait(PATIENCE / 10_000) {
        Err(Error::StillHeld { holders, .. }) => holders == [holder.clone()],
        other => panic!("expected {holder} to hold it, found {other:?}"),
    });
}

pub fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// The smallest executor. Its bound shows that the futures are `Send`.
#[track_caller]
pub fn finish<F: Future + Send>(future: F) -> F::Output {
    let (mut future, mut output) = (pin!(future), None);
    eventually("the future is ready", || {
        if let Poll::Ready(ready) = poll_once(future.as_mut()) {
            output = Some(ready);
        }
        output.is_some()
    });
    output.unwrap()
}
