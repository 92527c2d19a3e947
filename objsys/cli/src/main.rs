//! The `objsys` command.

// Each item that needs `unsafe` says so.
#![deny(unsafe_code)]

mod examine;
mod new;
mod output;
mod stress;
#[expect(unsafe_code, reason = "it calls the C library")]
mod sys;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use output::Verdict;

/// Start a project with hot-swapped plugins, and inspect, check and stress plugin files.
#[derive(Parser)]
#[command(name = "objsys", version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const EXIT_CODES: &str = "\
Exit codes:
  0  Success
  1  The answer is no: `check` found a mismatch, or `stress` a problem
  2  There is no answer: bad arguments, or a file that cannot be used
  3  A plugin crashed or hung under `stress`";

#[derive(Subcommand)]
enum Command {
    /// Make a workspace with an interface, a plugin, a watching host and a stress test
    New(new::New),
    /// Show a plugin's manifest and unloading hazards, without running it
    Inspect(examine::Inspect),
    /// Say whether one build can replace another, without running either
    Check(examine::Check),
    /// Print the C header for a plugin's interfaces, without running it
    Header(examine::Header),
    /// Load, swap and unload a plugin over and over, in a child process
    ///
    /// This runs the plugin's code, with your rights: its constructor, its state transfer, its
    /// destructor and its hooks. Methods are called only if you name them with --call.
    Stress(stress::Command),
    #[command(hide = true, name = stress::CHILD)]
    StressChild { job: String },
}

impl Command {
    fn wants_json(&self) -> bool {
        match self {
            Self::Inspect(it) => it.format.json,
            Self::Check(it) => it.format.json,
            Self::Stress(it) => it.format.json,
            Self::New(_) | Self::Header(_) | Self::StressChild { .. } => false,
        }
    }

    fn run(self) -> anyhow::Result<Verdict> {
        match self {
            Self::New(it) => it.run(),
            Self::Inspect(it) => it.run(),
            Self::Check(it) => it.run(),
            Self::Header(it) => it.run(),
            Self::Stress(it) => it.run(),
            Self::StressChild { job } => stress::serve(&job),
        }
    }
}

fn main() -> ExitCode {
    let command = match Arguments::try_parse() {
        Ok(arguments) => arguments.command,
        // The message may quote an argument with control characters, such as a file name from a
        // glob, so it is escaped.
        Err(mistake) if mistake.use_stderr() => {
            output::print_error(mistake);
            return ExitCode::from(Verdict::Unknown as u8);
        }
        Err(help) => help.exit(),
    };
    let json = command.wants_json();
    let verdict = command.run().unwrap_or_else(|error| {
        output::complain(&error, json);
        Verdict::Unknown
    });
    ExitCode::from(verdict as u8)
}
