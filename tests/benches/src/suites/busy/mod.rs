//! What a swap does to the callers of a busy service, by their own clocks.

mod long_calls;
mod many;
mod service;

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::Suite;
use crate::measure::Runs;
use crate::report::{Report, duration};

pub const SUITE: Suite = Suite { name: "busy", title: "Swaps of a busy service", run };

const RUNS: usize = 5;

fn run(report: &mut Report) -> Result<()> {
    report.text(&format!(
        "Every swap carries state and has the default options, unless its row says otherwise. A \
         wait is the time by which a call took longer than it was meant to, by its caller's clock. \
         Each figure is the median of {RUNS} runs, with their range."
    ));
    long_calls::hopeless(report)?;
    long_calls::overlapping(report)?;
    long_calls::unpolled(report)?;
    long_calls::too_large(report)?;
    many::class(report)?;
    many::started(report)
}

/// Runs each of `cases` on a thread of its own. It suits those that mostly sleep.
fn side_by_side<C: Send, T: Send>(
    cases: impl IntoIterator<Item = C>,
    run: impl Fn(C) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let running = Vec::from_iter(cases.into_iter().map(|case| scope.spawn(|| run(case))));
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Returns the median, and a cell that shows it with the range.
fn spread(samples: impl IntoIterator<Item = f64>, show: impl Fn(f64) -> String) -> (f64, String) {
    let runs = Runs::from_iter(samples);
    (runs.median(), runs.show(show))
}

fn times(samples: impl IntoIterator<Item = Duration>) -> (Duration, String) {
    let (middle, cell) = spread(samples.into_iter().map(|it| it.as_nanos() as f64), duration);
    (Duration::from_nanos(middle as u64), cell)
}

fn verdict(target: &str, met: bool) -> String {
    format!("{target}: {}", if met { "met" } else { "**missed**" })
}
