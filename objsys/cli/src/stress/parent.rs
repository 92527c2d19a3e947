//! Starts a child, follows its progress, and finds out how it ended.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, PipeReader, Read};
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};

use super::job::{CHILD, Job, Message};
use super::outcome::{Ending, Outcome};
use crate::sys;

/// How much of the plugin's output is kept.
const TAIL_BYTES: usize = 4096;

pub fn supervise(job: &Job) -> Result<Outcome> {
    let (mut child, channel, tail) = start(job).context("cannot start a child process")?;
    let style = ProgressStyle::with_template("{msg} [{wide_bar}] {pos}/{len} cycles")?;
    let bar = ProgressBar::new(job.cycles.into())
        .with_style(style.progress_chars("=> "))
        .with_message(job.class.clone());

    // The lines end when the child does, or when it has been silent for the job's timeout.
    let lines = BufReader::new(channel).lines().map_while(Result::ok);
    let (mut cycles, mut last, mut heard) = (0, None, Instant::now());
    for message in lines.filter_map(|line| serde_json::from_str(&line).ok()) {
        match message {
            Message::Progress(done) => cycles = done,
            message => last = Some(message),
        }
        heard = Instant::now();
        bar.set_position(cycles.into());
    }
    let status = reap(&mut child, heard + job.timeout)?;
    bar.finish_and_clear();

    let ending = match (status, last) {
        (_, Some(Message::Refused(reason))) => bail!(reason),
        (Some(status), Some(Message::Finished(it))) if status.success() => match it.passed {
            true => Ending::Passed { report: it },
            false => Ending::Failed { report: it },
        },
        (Some(status), _) => {
            Ending::Crashed { status: status.to_string(), signal: sys::fatal_signal(status) }
        }
        (None, _) => Ending::Hung { seconds: job.timeout.as_secs() },
    };
    Ok(Outcome { class: job.class.clone(), ending, cycles, output: tail.text() })
}

fn start(job: &Job) -> io::Result<(Child, Box<dyn Read>, Tail)> {
    let (ours, theirs) = sys::channel_from_child(job.timeout)?;
    let (reader, writer) = io::pipe()?;
    let tail = Tail::follow(reader)?;
    let child = Command::new(env::current_exe()?)
        .arg(CHILD)
        .arg(serde_json::to_string(job)?)
        .stdin(theirs)
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()?;
    Ok((child, ours, tail))
}

/// Waits for the child to exit, and kills it at the deadline. Returns `None` if it had to be
/// killed.
fn reap(child: &mut Child, deadline: Instant) -> io::Result<Option<ExitStatus>> {
    loop {
        match child.try_wait()? {
            None if Instant::now() < deadline => thread::sleep(Duration::from_millis(2)),
            None => return child.kill().and_then(|()| child.wait()).map(|_| None),
            status => return Ok(status),
        }
    }
}

/// The end of what the child has printed.
struct Tail {
    bytes: Arc<Mutex<VecDeque<u8>>>,
    closed: Receiver<()>,
}

impl Tail {
    fn follow(mut pipe: PipeReader) -> io::Result<Self> {
        let bytes = Arc::new(Mutex::new(VecDeque::new()));
        let (kept, (close, closed)) = (bytes.clone(), mpsc::channel());
        thread::Builder::new().spawn(move || {
            let mut chunk = [0; TAIL_BYTES];
            while let Ok(length @ 1..) = pipe.read(&mut chunk) {
                let mut kept = kept.lock().expect("no holder panics");
                kept.extend(&chunk[..length]);
                let excess = kept.len().saturating_sub(TAIL_BYTES);
                kept.drain(..excess);
            }
            drop(close);
        })?;
        Ok(Self { bytes, closed })
    }

    fn text(self) -> String {
        // A process that the plugin started may keep the pipe open.
        _ = self.closed.recv_timeout(Duration::from_secs(2));
        let mut bytes = self.bytes.lock().expect("no holder panics");
        String::from_utf8_lossy(bytes.make_contiguous()).into_owned()
    }
}
