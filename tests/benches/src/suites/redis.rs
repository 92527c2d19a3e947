//! The example key-value server under `redis-benchmark`, with and without swaps.

#[path = "../../../../examples/redis/protocol.rs"]
mod protocol;
#[path = "../../../../examples/redis/serving.rs"]
mod serving;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use keyspace::{Commands, Response};
use objsys::{Handle, Plugin, Registry};
use tokio::net::TcpListener;
use tokio::runtime;

use super::Suite;
use crate::measure::Runs;
use crate::report::{Report, Target, duration};
use crate::{sys, workload};

pub const SUITE: Suite =
    Suite { name: "redis", title: "A key-value server whose commands are swapped", run };

const KEYS: u64 = 5_000_000;
const ROUNDS: usize = 9;
const REQUESTS: u64 = 50_000;
const BETWEEN_SWAPS: Duration = Duration::from_millis(100);
/// `redis-benchmark` puts a random number of 12 digits for the placeholder.
const LOADS: [&str; 3] = ["GET key:__rand_int__", "SET key:__rand_int__ new", "INCR hits"];

/// Runs a command in this process, and returns its reply.
fn ask(commands: &Handle<dyn Commands>, request: &[&str]) -> Result<String> {
    match commands.run(&Vec::from_iter(request.iter().map(|word| word.as_bytes())))? {
        Response::Reply(reply) => Ok(String::from_utf8(reply)?),
        Response::Wait(_) => bail!("the command would wait"),
    }
}

/// Requests a second, and the 99th percentile in nanoseconds. An error reply fails it.
fn benchmark(port: u16, load: &str) -> Result<[f64; 2]> {
    sys::pin(1);
    let arguments = format!("-h 127.0.0.1 -p {port} -c 50 -n {REQUESTS} -r {KEYS} --csv {load}");
    let output = Command::new("redis-benchmark").args(arguments.split(' ')).output();
    let output = output.context("cannot run redis-benchmark (Debian: redis-tools)")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && complaint.is_empty(), "redis-benchmark said: {complaint}");
    let table = String::from_utf8(output.stdout)?.replace('"', "");
    let (names, values) = table.trim().split_once('\n').context("redis-benchmark gave no table")?;
    let column = |name| {
        let value = names.split(',').zip(values.split(',')).find(|column| column.0 == name);
        anyhow::Ok(value.with_context(|| format!("no {name} in {table}"))?.1.parse::<f64>()?)
    };
    Ok([column("rps")?, 1e6 * column("p99_latency_ms")?])
}

/// Runs `work` on another thread. With a `build`, this one swaps what that returns in at once, and
/// then at each interval.
fn while_swapping<T: Send>(
    registry: &Registry,
    build: Option<&dyn Fn() -> Result<Plugin>>,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    thread::scope(|scope| {
        let (work, mut next) = (scope.spawn(work), Instant::now());
        while let Some(build) = build.filter(|_| !work.is_finished()) {
            registry.swap("db", build()?)?;
            next += BETWEEN_SWAPS;
            thread::sleep(next.saturating_duration_since(Instant::now()));
        }
        work.join().unwrap()
    })
}

fn run(report: &mut Report) -> Result<()> {
    let (registry, build) = (Arc::new(Registry::new()), plugin_builder::rust("keyspace-commands"));
    serving::register_pushes(&registry)?;
    let commands = registry.load::<dyn Commands>("db", workload::open(&build)?)?;
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .on_thread_start(|| sys::pin(0))
        .enable_all()
        .build()?;
    // The keys are made on the server's thread, as a client's are, and so lie in that thread's heap.
    let filler = commands.clone();
    runtime.block_on(runtime.spawn(async move {
        (0..KEYS).try_for_each(|index| {
            ensure!(ask(&filler, &["SET", &format!("key:{index:012}"), "old"])? == "+OK\r\n");
            Ok(())
        })
    }))??;
    let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
    let address = listener.local_addr()?;
    runtime.spawn(serving::serve(listener, registry.clone(), commands.clone()));
    let mut blocked = TcpStream::connect(address)?;
    blocked.set_read_timeout(Some(Duration::from_secs(30)))?;
    blocked.write_all(b"BLPOP jobs 0\r\n")?;

    let open = workload::open(&build)?;
    let builds: [Option<&dyn Fn() -> Result<Plugin>>; 3] =
        [None, Some(&|| workload::open(&build)), Some(&|| Ok(open.clone()))];
    // For each load and each of those, the results of all runs.
    let mut results = LOADS.map(|_| builds.map(|_| Vec::new()));
    for round in 0..ROUNDS {
        for (load, results) in LOADS.iter().zip(&mut results) {
            for side in (0..builds.len()).map(|turn| (round + turn) % builds.len()) {
                let work = || benchmark(address.port(), load);
                results[side].push(while_swapping(&registry, builds[side], work)?);
            }
        }
    }

    let status = registry.status();
    let swaps = status.objects.iter().find(|it| it.name == "db").context("no object")?.version - 1;
    report.text(&format!(
        "The `redis` example on one thread, with 5,000,000 keys and a client that is blocked in \
         `BLPOP` throughout. `redis-benchmark` has the other CPU, and 50 connections over loopback. \
         Runs of {REQUESTS} requests take turns: with no swaps, with ten a second that each open the \
         plugin's file afresh, and with ten a second to a plugin that is already open. The swaps run \
         on either CPU, and there are {swaps} in all. Each figure is \
         `redis-benchmark`'s, as the median of {ROUNDS} runs with their range."
    ));
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for (load, results) in LOADS.iter().zip(results) {
        let name = load.split(' ').next().unwrap_or(load);
        let [quiet, opened, kept] = results
            .map(|runs| [0, 1].map(|column| Runs::from_iter(runs.iter().map(|run| run[column]))));
        let swapped = [("opened for each", &opened), ("already open", &kept)];
        for (swaps, [rate, tail]) in [("none", &quiet)].iter().chain(&swapped) {
            let rate = rate.show(|rate| format!("{rate:.0}"));
            rows.push(vec![format!("`{name}`"), (*swaps).into(), rate, tail.show(duration)]);
        }
        for (swaps, runs) in swapped {
            let times = |column: usize| runs[column].median() / quiet[column].median();
            let what = |figure| format!("`{name}`, plugin {swaps}: {figure}");
            targets.push((what("throughput"), times(0), Target::AtLeast(0.95)));
            targets.push((what("99th percentile"), times(1), Target::AtMost(1.5)));
        }
    }
    report.table(&["Command", "Swaps", "Requests a second", "99th percentile"], &rows);
    report.targets(targets);

    let (sent, hits) =
        ((builds.len() * ROUNDS) as u64 * REQUESTS, ask(&commands, &["INCRBY", "hits", "0"])?);
    ensure!(hits == format!(":{sent}\r\n"), "{sent} increments came to {hits}");
    ensure!(ask(&commands, &["DBSIZE"])? == format!(":{}\r\n", KEYS + 1), "keys were lost");
    ask(&commands, &["RPUSH", "jobs", "done"])?;
    let expected = b"*2\r\n$4\r\njobs\r\n$4\r\ndone\r\n";
    let mut popped = expected.map(|_| 0);
    blocked.read_exact(&mut popped)?;
    ensure!(&popped == expected, "the blocked client got {}", popped.escape_ascii());
    report.text(&format!(
        "No request failed, no key was lost, and all {sent} increments were counted. The blocked \
         client then got an item that the last version pushed."
    ));
    Ok(())
}
