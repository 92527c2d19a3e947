//! The command, as a user runs it. `.ci/slow/packaging.sh` builds and runs what `new` makes.

mod examine;
mod new;
mod stress;

use std::ffi::OsStr;
use std::process::Command;

use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_objsys");

fn objsys(arguments: &[&dyn AsRef<OsStr>]) -> Command {
    let mut command = plugin_builder::command(PROGRAM);
    command.args(arguments);
    command
}

struct Printed {
    out: String,
    err: String,
}

impl Printed {
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

/// Checks the exit code, and that nothing printed could act on a terminal.
#[track_caller]
fn run(mut command: Command, code: i32) -> Printed {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert_eq!(output.status.code(), Some(code), "{out}{err}");
    let is_control = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
    assert!(!out.contains(is_control) && !err.contains(is_control), "{out:?} {err:?}");
    Printed { out, err }
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

#[test]
fn help_lists_the_commands_and_exit_codes() {
    let help = run(objsys(&[&"--help"]), 0).out;
    for part in ["new", "inspect", "check", "header", "stress", "Exit codes"] {
        assert_has(&help, part);
    }
    assert!(!help.contains("stress-child"));
    assert_has(&run(objsys(&[]), 2).err, "Usage");
    assert_has(&run(objsys(&[&"inspect"]), 2).err, "<FILE>");
}

#[test]
fn a_mistaken_argument_is_printed_as_text() {
    let printed = run(objsys(&[&"inspect", &"a", &"b\x1b[2J\x07\u{9b}\r"]), 2);
    assert_has(&printed.err, "unexpected argument");
}
