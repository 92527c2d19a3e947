//! Swaps of very many objects.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use objsys::{Registry, SwapOptions};

use super::service::{self, Callers, Service};
use super::{RUNS, spread, times};
use crate::report::Report;

pub fn class(report: &mut Report) -> Result<()> {
    const OBJECTS: usize = 100_000;
    const SHORT_PAUSE: Duration = Duration::from_millis(50);
    report.section(
        "A class of 100,000 objects",
        "One thread calls objects at random, with a sleep of 20 µs between its calls.",
    );
    let (registry, callers) = (Registry::new(), Callers::default());
    let class = registry.class::<dyn Service>(service::class(Duration::ZERO))?;
    let objects =
        (0..OBJECTS).map(|it| class.create(&it.to_string(), &())).collect::<Result<Vec<_>, _>>()?;
    let ways = [
        ("No update, for a second", None),
        ("All together", Some(SwapOptions::new())),
        (
            "All together, with a `max_pause` of 50 ms",
            Some(SwapOptions::new().max_pause(SHORT_PAUSE)),
        ),
        ("`lazy`", Some(SwapOptions::new().lazy(true))),
    ];
    let run = |options: &Option<SwapOptions>| {
        while !registry.status().retired.is_empty() {
            thread::sleep(SHORT_PAUSE);
        }
        callers.during(SHORT_PAUSE, || match options {
            Some(options) => class.update(service::class(Duration::ZERO), options).is_ok(),
            None => (thread::sleep(Duration::from_secs(1)), false).1,
        })
    };
    let runs = thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            while callers.goes_on() {
                let (object, began) = (&objects[random.usize(..OBJECTS)], Instant::now());
                object.touch().unwrap();
                callers.count(began, Duration::ZERO);
                thread::sleep(Duration::from_micros(20));
            }
        });
        let runs =
            Vec::from_iter((0..RUNS).map(|_| ways.each_ref().map(|(_, options)| run(options))));
        callers.stop();
        runs
    });
    let row = |way: usize| {
        let succeeded = runs.iter().filter(|run| run[way].0).count();
        let took = times(runs.iter().map(|run| run[way].1.took)).1;
        let waits = times(runs.iter().map(|run| run[way].1.longest_wait)).1;
        vec![ways[way].0.into(), succeeded.to_string(), took, waits]
    };
    let rows = Vec::from_iter((0..ways.len()).map(row));
    report.table(&["Update", "Runs that updated", "It takes", "Longest wait"], &rows);
    Ok(())
}

pub fn started(report: &mut Report) -> Result<()> {
    const SWAPS: usize = 2000;
    report.section(
        "2,000 swaps started at once",
        "Each is of another object. The threads are the most that the process gained meanwhile, \
         those that destroy the old versions included.",
    );
    let threads = || std::fs::read_dir("/proc/self/task").map(Iterator::count);
    let run = |_| {
        let (registry, new) = (Registry::new(), service::class(Duration::ZERO));
        let names = Vec::from_iter((0..SWAPS).map(|name| name.to_string()));
        names.iter().try_for_each(|name| registry.load::<dyn Service>(name, &new).map(drop))?;
        // The threads of the run before have ended by then.
        thread::sleep(Duration::from_millis(2500));
        let (before, began, mut most) = (threads()?, Instant::now(), 0);
        let swaps = names.iter().map(|name| registry.start_swap(name, &new, &SwapOptions::new()));
        for (index, swap) in Vec::from_iter(swaps).into_iter().enumerate() {
            most = most.max(if index % 50 == 0 { threads()? } else { 0 });
            ensure!(swap.wait()?.states_carried == 1);
        }
        Ok((began.elapsed(), most.saturating_sub(before) as f64))
    };
    let runs = (0..RUNS).map(run).collect::<Result<Vec<_>>>()?;
    let row = vec![
        times(runs.iter().map(|it| it.0)).1,
        spread(runs.iter().map(|it| it.1), |it| it.to_string()).1,
    ];
    report.table(&["All have succeeded after", "Threads"], &[row]);
    Ok(())
}
