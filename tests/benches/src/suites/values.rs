//! What arguments, results and disabled log events cost.

use std::hint::black_box;

use anyhow::Result;
use objsys::{Handle, Registry};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::reload;

use super::Suite;
use crate::loops::{self, Loop, looped};
use crate::report::{Report, Target, duration, ratio};
use crate::workload::{self, Trivial, Workload};

pub const SUITE: Suite = Suite { name: "values", title: "Values and logging", run };

/// Times that should be equal may differ by this much from noise alone.
const SAME: Target = Target::AtMost(1.05);
const MEGABYTE: usize = 1 << 20;

fn run(report: &mut Report) -> Result<()> {
    report.text(loops::METHOD);
    let registry = Registry::new();
    let handle = workload::load(&registry)?;
    borrowing(report, &handle);
    returning(report, &handle);
    logging(report, &handle)
}

fn borrowing(report: &mut Report, handle: &Handle<dyn Workload>) {
    report.section("Borrowing", "The method returns the last byte of its argument.");
    let ones = |length| &*"\x01".repeat(length).leak();
    let bytes = |name, length| {
        let (handle, bytes) = (handle.clone(), ones(length).as_bytes());
        looped!(name, |n| n + handle.last_of_bytes(bytes).unwrap())
    };
    let text = |name, length| {
        let (handle, text) = (handle.clone(), ones(length));
        looped!(name, |n| n + handle.last_of_text(text).unwrap())
    };
    let loops = [
        bytes("`&[u8]` of 16 bytes", 16),
        bytes("`&[u8]` of 1 MB", MEGABYTE),
        text("`&str` of 16 bytes", 16),
        text("`&str` of 1 MB", MEGABYTE),
    ];
    let [times, _] = loops::tabulate(report, &loops);
    report.targets([1, 3].map(|large| {
        let what = format!("{} against 16 bytes", loops[large].name);
        (what, times[large] / times[large - 1], SAME)
    }));
}

/// A direct call, the same with one copy of its result, and a call through the handle.
fn three_ways<T: AsRef<[u8]> + Clone>(
    length: usize,
    direct: impl Fn(&dyn Workload, usize) -> T + Copy + Sync + 'static,
    through_handle: impl Fn(usize) -> T + Sync + 'static,
) -> [Loop; 3] {
    let one = move |value: T| u64::from(black_box(&value).as_ref().len() == length);
    let linked: &dyn Workload = black_box(&Trivial);
    let copy = |value: T| black_box(&value).clone();
    [
        looped!("direct", |n| n + one(direct(linked, length))),
        looped!("copied", |n| n + one(copy(direct(linked, length)))),
        looped!("handle", |n| n + one(through_handle(length))),
    ]
}

fn returning(report: &mut Report, handle: &Handle<dyn Workload>) {
    report.section(
        "Returning",
        "The method allocates and fills its result. The direct call is to the same code, linked in, \
         through a `dyn` reference. The copy is a `clone` of its result.",
    );
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for (length, size) in [(16, "16 bytes"), (4096, "4 kB"), (MEGABYTE, "1 MB")] {
        let (first, second) = (handle.clone(), handle.clone());
        let bytes = three_ways(length, |it, n| it.bytes(n), move |n| first.bytes(n).unwrap());
        let text = three_ways(length, |it, n| it.text(n), move |n| second.text(n).unwrap());
        for (kind, loops) in [("`Vec<u8>`", bytes), ("`String`", text)] {
            let (what, times) = (format!("{kind} of {size}"), loops::compare(1, &loops));
            let cells = times.iter().map(|time| duration(time.mean));
            rows.push([what.clone()].into_iter().chain(cells).collect());
            let ratio = times[2].mean / times[1].mean;
            targets.push((what + " against direct and one copy", ratio, SAME));
        }
    }
    report.table(&["Result", "Direct", "Direct, and one copy", "Through a handle"], &rows);
    report.targets(targets);
}

fn logging(report: &mut Report, handle: &Handle<dyn Workload>) -> Result<()> {
    report.section(
        "A disabled event",
        "The method logs at the debug level, which the host's subscriber does not want from it.",
    );
    let [silent, traced, logged] = [(); 3].map(|()| handle.clone());
    let loops = [
        looped!("no event", |n| silent.next(n).unwrap()),
        looped!("tracing", |n| traced.next_with_tracing(n).unwrap()),
        looped!("log", |n| logged.next_with_log(n).unwrap()),
    ];
    let (layer, filter) = reload::Layer::new(Targets::new());
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer))?;
    let info = Targets::new().with_default(LevelFilter::INFO);
    let mut rows = Vec::new();
    for (by, targets) in [
        ("its level", info.clone()),
        ("its target", info.with_target("elsewhere", LevelFilter::TRACE)),
    ] {
        filter.reload(targets)?;
        let times = loops::compare(1, &loops);
        let cells = times.iter().map(|it| duration(it.mean));
        let against = ratio(times[2].mean / times[1].mean);
        rows.push([by.into()].into_iter().chain(cells).chain([against]).collect());
    }
    let header = [
        "Disabled by",
        "A call with no event",
        "With `tracing`",
        "With `log`",
        "`log` to `tracing`",
    ];
    report.table(&header, &rows);
    Ok(())
}
