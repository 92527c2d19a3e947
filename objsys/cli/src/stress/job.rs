//! The messages between the parent process and the child.
//!
//! The parent passes the job as the child's argument. The child's standard input is a channel back
//! to the parent, on which the child writes one line of JSON for each message. It does not use
//! standard output, so that nothing a plugin prints can be mistaken for a message.

use std::ffi::OsString;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The hidden subcommand that the child runs.
pub const CHILD: &str = "stress-child";

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub files: Vec<OsString>,
    pub class: String,
    /// Whether every file has a class named `class`. If not, each file's class is chosen by its
    /// interface.
    pub by_name: bool,
    pub methods: Vec<String>,
    pub config: Option<Value>,
    pub seed: u64,
    pub cycles: u32,
    pub threads: u16,
    pub leak_limit: Option<u64>,
    pub timeout: Duration,
}

#[derive(Serialize, Deserialize)]
pub enum Message {
    /// This many cycles are done.
    Progress(u32),
    Finished(Finished),
    /// The job cannot be done, for this reason.
    Refused(String),
}

/// The harness's report, as text and as JSON.
#[derive(Serialize, Deserialize)]
pub struct Finished {
    pub passed: bool,
    pub text: String,
    pub report: Value,
}
