//! What a store costs in a swap, in each operation and in memory.

#[path = "../../../fixtures/inventory/src/interface.rs"]
mod interface;

use std::hint::black_box;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use dashmap::DashMap;
use interface::{Catalogue, Kind, Operation, Record, name, record, time_each};
use objsys::{Handle, Registry, Source};

use super::Suite;
use crate::measure::{Probe, Runs, in_fresh_process, runs_in_turn, time};
use crate::report::{Report, Target, duration, figure, ratio};
use crate::{sys, workload};

pub const SUITE: Suite = Suite { name: "stores", title: "Stores", run };

const KINDS: [(Kind, &str); 2] = [(Kind::Numbers, "numbers"), (Kind::Records, "records")];

fn run(report: &mut Report) -> Result<()> {
    report.text(
        "*Numbers* are from `u64` to `u64`. *Records* are from a `String` of 16 bytes to a struct \
         with a `u64` and a `String` of 18 bytes. The peer is a `DashMap` of those types, as it \
         comes, linked into the host.",
    );
    operations(report)?;
    swaps(report)?;
    memory(report)
}

fn class() -> Result<Source> {
    Ok(workload::open(&plugin_builder::rust("inventory-fixture"))?.class("Tables")?)
}

fn load(
    registry: &Registry,
    name: &str,
    kind: Kind,
    entries: u64,
) -> Result<Handle<dyn Catalogue>> {
    let catalogue = registry.load::<dyn Catalogue>(name, class()?)?;
    catalogue.fill(kind, entries)?;
    Ok(catalogue)
}

#[derive(Default)]
struct Peer {
    numbers: DashMap<u64, u64>,
    records: DashMap<String, Record>,
}

impl Peer {
    fn new(kind: Kind, entries: u64) -> Self {
        let peer = Self::default();
        (0..entries).for_each(|index| match kind {
            Kind::Numbers => drop(peer.numbers.insert(index, index)),
            Kind::Records => drop(peer.records.insert(name(index).as_str().into(), record(index))),
        });
        peer
    }

    fn time(&self, operation: Operation, kind: Kind, entries: u64) -> f64 {
        let Self { numbers, records } = self;
        match (operation, kind) {
            (Operation::Get, Kind::Numbers) => {
                time_each(entries, |index, _| *numbers.get(&index).unwrap())
            }
            (Operation::Get, Kind::Records) => {
                time_each(entries, |_, name| black_box(records.get(name).unwrap().clone()).number)
            }
            (Operation::Insert, Kind::Numbers) => {
                time_each(entries, |index, _| numbers.insert(index, index).unwrap())
            }
            (Operation::Insert, Kind::Records) => time_each(entries, |index, name| {
                records.insert(name.clone(), record(index)).unwrap().number
            }),
            (Operation::Update, Kind::Numbers) => {
                time_each(entries, |index, _| *numbers.get_mut(&index).unwrap())
            }
            (Operation::Update, Kind::Records) => {
                time_each(entries, |_, name| records.get_mut(name).unwrap().number)
            }
        }
    }
}

fn operations(report: &mut Report) -> Result<()> {
    report.section(
        "Operations",
        "One thread goes through 100,000 scattered keys that exist, in a loop inside the plugin. \
         The peer's `get` clones the value, and its `update` is `get_mut`, which copies nothing. \
         Each time is the median of 11 runs, with their range.",
    );
    let operations =
        [(Operation::Get, "get"), (Operation::Insert, "insert"), (Operation::Update, "update")];
    let mut rows = Vec::new();
    for (kind, kind_name) in KINDS {
        for (entries, size) in [(1_000, "1,000"), (1_000_000, "1,000,000")] {
            let registry = Registry::new();
            let (store, peer) = (load(&registry, "it", kind, entries)?, Peer::new(kind, entries));
            for (operation, name) in operations {
                let [ours, theirs] = runs_in_turn(
                    11,
                    [&|| store.time(operation, kind, entries).unwrap(), &|| {
                        peer.time(operation, kind, entries)
                    }],
                );
                let times = ours.median() / theirs.median();
                rows.push(vec![
                    format!("`{name}` in {size} {kind_name}"),
                    ours.show(duration),
                    theirs.show(duration),
                    ratio(times),
                    if name == "get" { Target::AtMost(2.5).judge(times) } else { String::new() },
                ]);
            }
            registry.unload("it")?.wait(Duration::from_secs(30))?;
        }
    }
    report.table(&["Operation", "Store", "`DashMap`", "Ratio", "Target"], &rows);
    Ok(())
}

fn swaps(report: &mut Report) -> Result<()> {
    const ENTRIES: u64 = 10_000_000;
    report.section(
        "A swap",
        "`Registry::swap` between two open copies of the plugin, by the clock of the thread that \
         calls it. A run is the median of 20 swaps, a millisecond apart. Each time is the median \
         of 21 runs, with their range.",
    );
    let (registry, builds) = (Registry::new(), [class()?, class()?]);
    load(&registry, "empty", Kind::Numbers, 0)?;
    let full = load(&registry, "full", Kind::Numbers, ENTRIES)?;
    let swaps = |name| {
        let swap = |build| {
            thread::sleep(Duration::from_millis(1));
            time(|| _ = registry.swap(name, build).unwrap())
        };
        Runs::from_iter(builds.iter().cycle().take(20).map(swap)).median()
    };
    let [none, many] = runs_in_turn(21, [&|| swaps("empty"), &|| swaps("full")]);
    let row = |entries: &str, times: &Runs| vec![entries.into(), times.show(duration)];
    report.table(&["Entries", "A swap"], &[row("none", &none), row("10,000,000", &many)]);
    let what = "10 million entries against none".into();
    report.targets([(what, many.median() / none.median(), Target::AtMost(1.2))]);

    let status = registry.status();
    let kept = status.objects.iter().flat_map(|it| &it.stores).map(|it| it.entries as u64);
    ensure!(kept.sum::<u64>() == ENTRIES && full.number(ENTRIES - 1)? == Some(ENTRIES - 1));
    Ok(registry.unload("full")?.wait(Duration::from_secs(30))?)
}

/// Its size is four times the entries, plus twice the kind's index, plus one for the peer.
pub const BYTES: Probe = Probe {
    name: "store-bytes",
    run: |size| {
        let (entries, (kind, _)) = (size / 4, KINDS[size as usize / 2 % 2]);
        let registry = Registry::new();
        let store = load(&registry, "it", kind, 0)?;
        let before = sys::heap_in_use();
        let _peer = match size % 2 {
            0 => store.fill(kind, entries).map(|()| None)?,
            _ => Some(black_box(Peer::new(kind, entries))),
        };
        Ok((sys::heap_in_use() - before) / entries as f64)
    },
};

fn memory(report: &mut Report) -> Result<()> {
    report.section(
        "Bytes for each entry",
        "What `malloc` has handed out, with its own overhead, in a fresh process. Hash tables are \
         nearly full at the first size, and have just grown at the second.",
    );
    let mut rows = Vec::new();
    for (index, (_, kind)) in (0u64..).zip(KINDS) {
        for (entries, size) in [(850_000, "850,000"), (1_000_000, "1,000,000")] {
            let bytes = |peer| in_fresh_process(&BYTES, 4 * entries + 2 * index + peer);
            let (ours, theirs) = (bytes(0)?, bytes(1)?);
            let (times, target) = (ratio(ours / theirs), Target::AtMost(2.0).judge(ours / theirs));
            rows.push(vec![format!("{size} {kind}"), figure(ours), figure(theirs), times, target]);
        }
    }
    report.table(&["Entries", "Store", "`DashMap`", "Ratio", "Target"], &rows);
    Ok(())
}
