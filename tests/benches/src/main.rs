//! Runs the benchmarks, with product and peers in turn, and prints Markdown.
//!
//! To add a suite, write a module in `suites` and list it in [`suites::ALL`].

mod instructions;
mod loops;
mod measure;
mod merge;
mod plot;
mod report;
mod soak;
mod suites;
mod sys;
mod urcu;
mod workload;

use std::path::{Path, PathBuf};
use std::{env, fs, process};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use report::Report;
use suites::Suite;

/// The targets are stated for this many CPUs.
const CPUS: usize = 2;
/// How often a suite is run for its page, unless it repeats its measurements by itself.
const RUNS: usize = 5;

#[derive(Parser)]
#[command(about, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    /// The suites to run; all of them if none is named.
    #[arg(value_parser = PossibleValuesParser::new(
        suites::ALL.iter().map(|suite| PossibleValue::new(suite.name).help(suite.title))
    ))]
    suites: Vec<String>,
    /// Also store the tables and plots in docs/figures.
    #[arg(long, global = true)]
    write: bool,
    /// Run each suite only once.
    #[arg(long, conflicts_with = "write")]
    quick: bool,
    /// Make one run of one suite in this process, and store its page in this folder.
    #[arg(long, hide = true)]
    into: Option<PathBuf>,
    /// Run one probe and print its result: see `measure::in_fresh_process`.
    #[arg(long, hide = true, requires = "size")]
    probe: Option<String>,
    #[arg(long, hide = true)]
    size: Option<u64>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Call, swap and unload for a long time, and check that nothing is lost or leaked.
    Soak(soak::Settings),
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    ensure!(!cfg!(debug_assertions), "run the benchmarks with --release");
    if let (Some(name), Some(size)) = (&arguments.probe, arguments.size) {
        let probe =
            suites::PROBES.iter().find(|probe| probe.name == name).context("no such probe")?;
        println!("{}", (probe.run)(size)?);
        return Ok(());
    }

    let hardware = sys::hardware(sys::confine(CPUS)?);
    let figures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/figures");
    let figures = arguments.write.then_some(figures.as_path());
    if let Some(Command::Soak(settings)) = &arguments.command {
        let report = soak::run(settings, &hardware)?;
        return figures.map_or(Ok(()), |folder| report.write(folder));
    }
    let chosen = |name| arguments.suites.is_empty() || arguments.suites.iter().any(|n| n == name);
    let mut failed = Vec::new();
    for suite in suites::ALL.iter().filter(|suite| chosen(suite.name)) {
        if let Some(folder) = &arguments.into {
            let mut report = Report::new(suite.name, suite.title, suite.name, &hardware);
            return (suite.run)(&mut report).and_then(|()| report.write(folder));
        }
        let is_repeated = suites::REPEATED.contains(&suite.name) && !arguments.quick;
        if let Err(error) = run(suite, if is_repeated { RUNS } else { 1 }, figures) {
            failed.push(format!("{}: {error}", suite.name));
        }
    }
    ensure!(failed.is_empty(), "these suites could not run: {}", failed.join("; "));
    Ok(())
}

/// Each run gets a process, so that none inherits another's heap or threads.
fn run(suite: &Suite, runs: usize, figures: Option<&Path>) -> Result<()> {
    let (folder, file) = (tempfile::tempdir()?, format!("{}.md", suite.name));
    let one_run = |run: usize| {
        let into = folder.path().join(run.to_string());
        let mut child = process::Command::new(env::current_exe()?);
        let status = child.args([suite.name, "--into"]).arg(&into).status()?;
        ensure!(status.success(), "{status}");
        Ok(fs::read_to_string(into.join(&file))?)
    };
    let (pages, stolen) =
        sys::stolen_during(|| (0..runs).map(one_run).collect::<Result<Vec<_>>>())?;
    let mut page = merge::pages(&pages?)?;
    if runs > 1 {
        page += &format!(
            "\nEach figure in a table is the median of {runs} runs in separate processes, with \
             their range. Plots, and counts in the text, are of the first run.\n"
        );
        println!("{page}");
    }
    let stolen = format!("\nThe hypervisor took {:.1}% of the CPUs' time.\n", 100.0 * stolen);
    println!("{stolen}");
    if let Some(figures) = figures {
        for entry in fs::read_dir(folder.path().join("0"))? {
            let entry = entry?;
            fs::copy(entry.path(), figures.join(entry.file_name()))?;
        }
        fs::write(figures.join(file), page + &stolen)?;
    }
    Ok(())
}
