//! A key-value server on loopback that speaks Redis's protocol. Its commands are in a plugin, and
//! its data is in stores, so a new build is swapped in without pausing any client.

mod protocol;
mod serving;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Parser;
use keyspace::Commands;
use objsys::Registry;
use objsys::watch::{WatchOptions, Watcher};
use tokio::net::TcpListener;

/// Serves Redis's protocol on loopback from a plugin, and swaps in each new build of it
#[derive(Parser)]
struct Arguments {
    /// The plugin to watch, such as target/release/libkeyspace_commands.so
    plugin: PathBuf,
    /// 0 for any that is free
    #[arg(long, default_value_t = 6380)]
    port: u16,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Arguments { plugin, port } = Arguments::parse();
    let registry = Arc::new(Registry::new());
    serving::register_pushes(&registry)?;
    let options = WatchOptions::new().on_event(|event| println!("{event}"));
    // SAFETY: the user trusts whoever can write to this path.
    let _watcher =
        unsafe { Watcher::file_with::<dyn Commands>(&registry, "db", &plugin, &options)? };
    let commands = registry
        .get::<dyn Commands>("db")
        .with_context(|| format!("{} has to hold the commands to begin with", plugin.display()))?;

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("serving on {}", listener.local_addr()?);
    serving::serve(listener, registry, commands).await;
    Ok(())
}
