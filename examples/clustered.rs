//! The classic example from the K42 operating system. While every CPU adds to a shared counter, the
//! counter is swapped for a clustered one, with a part for each CPU, and then back again.

use std::error::Error;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use counter::Meter;
use objsys::{CallError, Handle, Plugin, Registry};

const SPELL: Duration = Duration::from_millis(300);

static STOP: AtomicBool = AtomicBool::new(false);

fn main() -> Result<(), Box<dyn Error>> {
    // SAFETY: this is the workspace's own plugin.
    let plugin = unsafe { Plugin::open(plugin_builder::rust("meters"))? };
    let registry = Registry::new();
    let hits = registry.load::<dyn Meter>("hits", plugin.class("Shared")?)?;

    let threads = thread::available_parallelism()?.get();
    let spawn = |hits| thread::spawn(move || add_until_stopped(&hits));
    let callers: Vec<_> = vec![hits.clone(); threads].into_iter().map(spawn).collect();

    if cfg!(debug_assertions) {
        println!("this is a debug build: pass --release for rates that mean something");
    }
    println!("{threads} threads add to one counter");
    measure("Shared", &hits)?;
    for class in ["PerCpu", "Shared"] {
        let report = registry.swap("hits", plugin.class(class)?)?;
        println!("swapped, with callers paused for {:.1?}", report.paused);
        measure(class, &hits)?;
    }

    STOP.store(true, Relaxed);
    let mut made = 0;
    for caller in callers {
        made += caller.join().map_err(|_| "a caller panicked")??;
    }
    let total = hits.total()?;
    println!("{made} calls made, {total} counted");
    if made != total {
        return Err("the total is not exact".into());
    }
    Ok(())
}

fn add_until_stopped(hits: &Handle<dyn Meter>) -> Result<u64, CallError> {
    let mut made = 0;
    while !STOP.load(Relaxed) {
        hits.add(1)?;
        made += 1;
    }
    Ok(made)
}

fn measure(class: &str, hits: &Handle<dyn Meter>) -> Result<(), CallError> {
    let (before, began) = (hits.total()?, Instant::now());
    thread::sleep(SPELL);
    let rate = (hits.total()? - before) as f64 / began.elapsed().as_secs_f64();
    println!("{class}: {:.1} million calls a second", rate / 1e6);
    Ok(())
}

#[test]
fn the_total_is_exact() {
    main().unwrap();
}
