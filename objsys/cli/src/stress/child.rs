//! The process that runs the plugin.

use std::fs::File;
use std::io::Write;
use std::process;
use std::sync::Arc;

use anyhow::Result;
use objsys::SwapOptions;
use objsys::stress::Stress;

use super::job::{Finished, Job, Message};
use crate::output::Verdict;
use crate::sys;

#[expect(unsafe_code, reason = "it runs the plugin")]
pub fn serve(job: &str) -> Result<Verdict> {
    let job: Job = serde_json::from_str(job)?;
    let parent = Arc::new(sys::channel_to_parent()?);
    sys::die_with_parent();
    // If the parent died before that took effect, this message cannot be sent, and the child exits.
    send(&parent, &Message::Progress(0));

    // The harness gets shorter timeouts than the parent has, because it can say what hung. The
    // parent can only say that the cycle did.
    let step_timeout = job.timeout / 3;
    let listener = parent.clone();
    // SAFETY: the user asked for these files to be run, and this process does nothing else.
    let mut stress = unsafe { Stress::new(&job.files) }
        .seed(job.seed)
        .cycles(job.cycles)
        .threads(job.threads.into())
        .config(&job.config)
        .patience(step_timeout)
        .swap(SwapOptions::new().deadline(step_timeout))
        .on_cycle(move |report| send(&listener, &Message::Progress(report.cycles)));
    if job.by_name {
        stress = stress.class(&job.class);
    }
    if let Some(bytes) = job.leak_limit {
        stress = stress.leak_limit(bytes);
    }
    // SAFETY: the user named the methods, and the help says what they are given.
    let message = match unsafe { stress.run_untyped(&job.class, &job.methods) } {
        Ok(report) => Message::Finished(Finished {
            passed: report.passed(),
            text: report.to_string(),
            report: serde_json::to_value(report)?,
        }),
        Err(reason) => Message::Refused(reason),
    };
    send(&parent, &message);
    Ok(Verdict::Yes)
}

fn send(mut parent: &File, message: &Message) {
    let line = serde_json::to_string(message).expect("it has only text and numbers") + "\n";
    if parent.write_all(line.as_bytes()).is_err() {
        process::exit(Verdict::Unknown as i32);
    }
}
