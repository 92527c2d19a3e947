//! What every kind of call costs, other than a host's short one.

use std::hint::black_box;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use anyhow::{Result, ensure};
use arc_swap::ArcSwap;
use counter::Meter;
use objsys::interpose::{Call, Interposer, Metrics, Refusal, Tracker};
use objsys::{Handle, Registry};

use super::Suite;
use crate::loops::{self, Loop, looped, shared};
use crate::report::Report;
use crate::report::Target::AtMost;
use crate::workload::{self, Next, Trivial, Workload};

pub const SUITE: Suite = Suite { name: "kinds", title: "Every kind of call", run };

fn run(report: &mut Report) -> Result<()> {
    report.text(&format!("Each method returns its argument plus one. {}", loops::METHOD));
    let registry = Registry::new();
    let handle = workload::load(&registry)?;
    long_calls(report, &handle)?;
    from_a_plugin(report, &registry, &handle)?;
    interposers(report, &registry)?;
    clustered(report, &registry)
}

/// Inlined, as an `.await` is.
#[inline(always)]
fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the method waits for nothing"),
    }
}

/// An async method as the `async-trait` crate writes it.
trait Boxing: Sync {
    fn next(&self, n: u64) -> Pin<Box<dyn Future<Output = u64> + Send + '_>>;
}

impl Boxing for Trivial {
    fn next(&self, n: u64) -> Pin<Box<dyn Future<Output = u64> + Send + '_>> {
        Box::pin(self.next_async(n))
    }
}

/// How often `calls` allocates in 1,000 calls.
fn allocations(handle: &Handle<dyn Workload>, calls: &Loop) -> String {
    let before = workload::allocations(handle);
    calls.run(0, 1000);
    (workload::allocations(handle) - before).to_string()
}

fn long_calls(report: &mut Report, handle: &Handle<dyn Workload>) -> Result<()> {
    report.section(
        "Blocking and async calls",
        "The async method is ready at its first poll. The boxed future is the same code, linked in.",
    );
    let arc_swap = shared(ArcSwap::from_pointee(Next::find()?.0));
    let boxing: &dyn Boxing = black_box(&Trivial);
    let [blocking, later] = [(); 2].map(|()| handle.clone());
    let loops = [
        looped!("blocking", |n| blocking.next_blocking(n).unwrap()),
        looped!("`ArcSwap::load_full`", |n| arc_swap.load_full().call(n)),
        looped!("async", |n| at_once(later.next_async(n)).unwrap()),
        looped!("a boxed future behind `dyn`", |n| at_once(Boxing::next(boxing, n))),
    ];
    let [one, two] = loops::tabulate(report, &loops);
    report.targets([
        ("blocking against `ArcSwap::load_full`".into(), one[0] / one[1], AtMost(1.0)),
        ("blocking, two threads against one".into(), two[0] / one[0], AtMost(1.15)),
        ("async against a boxed future".into(), one[2] / one[3], AtMost(1.5)),
        ("async, two threads against one".into(), two[2] / one[2], AtMost(1.15)),
    ]);
    report.table(&["Allocations in 1,000 async calls"], &[vec![allocations(handle, &loops[2])]]);
    Ok(())
}

fn from_a_plugin(
    report: &mut Report,
    registry: &Registry,
    in_plugin: &Handle<dyn Workload>,
) -> Result<()> {
    report.section(
        "From a plugin",
        "The calling loop is in a second copy of the plugin, where it has only one code offset.",
    );
    let caller = registry.load::<dyn Workload>("caller", workload::open(&workload::file())?)?;
    let in_host = registry.register::<dyn Workload>("linked", Trivial)?;
    let from_host = |name, callee: Handle<dyn Workload>| looped!(name, |n| callee.next(n).unwrap());
    let from_plugin = |name, callee: Handle<dyn Workload>| {
        let caller = caller.clone();
        Loop::new(name, move |calls| caller.sum_of_next(&callee, calls).unwrap())
    };
    let loops = [
        from_host("from the host to a plugin", in_plugin.clone()),
        from_plugin("from a plugin to another", in_plugin.clone()),
        from_plugin("from a plugin to the host", in_host),
    ];
    let [times, _] = loops::tabulate(report, &loops);
    report.targets([1, 2].map(|row| {
        (
            format!("{}, against the host's call", loops[row].name),
            times[row] / times[0],
            AtMost(1.5),
        )
    }));
    Ok(())
}

struct Idle;

impl Interposer for Idle {
    type Note = ();

    fn before(&self, _: &Call<'_>) -> Result<(), Refusal> {
        Ok(())
    }
}

fn interposers(report: &mut Report, registry: &Registry) -> Result<()> {
    report.section("Interposers", "The last row is `Instant::now().elapsed()`, with no call.");
    let plugin = workload::resident()?;
    let object = |name| {
        let handle = registry.load::<dyn Workload>(name, plugin)?;
        anyhow::Ok(looped!(name, |n| handle.next(n).unwrap()))
    };
    let names = [
        "to a new object",
        "after a swap, an attach and a detach",
        "with an interposer that does nothing",
        "with `Metrics`",
        "with `Tracker`",
    ];
    let mut loops = names.into_iter().map(object).collect::<Result<Vec<_>>>()?;
    loops.push(looped!("two reads of the clock", |n| (black_box(Instant::now().elapsed()), n + 1).1));
    let idle = Arc::new(Idle);
    registry.swap(names[1], plugin)?;
    registry.attach(names[1], &idle)?;
    registry.detach(names[1], &idle)?;
    registry.attach(names[2], &idle)?;
    registry.attach(names[3], &Arc::new(Metrics::new()))?;
    registry.attach(names[4], &Arc::new(Tracker::new()))?;
    let [times, _] = loops::tabulate(report, &loops);
    let against = |row: usize, base| format!("{}, against {base}", names[row]);
    let timed = 4.0 * times[0] + times[5];
    report.targets([
        (against(1, "a new object"), times[1] / times[0], AtMost(1.05)),
        (against(2, "a new object"), times[2] / times[0], AtMost(4.0)),
        (against(3, "four plain calls and two reads of the clock"), times[3] / timed, AtMost(1.0)),
    ]);
    let handle = registry.get(names[0])?;
    let row = |row: usize| vec![names[row].into(), allocations(&handle, &loops[row])];
    report.table(&["A call", "Allocations in 1,000"], &[row(2), row(3)]);
    Ok(())
}

fn clustered(report: &mut Report, registry: &Registry) -> Result<()> {
    report.section(
        "A shared and a clustered counter",
        "Each call adds one: to one word for all CPUs, or to a word for each.",
    );
    let plugin = workload::open(&plugin_builder::rust("meters"))?;
    let counter = |name, class| {
        let meter = registry.load::<dyn Meter>(name, plugin.class(class)?)?;
        let calls = looped!(name, |n| meter.add(1).map(|()| n + 1).unwrap());
        calls.run(0, 100);
        ensure!(registry.get::<dyn Meter>(name)?.total()? == 100);
        Ok(calls)
    };
    let loops = [counter("shared", "Shared")?, counter("clustered", "PerCpu")?];
    let [times, _] = loops::tabulate(report, &loops);
    let what = "clustered against shared, one thread".into();
    report.targets([(what, times[1] / times[0], AtMost(1.3))]);
    Ok(())
}
