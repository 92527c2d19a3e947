//! The example server under `wrk`, while its handler is swapped, against the handler linked in.

#[path = "../../../../examples/server/routes.rs"]
mod routes;
#[path = "../../../../plugins/visits/src/visits.rs"]
mod visits;

use std::cell::Cell;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use handler::{Handler, Reply};
use objsys::watch::Watcher;
use objsys::{CallError, Registry};
use tokio::net::TcpListener;
use tokio::runtime::{self, Runtime};

use super::Suite;
use crate::measure::in_turn;
use crate::report::{Report, Target};
use crate::sys;

pub const SUITE: Suite =
    Suite { name: "server", title: "A web server whose handler is swapped", run };

const ROUNDS: usize = 5;
/// Each run of `wrk` lasts a second, which is this many ticks.
const TICKS: u32 = 10;

/// A server, and the totals of all runs against it.
struct Server {
    address: SocketAddr,
    handled: Arc<AtomicU64>,
    answered: Cell<u64>,
    failed: Cell<u64>,
}

impl Server {
    fn start(
        runtime: &Runtime,
        handle: impl Fn(&str, &str) -> Result<Reply, CallError> + Send + Sync + 'static,
    ) -> Result<Self> {
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
        let (address, handled) = (listener.local_addr()?, Arc::new(AtomicU64::new(0)));
        let count = handled.clone();
        let app = routes::to(move |method, path| {
            count.fetch_add(1, Relaxed);
            handle(method, path)
        });
        runtime.spawn(axum::serve(listener, app).into_future());
        let (answered, failed) = Default::default();
        Ok(Self { address, handled, answered, failed })
    }

    /// Requests for each second.
    fn rate(&self, each_tick: impl Fn(u32)) -> Result<f64> {
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-c32", "-d1s", &format!("http://{}/", self.address)]);
        let on_the_second_cpu = move || {
            sys::pin(1);
            wrk.stdout(Stdio::piped()).spawn()
        };
        let wrk = thread::spawn(on_the_second_cpu).join().unwrap()?;
        let start = Instant::now();
        for tick in 0..TICKS {
            thread::sleep((Duration::from_secs(1) * tick / TICKS).saturating_sub(start.elapsed()));
            each_tick(tick);
        }
        let output = String::from_utf8(wrk.wait_with_output()?.stdout)?;
        let numbers = |words| {
            let lines = output.lines().filter(move |line| line.contains(words));
            lines.flat_map(|line| line.split([' ', ','])).filter_map(|it| it.parse::<f64>().ok())
        };
        let first = |words| numbers(words).next().with_context(|| format!("wrk said: {output}"));
        let failed: f64 = numbers("Socket errors").chain(numbers("Non-2xx")).sum();
        self.failed.set(self.failed.get() + failed as u64);
        self.answered.set(self.answered.get() + first(" requests in ")? as u64);
        first("Requests/sec")
    }
}

fn run(report: &mut Report) -> Result<()> {
    Command::new("wrk").arg("-v").output().context("cannot run wrk (Debian: wrk)")?;
    let folder = tempfile::tempdir()?;
    let (file, build) = (folder.path().join("site.so"), fs::read(plugin_builder::rust("visits"))?);
    // A build is known by its content, so one more byte makes a new one.
    let builds = [0, 1].map(|number| folder.path().join(number.to_string()));
    fs::write(&builds[0], &build)?;
    fs::write(&builds[1], [&build[..], &[0]].concat())?;
    let install = |number: u32| {
        let staged = file.with_extension("new");
        fs::hard_link(&builds[number as usize % 2], &staged)
            .and_then(|()| fs::rename(staged, &file))
    };
    install(1)?;

    let registry = Arc::new(Registry::new());
    // SAFETY: only this function writes to the folder.
    let _watcher = unsafe { Watcher::file::<dyn Handler>(&registry, "site", &file)? };
    let site = registry.get::<dyn Handler>("site")?;
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .on_thread_start(|| sys::pin(0))
        .enable_all()
        .build()?;
    let (visits, plugin) = (visits::Visits::default(), site.clone());
    let linked = Server::start(&runtime, move |method, path| Ok(visits.handle(method, path)))?;
    let swapped = Server::start(&runtime, move |method, path| plugin.handle(method, path))?;
    let rates = in_turn(
        ROUNDS,
        &[&|| linked.rate(|_| ()).unwrap(), &|| {
            swapped.rate(|tick| install(tick).unwrap()).unwrap()
        }],
    );
    drop(runtime);

    let (runs, swaps) = (ROUNDS + 1, registry.status().objects[0].version - 1);
    report.text(&format!(
        "The routes and the handler of the `server` example, on one thread. `wrk` has the other CPU, \
         and 32 connections over loopback. Ten times a second a new build is renamed into place, \
         and the watcher opens it and swaps it in, on either CPU: {swaps} swaps in {runs} \
         runs of a second. A rate is the median of all runs but the first. Requests that are in \
         flight as a run ends are handled, but `wrk` does not count their answers."
    ));
    let row = |(name, server): (&str, &Server), rate: f64| {
        let counts =
            [rate as u64, server.handled.load(Relaxed), server.answered.get(), server.failed.get()];
        [name.into()].into_iter().chain(counts.map(|it| it.to_string())).collect()
    };
    report.table(
        &["Handler", "Requests a second", "Handled", "Answered", "Failed"],
        &[row(("linked in", &linked), rates[0]), row(("plugin, swapped", &swapped), rates[1])],
    );
    let last = site.handle("GET", "/")?.body;
    let counted = last.rsplit(' ').next().unwrap_or_default().trim().parse::<u64>()? - 1;
    report.text(&format!("The plugin's own count, carried through every swap, is {counted}."));
    let what = "throughput against the handler linked in".into();
    report.targets([(what, rates[1] / rates[0], Target::AtLeast(0.95))]);
    ensure!(swapped.failed.get() == 0, "requests failed");
    ensure!(counted == swapped.handled.load(Relaxed), "the plugin's count is not exact");
    ensure!(swaps >= runs as u64 * u64::from(TICKS) * 9 / 10, "too few builds were swapped in");
    Ok(())
}
