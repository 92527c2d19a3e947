//! Everything that the command prints. It is all escaped, so that no file name, message or plugin
//! can send control characters to the terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;

/// The exit code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Yes = 0,
    No = 1,
    Unknown = 2,
    Crash = 3,
}

impl From<bool> for Verdict {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}

#[derive(clap::Args)]
pub struct Format {
    /// Print the result, or the error, as JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    pub fn print(&self, report: &(impl Display + Serialize)) -> Result<()> {
        if self.json { print_json(report) } else { print(report) }
    }
}

/// Prints text, with one newline at its end.
pub fn print(text: impl Display) -> Result<()> {
    write_line(&printable(text.to_string().trim_end()))
}

fn print_json(value: &impl Serialize) -> Result<()> {
    // JSON already escapes the ASCII control characters. Any others can only be inside strings,
    // where a `\u` escape is valid.
    let json = replace_controls(&serde_json::to_string_pretty(value)?, |c| {
        let escape = |unit: &u16| format!("\\u{unit:04x}");
        c.encode_utf16(&mut [0; 2]).iter().map(escape).collect()
    });
    write_line(&json)
}

fn write_line(line: &str) -> Result<()> {
    match writeln!(io::stdout(), "{line}") {
        // The reader has closed the pipe, as `head` does. The exit code still gives the answer.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn complain(error: &anyhow::Error, json: bool) {
    // The messages of objsys's own errors already end with their causes.
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(|cause| format!(": {cause}")) {
        if !message.ends_with(&cause) {
            message += &cause;
        }
    }
    if json {
        // If this fails, the line below still reports the error.
        _ = print_json(&serde_json::json!({ "error": message }));
    }
    print_error(format!("error: {}", message.replace('\n', "\\n")));
}

pub fn print_error(text: impl Display) {
    // There is nowhere left to report a failure of this.
    _ = writeln!(io::stderr(), "{}", printable(text.to_string().trim_end()));
}

/// Escapes every character that a terminal would act on, except for newlines.
fn printable(text: &str) -> String {
    replace_controls(text, |c| c.escape_default().collect())
}

fn replace_controls(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        // `escape_debug` knows what is unprintable, which includes the marks that reorder text.
        if matches!(c, '\n' | ' '..='~') || c.escape_debug().len() == 1 {
            safe.push(c);
        } else {
            safe += &spell(c);
        }
    }
    safe
}
