//! A snapshot of a registry, and how it prints.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::directory::Names;
use crate::host::error::list;
use crate::host::events::{ActiveCall, Event, EventKind, Origin, Stall};
use crate::host::loader::LeftBehind;
use crate::host::object::{Retired, Runtime, Slot};
use crate::host::store::{ObjectStores, StoreStatus};
use crate::host::swap::{Queue, SwapStatus};

/// A snapshot of a registry, from [`Registry::status`](crate::Registry::status). It prints as
/// tables, and can be serialized.
///
/// ```
#[doc = include_str!("example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let status = registry.status();
/// assert_eq!((status.objects.len(), status.swaps.len()), (1, 0));
/// println!("{status}");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The loaded objects, in the order of their names.
    pub objects: Vec<ObjectStatus>,
    /// The swaps that are queued or under way, oldest first.
    pub swaps: Vec<SwapStatus>,
    /// The versions and libraries that are retired but still exist, and what keeps each one.
    pub retired: Vec<Retired>,
    /// The resources that unmapped libraries leaked, for each of the last 64 files that leaked any.
    pub left_behind: Vec<LeftBehind>,
    /// The calls in flight, oldest first. It has only calls to objects with a
    /// [`Tracker`](crate::interpose::Tracker) or a similar interposer.
    pub calls: Vec<ActiveCall>,
    /// The grace period that is stalled now, if one is.
    pub stall: Option<Stall>,
    /// The last 64 events, oldest first.
    pub events: Vec<Event>,
}

/// The status of one loaded object.
///
/// ```
#[doc = include_str!("example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// registry.swap("clock", fixed(2))?;
/// let object = &registry.status().objects[0];
/// assert_eq!((&*object.name, &*object.interface, object.version), ("clock", "Clock", 2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ObjectStatus {
    /// Its name.
    pub name: String,
    /// Its interface's name.
    pub interface: String,
    /// The current version's number: 1, plus one for each swap.
    pub version: u64,
    /// Where that version's code comes from.
    pub origin: Origin,
    /// How many blocking and async calls are in that version.
    pub holds: usize,
    /// The types of its interposers, outermost first.
    pub interposers: Vec<String>,
    /// Its stores, in the order of their names.
    pub stores: Vec<StoreStatus>,
    /// The values of its counters.
    pub counters: BTreeMap<String, u64>,
}

pub fn take(runtime: &Runtime, names: &Names, queue: &Queue) -> Status {
    if runtime.forked() {
        return Status::default();
    }
    let slots = names.slots();
    let calls = runtime.interposers.active_calls();
    Status {
        objects: slots.iter().filter_map(|slot| describe(slot)).collect(),
        swaps: queue.status(),
        retired: runtime.retired.retired(),
        left_behind: runtime.left_behind.totals(),
        stall: runtime.domain.stats().stall.map(|stall| explain(&stall, &calls)),
        calls,
        events: runtime.journal.recent(),
    }
}

/// Logs and records a stall. The domain has already logged its own warning, so this adds the calls
/// in flight, which only the registry knows.
pub fn report_stall(runtime: &Runtime, stall: &generations::Stall) {
    let stall = explain(stall, &runtime.interposers.active_calls());
    for ActiveCall { thread, object, method, age, .. } in &stall.calls {
        tracing::warn!(thread, object, method, ?age, "a short call is in flight during a stall");
    }
    runtime.journal.record(EventKind::Stalled(stall));
}

fn explain(stall: &generations::Stall, calls: &[ActiveCall]) -> Stall {
    let calls = calls.iter().filter(|call| call.short).cloned().collect();
    Stall { cpu: stall.cpu, count: stall.count, age: stall.age, calls }
}

fn describe(slot: &Slot) -> Option<ObjectStatus> {
    let (stores, counters) = slot.record.read_stores(ObjectStores::status).unwrap_or_default();
    slot.with_route(|route| {
        let version = route.version.as_ref()?;
        Some(ObjectStatus {
            name: slot.name(),
            interface: slot.interface.name.to_owned(),
            version: version.number,
            origin: (*version.code.origin).clone(),
            holds: version.holds(),
            interposers: slot.interposers.list().iter().map(|it| it.type_name().into()).collect(),
            stores,
            counters,
        })
    })
}

impl Display for Status {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.objects.is_empty() {
            writeln!(f, "no objects\n")?;
        }
        let header = ["OBJECT", "INTERFACE", "VERSION", "HOLDS", "INTERPOSERS", "CLASS"];
        table(f, header, &self.objects, |it| {
            let (version, holds) = (it.version.to_string(), it.holds.to_string());
            [
                it.name.clone(),
                it.interface.clone(),
                version,
                holds,
                list(it.interposers.iter().map(|it| short_name(it))),
                it.origin.to_string(),
            ]
        })?;
        write_stores(f, &self.objects)?;
        table(f, ["SWAP", "PHASE", "DELAYED", "AGE"], &self.swaps, |it| {
            let objects = match &it.objects[..] {
                [first, rest @ ..] if rest.len() > 3 => format!("{first} and {} more", rest.len()),
                few => list(few),
            };
            let age = format!("{:.1?}", it.age);
            [objects, it.phase.to_string(), it.held.to_string(), age]
        })?;
        table(f, ["RETIRED", "FILE", "HELD BY"], &self.retired, |it| {
            let what =
                it.version.as_ref().map(|(object, number)| format!("{object} version {number}"));
            let path = it.path.as_ref().map(|path| path.display().to_string());
            [what.unwrap_or("library".into()), path.unwrap_or("(host)".into()), list(&it.holders)]
        })?;
        table(f, ["Left behind", ""], &self.left_behind, |it| {
            [it.path.display().to_string(), it.to_string()]
        })?;
        table(f, ["CALL"], &self.calls, |it| [it.to_string()])?;
        table(f, ["STALL"], self.stall.as_slice(), |it| [it.to_string()])?;
        table(f, ["EVENT", ""], &self.events, |it| [it.sequence.to_string(), it.to_string()])
    }
}

fn write_stores(f: &mut Formatter<'_>, objects: &[ObjectStatus]) -> fmt::Result {
    let stores = objects.iter().flat_map(|object| object.stores.iter().map(move |it| (object, it)));
    let header = ["STORE", "OBJECT", "ENTRIES", "BYTES", "VERSIONS"];
    table(f, header, &Vec::from_iter(stores), |(object, it)| {
        let versions = list(it.versions.keys());
        [
            it.name.clone(),
            object.name.clone(),
            it.entries.to_string(),
            it.bytes.to_string(),
            versions,
        ]
    })?;
    let counters =
        objects.iter().flat_map(|object| object.counters.iter().map(move |it| (object, it)));
    table(
        f,
        ["COUNTER", "OBJECT", "VALUE"],
        &Vec::from_iter(counters),
        |(object, (name, value))| [name.to_string(), object.name.clone(), value.to_string()],
    )
}

/// A type's name without its modules and parameters.
fn short_name(name: &str) -> &str {
    let path = name.split('<').next().unwrap_or(name);
    path.rsplit("::").next().unwrap_or(path)
}

/// Writes aligned columns and a blank line, or nothing if there are no items.
fn table<T, const N: usize>(
    f: &mut Formatter<'_>,
    header: [&str; N],
    items: &[T],
    row: impl Fn(&T) -> [String; N],
) -> fmt::Result {
    if items.is_empty() {
        return Ok(());
    }
    let rows: Vec<_> =
        [header.map(str::to_owned)].into_iter().chain(items.iter().map(row)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [_; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for row in &rows {
        let cells = row.iter().zip(widths);
        let padded =
            cells.map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()));
        writeln!(f, "{}", padded.collect::<String>().trim_end())?;
    }
    writeln!(f)
}
