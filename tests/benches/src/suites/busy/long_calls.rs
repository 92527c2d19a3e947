//! Swaps beside calls that take from milliseconds to longer than the deadline.

use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::{StreamExt, stream};
use objsys::{Error, Registry, SwapOptions};

use super::service::{Callers, Service, class, runtime};
use super::{RUNS, side_by_side, spread, times, verdict};
use crate::report::{Report, Target, ratio};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
/// Long enough for a delayed call of a few milliseconds to end.
const TAIL: Duration = Duration::from_millis(50);

pub fn hopeless(report: &mut Report) -> Result<()> {
    report.section(
        "A swap that cannot succeed",
        "64 async clients make calls of 5 ms, and one call to the same method takes 30 s. The swap \
         fails after 10 s. Their rate is against that of the two seconds before. The three kinds \
         of swap run side by side.",
    );
    const KINDS: [&str; 3] = ["An object", "A group of 8", "A class of 8"];
    let run = |kind: usize| {
        let (registry, runtime, callers) = (Registry::new(), runtime(), Arc::<Callers>::default());
        let objects = registry.class::<dyn Service>(class(Duration::ZERO))?;
        let names = Vec::from_iter((0..[1, 8, 8][kind]).map(|name| name.to_string()));
        let services =
            names.iter().map(|it| objects.create(it, &())).collect::<Result<Vec<_>, _>>()?;
        callers.start_clients(&runtime, &services);
        runtime.spawn(async move { services[0].work(30 * SECOND).await });
        let ((), before) = callers.during(Duration::ZERO, || sleep(2 * SECOND));
        let (new, options) = (class(Duration::ZERO), SwapOptions::new());
        let (result, seen) = callers.during(TAIL, || match kind {
            2 => objects.update(&new, &options),
            _ => registry.swap_group(names.iter().map(|name| (name, &new)), &options),
        });
        callers.stop();
        ensure!(matches!(result, Err(Error::TimedOut { .. })), "{result:?}");
        Ok((seen.calls_per_second / before.calls_per_second, seen.longest_wait))
    };
    let runs = (0..RUNS).map(|_| side_by_side(0..KINDS.len(), run)).collect::<Result<Vec<_>>>()?;
    let row = |kind: usize| {
        let (rate, rates) = spread(runs.iter().map(|run| run[kind].0), ratio);
        let (wait, waits) = times(runs.iter().map(|run| run[kind].1));
        let waited = verdict("under 100 ms", wait < 100 * MILLISECOND);
        vec![KINDS[kind].into(), rates, Target::AtLeast(0.9).judge(rate), waits, waited]
    };
    let rows = Vec::from_iter((0..KINDS.len()).map(row));
    report.table(&["Swap of", "Rate", "Target", "Longest wait", "Target"], &rows);
    Ok(())
}

pub fn overlapping(report: &mut Report) -> Result<()> {
    report.section(
        "Overlapping blocking calls",
        "Eight threads make blocking calls of one length, evenly out of step. Each run begins its \
         swap at another point of their cycle, and all runs go side by side.",
    );
    let lengths = [100, 500, 2000, 4000].map(Duration::from_millis);
    let run = |(length, run): (Duration, usize)| {
        let (registry, callers) = (Registry::new(), Callers::default());
        let service = registry.load::<dyn Service>("service", class(Duration::ZERO))?;
        thread::scope(|scope| {
            for _ in 0..8 {
                sleep(length / 8);
                scope.spawn(|| {
                    while callers.goes_on() {
                        let began = Instant::now();
                        service.block(length).unwrap();
                        callers.count(began, length);
                    }
                });
            }
            sleep((length / 8).mul_f64((run as f64 + 0.5) / RUNS as f64));
            let swap = || (registry.swap("service", class(Duration::ZERO)), callers.stop()).0;
            let (result, seen) = callers.during(length + TAIL, swap);
            Ok(result.map(|_| seen)?)
        })
    };
    let cases = lengths.into_iter().flat_map(|length| (0..RUNS).map(move |run| (length, run)));
    let runs = side_by_side(cases, run)?;
    let row = |(length, runs): (Duration, &[super::service::Seen])| {
        let (took, cell) = spread(runs.iter().map(|it| it.took.div_duration_f64(length)), ratio);
        let (_, waits) =
            spread(runs.iter().map(|it| it.longest_wait.div_duration_f64(length)), ratio);
        vec![format!("{length:?}"), cell, Target::AtMost(2.0).judge(took), waits]
    };
    let rows = Vec::from_iter(lengths.into_iter().zip(runs.chunks(RUNS)).map(row));
    report.table(&["A call", "The swap, in calls", "Target", "Longest wait, in calls"], &rows);
    Ok(())
}

pub fn unpolled(report: &mut Report) -> Result<()> {
    report.section(
        "Futures that are not being polled",
        "The 64 clients again, and a `buffer_unordered(16)` of 10 ms calls to the same method. Its \
         consumer does something else before it takes each result, and meanwhile polls none of \
         them. The waits include those of the buffered calls, which the consumer lengthens even \
         with no swap. Each run begins its swap at another point of the consumer's cycle.",
    );
    let consumers = [("calls the object, for 5 ms", true, 5), ("sleeps for 20 ms", false, 20)];
    let run = |calls: bool, millis: u32, run: u32| {
        let (registry, runtime, callers) = (Registry::new(), runtime(), Arc::<Callers>::default());
        let service = registry.load::<dyn Service>("service", class(Duration::ZERO))?;
        callers.start_clients(&runtime, std::slice::from_ref(&service));
        let stream = async {
            let next = || callers.goes_on().then(|| callers.work(&service, 10 * MILLISECOND));
            let consume = async |()| match calls {
                true => callers.work(&service, millis * MILLISECOND).await,
                false => tokio::time::sleep(millis * MILLISECOND).await,
            };
            stream::iter(std::iter::from_fn(next)).buffer_unordered(16).for_each(consume).await;
        };
        thread::scope(|scope| {
            let (runtime, stream) = (&runtime, stream);
            let swap = scope.spawn(|| {
                let ((), before) =
                    callers.during(Duration::ZERO, || sleep(SECOND + run * 67 * MILLISECOND));
                let (result, seen) =
                    callers.during(SECOND / 2, || registry.swap("service", class(Duration::ZERO)));
                callers.stop();
                anyhow::Ok(result.map(|_| (before, seen))?)
            });
            runtime.block_on(stream);
            swap.join().unwrap()
        })
    };
    let mut rows = Vec::new();
    for (name, calls, millis) in consumers {
        let runs =
            (0..RUNS as u32).map(|index| run(calls, millis, index)).collect::<Result<Vec<_>>>()?;
        let (wait, waits) = times(runs.iter().map(|it| it.1.longest_wait));
        rows.push(vec![
            name.into(),
            times(runs.iter().map(|it| it.1.took)).1,
            spread(runs.iter().map(|it| it.1.calls_per_second / it.0.calls_per_second), ratio).1,
            times(runs.iter().map(|it| it.0.longest_wait)).1,
            waits,
            verdict("under 1 s", wait < SECOND),
        ]);
    }
    let header = [
        "The consumer",
        "The swap",
        "Rate meanwhile",
        "Longest wait, no swap",
        "Longest wait",
        "Target",
    ];
    report.table(&header, &rows);
    Ok(())
}

pub fn too_large(report: &mut Report) -> Result<()> {
    report.section(
        "A state that cannot be carried in time",
        "The 64 clients call an object whose `save` takes 1.5 s, where `max_pause` is 1 s and the \
         deadline 10 s. The runs go side by side.",
    );
    let runs = side_by_side(0..RUNS, |_| {
        let (registry, runtime, callers) = (Registry::new(), runtime(), Arc::<Callers>::default());
        let service = registry.load::<dyn Service>("service", class(3 * SECOND / 2))?;
        callers.start_clients(&runtime, &[service]);
        sleep(TAIL);
        let (result, seen) =
            callers.during(TAIL, || registry.swap("service", class(Duration::ZERO)));
        callers.stop();
        match result {
            Err(Error::TimedOut { needed_pause: Some(needed), .. }) => {
                Ok([seen.took, seen.longest_wait, needed])
            }
            other => bail!("{other:?}"),
        }
    })?;
    let row = Vec::from_iter((0..3).map(|column| times(runs.iter().map(|run| run[column])).1));
    report.table(&["It gives up after", "Longest wait", "The pause that it says it needs"], &[row]);
    Ok(())
}
