//! Calls beside the libraries that a user would pick instead. The program that times them is in
//! `tests/benches/peers`, so that the peers are no part of this workspace's builds.

use std::collections::BTreeMap;
use std::env;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::Suite;
use crate::measure::Runs;
use crate::report::{Report, Target, duration, ratio};

pub const SUITE: Suite =
    Suite { name: "peers", title: "Against abi_stable, stabby and hot-lib-reloader", run };

const RUNS: usize = 7;
const LIBRARIES: [&str; 4] = ["objsys", "abi_stable", "stabby", "hot-lib-reloader"];

/// A row of the tables, with the program's names for objsys's call and for the peers'.
#[derive(Clone, Copy)]
struct Call {
    title: &'static str,
    ours: &'static str,
    theirs: &'static str,
}

const CALLS: [Call; 7] = [
    Call { title: "Trivial", ours: "trivial", theirs: "trivial" },
    Call { title: "`&str` in, `String` out", ours: "text", theirs: "text" },
    Call { title: "A struct in, by reference", ours: "struct-in", theirs: "struct-in" },
    Call { title: "The same, made of borrows", ours: "struct-in-borrowed", theirs: "struct-in" },
    Call { title: "The same, as a native type", ours: "struct-in-native", theirs: "struct-in" },
    Call { title: "A struct out", ours: "struct-out", theirs: "struct-out" },
    Call { title: "Async, ready at once", ours: "async", theirs: "async" },
];

/// For each call and library, its nanoseconds in each run.
struct Times(BTreeMap<(String, String), Vec<f64>>);

fn run(report: &mut Report) -> Result<()> {
    report.text(&format!(
        "Each figure is the median of {RUNS} runs of a program, with their range. In a run, the \
         libraries take turns for 31 samples, and load the same plugin file. A ratio is taken \
         within each run. The struct has a `String`, a `Vec` of eight `String`s and a `Vec` of \
         eight numbers."
    ));
    let times = Times::measure()?;

    report.section(
        "Each in its best use",
        "abi_stable and stabby call a trait object, and both sides use their strings and vectors, \
         so nothing is copied. abi_stable's futures are async-ffi's. Neither can unload. \
         hot-lib-reloader passes Rust's own types unchecked, and has no async calls. objsys copies \
         owned values, so that none points into a plugin or its heap.",
    );
    let row = |Call { title, ours, theirs }| {
        let call = |library| if library == "objsys" { ours } else { theirs };
        let cells = LIBRARIES.map(|library| times.show(call(library), library));
        [title.into()].into_iter().chain(cells).collect()
    };
    report.table(&[&["Call"][..], &LIBRARIES].concat(), &CALLS.map(row));

    let row = |Call { title, ours, theirs }| {
        let cells = |peer: Option<Runs>, target: Option<Target>| {
            let Some(ratios) = times.against(ours, peer) else { return Default::default() };
            [ratios.show(ratio), target.map_or("none".into(), |it| it.judge(ratios.median()))]
        };
        let target = (ours != "trivial").then_some(Target::AtMost(1.25));
        let stable = cells(times.of_faster(theirs), target);
        let hot = cells(times.of(theirs, "hot-lib-reloader"), Some(Target::AtMost(1.0)));
        [title.into()].into_iter().chain(stable).chain(hot).collect()
    };
    let faster = "objsys against the faster of abi_stable and stabby";
    report
        .table(&["Call", faster, "Target", "Against hot-lib-reloader", "Target"], &CALLS.map(row));

    report.section(
        "With `std`'s types in the host",
        "A host that keeps its data in `std`'s types has to convert them for abi_stable and stabby. \
         The plugin still uses theirs. objsys does the same work as above.",
    );
    let row = |&Call { title, ours, .. }| {
        let converting = format!("{ours}-std");
        let ratios = times.against(ours, times.of_faster(&converting))?.show(ratio);
        let [first, second] = ["abi_stable", "stabby"].map(|it| times.show(&converting, it));
        Some(vec![title.into(), times.show(ours, "objsys"), first, second, ratios])
    };
    let rows = Vec::from_iter(CALLS.iter().filter_map(row));
    report.table(&["Call", "objsys", "abi_stable", "stabby", "Against the faster"], &rows);
    Ok(())
}

impl Times {
    fn measure() -> Result<Self> {
        let cargo = |command: &[&str]| {
            let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
            cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("peers"));
            let output = cargo.args(command).arg("--release");
            let output = output.stderr(Stdio::inherit()).output()?;
            ensure!(output.status.success(), "`cargo {}` failed for the peers", command[0]);
            Ok(String::from_utf8(output.stdout)?)
        };
        cargo(&["build", "--workspace"])?;
        let mut runs = BTreeMap::<_, Vec<_>>::new();
        for _ in 0..RUNS {
            for line in cargo(&["run", "--quiet"])?.lines() {
                let words = <[&str; 3]>::try_from(Vec::from_iter(line.split(' '))).ok();
                let [call, library, time] =
                    words.with_context(|| format!("cannot read `{line}`"))?;
                runs.entry((call.into(), library.into())).or_default().push(time.parse()?);
            }
        }
        Ok(Self(runs))
    }

    fn each(&self, call: &str, library: &str) -> Option<impl Iterator<Item = f64>> {
        Some(self.0.get(&(call.into(), library.into()))?.iter().copied())
    }

    fn of(&self, call: &str, library: &str) -> Option<Runs> {
        self.each(call, library).map(Runs::from_iter)
    }

    fn show(&self, call: &str, library: &str) -> String {
        self.of(call, library).map_or("none".into(), |runs| runs.show(duration))
    }

    /// The faster of abi_stable and stabby, in each run.
    fn of_faster(&self, call: &str) -> Option<Runs> {
        let pairs = self.each(call, "abi_stable")?.zip(self.each(call, "stabby")?);
        Some(pairs.map(|(first, second)| first.min(second)).collect())
    }

    /// objsys's time over a peer's, in each run.
    fn against(&self, call: &str, peer: Option<Runs>) -> Option<Runs> {
        Some(self.of(call, "objsys")?.over(&peer?))
    }
}
