//! What `&mut self`, supertraits and proxies add to a call.

#[path = "../../../fixtures/workload/src/methods.rs"]
mod interfaces;

use anyhow::Result;
use objsys::{Handle, Registry};

use super::Suite;
use crate::loops::{self, looped};
use crate::measure::Runs;
use crate::report::{Report, Target, duration};
use crate::workload;
use interfaces::{Derived, Exclusive, Plain};

pub const SUITE: Suite = Suite { name: "methods", title: "Kinds of method", run };

const RUNS: usize = 5;

fn run(report: &mut Report) -> Result<()> {
    let (registry, plugin) = (Registry::new(), workload::resident()?);
    let plain = registry.load::<dyn Plain>("plain", plugin)?;
    let derived = registry.load::<dyn Derived>("derived", plugin)?;
    let exclusive = registry.load::<dyn Exclusive>("exclusive", plugin)?;
    let (proxy, upcast) = (Handle::proxy(&plain), Handle::upcast::<dyn Plain>(&derived));
    let (by_hand, shared) = (plain.clone(), exclusive.clone());
    let loops = [
        looped!("`&mut self`", |n| exclusive.next_mut(n).unwrap()),
        looped!("`&self`, with the plugin's own `Mutex`", |n| by_hand.next_with_mutex(n).unwrap()),
        looped!("`&self`", |n| plain.next(n).unwrap()),
        looped!("`&self`, beside `&mut self` methods", |n| shared.next_shared(n).unwrap()),
        looped!("`&self`, inherited", |n| derived.next(n).unwrap()),
        looped!("`&self`, through a proxy", |n| proxy.next(n)),
        looped!("`&self`, through an upcast handle", |n| upcast.next(n).unwrap()),
    ];
    report.text(&format!(
        "A short method of a loaded plugin returns its argument plus one. {} The table has the \
         median and the range of {RUNS} such runs. Two threads call the same object.",
        loops::METHOD
    ));

    let [alone, together] = [1, 2].map(|threads| {
        let runs = [(); RUNS].map(|()| loops::compare(threads, &loops));
        let of_loop = |index: usize| Runs::from_iter(runs.iter().map(|run| run[index].mean));
        Vec::from_iter((0..loops.len()).map(of_loop))
    });
    let row = |index: usize| {
        vec![loops[index].name.into(), alone[index].show(duration), together[index].show(duration)]
    };
    let rows = Vec::from_iter((0..loops.len()).map(row));
    report.table(&["A call", "One thread", "Two threads"], &rows);

    let what = "uncontended `&mut self` against a short call and a `Mutex`".to_owned();
    report.targets([(what, alone[0].over(&alone[1]).median(), Target::AtMost(1.0))]);
    Ok(())
}
