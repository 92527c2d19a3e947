//! `objsys stress`. Each class is tested in a child process, so that the parent can report a crash.

mod child;
mod job;
mod outcome;
mod parent;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use objsys::Inspection;

pub use child::serve;
pub use job::CHILD;

use self::job::Job;
use self::outcome::Summary;
use crate::output::{Format, Verdict};

/// The default number of cycles. It is lower on systems that never unmap code, where a process can
/// load only a limited number of versions.
const CYCLES: u32 = if objsys::Plugin::CAN_UNMAP { 50 } else { 15 };

#[derive(clap::Args)]
pub struct Command {
    /// A plugin, or several builds of one, oldest first
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Call these methods from several threads meanwhile, with numbers below 16 and short strings
    #[arg(long, value_name = "METHOD", value_delimiter = ',')]
    call: Vec<String>,
    /// Test only this class [default: each class of the first file]
    #[arg(long, value_name = "NAME")]
    class: Option<String>,
    /// The configuration for the class's constructor
    #[arg(long, value_name = "JSON", value_parser = parse_json)]
    config: Option<serde_json::Value>,
    /// How many cycles of a load, some swaps and an unload
    #[arg(long, value_name = "N", default_value_t = CYCLES, value_parser = value_parser!(u32).range(1..))]
    cycles: u32,
    /// Repeat the choices of an earlier run [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many threads make the calls
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u16).range(1..=1024))]
    threads: u16,
    /// How many bytes each version may leave behind [default: 16384]
    #[arg(long, value_name = "BYTES")]
    leak_limit: Option<u64>,
    /// How long one cycle may take before it counts as a hang
    #[arg(long, value_name = "SECONDS", default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    timeout: u32,
    #[command(flatten)]
    pub format: Format,
}

fn parse_json(text: &str) -> serde_json::Result<serde_json::Value> {
    serde_json::from_str(text)
}

impl Command {
    pub fn run(self) -> Result<Verdict> {
        let plugins = self.files.iter().map(Inspection::of);
        let plugins = plugins.collect::<Result<Vec<_>, _>>()?;
        let all: Vec<_> = plugins[0].classes().collect();
        let is_chosen = |class: &&str| self.class.as_deref().is_none_or(|it| it == *class);
        let classes: Vec<_> = all.iter().copied().filter(is_chosen).collect();
        ensure!(
            !classes.is_empty(),
            "{} has no class `{}`; it has {}",
            self.files[0].display(),
            self.class.as_deref().unwrap_or_default(),
            all.join(", ")
        );

        // The seed has only 32 bits, so that a JSON reader that has only floats still reads it
        // exactly.
        let seed = self.seed.unwrap_or_else(|| fastrand::u32(..).into());
        let job = |class: &str| Job {
            files: self.files.iter().map(OsString::from).collect(),
            class: class.to_owned(),
            by_name: plugins.iter().all(|it| it.classes().any(|it| it == class)),
            methods: self.call.clone(),
            config: self.config.clone(),
            seed,
            cycles: self.cycles,
            threads: if self.call.is_empty() { 0 } else { self.threads },
            leak_limit: self.leak_limit,
            timeout: Duration::from_secs(self.timeout.into()),
        };
        let outcomes = classes.iter().map(|class| parent::supervise(&job(class)));
        let outcomes = outcomes.collect::<Result<_>>()?;
        let summary = Summary::new(seed, self.call, outcomes);
        self.format.print(&summary)?;
        Ok(summary.verdict())
    }
}
