//! What a stress test did, and what it found.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;

use crate::host::error::list;
use crate::host::loader::{CAN_UNMAP, Holder, LeftBehind};

/// The result of a [`Stress`](super::Stress) test. It prints as a few lines, with the seed.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// # use objsys::{Handle, stress::Stress};
/// # let stress = unsafe { Stress::new([&v1_path]) }.cycles(1).threads(1);
/// let report = stress.run(|counter: &Handle<dyn Counter>, _: &(), _| Ok(counter.add(1).map(drop)?));
/// assert!(report.passed() && report.swaps > 0, "{report}");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[must_use = "a report that nobody checks passes every test"]
#[non_exhaustive]
pub struct Report {
    /// The seed that the test ran with.
    pub seed: u64,
    /// How many cycles ran, including one that failed.
    pub cycles: u32,
    /// How many swaps succeeded.
    pub swaps: u64,
    /// How many times the closure succeeded.
    pub calls: u64,
    /// How many times the closure failed. The first failure stops every thread.
    pub failed_calls: u64,
    /// How many calling threads exited in the middle of a cycle.
    pub thread_exits: u64,
    /// The longest time for which a swap delayed calls.
    pub longest_pause: Duration,
    /// The longest that one run of the closure took.
    pub slowest_call: Duration,
    /// The bytes that each version leaked, or `None` if too few cycles ran to tell. This is the
    /// steady growth of the C heap or of resident memory, whichever is larger. It is always `None`
    /// on a system that [cannot unmap code](crate::Plugin::CAN_UNMAP).
    pub growth: Option<u64>,
    /// The resources that the versions of each file acquired and never released, as the loader
    /// counted them.
    pub left_behind: Vec<LeftBehind>,
    /// What went wrong, in the order in which it was found.
    pub problems: Vec<Problem>,
}

/// Something that fails a [`Stress`](super::Stress) test.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// # use objsys::{Handle, stress::{Problem, Stress}};
/// # let stress = unsafe { Stress::new([&v1_path]) }.cycles(1).threads(1);
/// let report = stress.run(|_: &Handle<dyn Counter>, _: &(), _| Err("a wrong total".into()));
/// assert!(matches!(report.problems[0], Problem::Call { .. }));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are as their names say")]
pub enum Problem {
    /// The object could not be loaded, or the threads that call it could not be started.
    #[non_exhaustive]
    Load { message: String },
    /// The closure returned an error or panicked.
    #[non_exhaustive]
    Call { message: String },
    /// A swap failed.
    #[non_exhaustive]
    Swap { message: String },
    /// A destructor panicked.
    #[non_exhaustive]
    Unload { message: String },
    /// The closure did not return within the test's [patience](super::Stress::patience). Its thread
    /// is left running.
    #[non_exhaustive]
    Hang { waited: Duration },
    /// After the unload, a version was not destroyed, or its code stayed mapped.
    #[non_exhaustive]
    Mapped { holders: Vec<Holder> },
    /// Each version leaked this many bytes, which is over the [limit](super::Stress::leak_limit).
    #[non_exhaustive]
    Leak { bytes: u64 },
    /// The versions left this many descriptors open in all, which is at least one for each cycle.
    #[non_exhaustive]
    Descriptors { count: u64 },
}

impl Report {
    pub(super) fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    /// Whether there was no problem.
    pub fn passed(&self) -> bool {
        self.problems.is_empty()
    }

    pub(super) fn add(&mut self, problem: Problem) {
        if !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed() { "passed" } else { "FAILED" };
        writeln!(f, "{verdict} with seed {}", self.seed)?;
        writeln!(
            f,
            "  cycles: {}, swaps: {}, calls: {}, failed calls: {}, thread exits: {}",
            self.cycles, self.swaps, self.calls, self.failed_calls, self.thread_exits
        )?;
        write!(
            f,
            "  longest pause: {:.1?}, slowest call: {:.1?}, memory growth: ",
            self.longest_pause, self.slowest_call
        )?;
        match self.growth {
            Some(bytes) => write!(f, "{bytes} bytes a version")?,
            None if CAN_UNMAP => f.write_str("too few cycles to tell")?,
            None => f.write_str("not measured, since this system unmaps no code")?,
        }
        for left in &self.left_behind {
            write!(f, "\n  left behind by {}: {left}", left.path.display())?;
        }
        let mut problems = self.problems.iter();
        problems.try_for_each(|problem| write!(f, "\n  problem: {problem}"))
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Load { message } => write!(f, "the load failed: {message}"),
            Self::Call { message } => write!(f, "a call failed: {message}"),
            Self::Swap { message } => write!(f, "a swap failed: {message}"),
            Self::Unload { message } => write!(f, "the unload failed: {message}"),
            Self::Hang { waited } => write!(f, "a call had not ended after {waited:?}"),
            Self::Mapped { holders } if holders.is_empty() => {
                f.write_str("the code stayed mapped: closing the library did not end")
            }
            Self::Mapped { holders } => {
                write!(f, "the code stayed mapped, held by {}", list(holders))
            }
            Self::Leak { bytes } => write!(
                f,
                "each version leaks about {bytes} bytes (statics are not dropped; `on_unload` or `free_leftovers` can free them)"
            ),
            Self::Descriptors { count } => write!(
                f,
                "the versions left {count} descriptors open (statics are not dropped; `on_unload` or `free_leftovers` can close them)"
            ),
        }
    }
}
