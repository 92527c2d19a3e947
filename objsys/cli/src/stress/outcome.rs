//! The result for each class, as text and as JSON.

use std::fmt::{self, Display, Formatter};

use serde::{Serialize, Serializer};

use super::job::Finished;
use crate::output::Verdict;

#[derive(Serialize)]
pub struct Summary {
    passed: bool,
    seed: u64,
    methods_called: Vec<String>,
    classes: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub class: String,
    #[serde(flatten)]
    pub ending: Ending,
    /// How many cycles ended.
    pub cycles: u32,
    /// The end of what the plugin printed.
    pub output: String,
}

#[derive(Serialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Ending {
    Passed {
        #[serde(serialize_with = "data")]
        report: Finished,
    },
    Failed {
        #[serde(serialize_with = "data")]
        report: Finished,
    },
    Crashed {
        status: String,
        signal: Option<i32>,
    },
    Hung {
        seconds: u64,
    },
}

fn data<S: Serializer>(finished: &Finished, serializer: S) -> Result<S::Ok, S::Error> {
    finished.report.serialize(serializer)
}

impl Outcome {
    fn verdict(&self) -> Verdict {
        match self.ending {
            Ending::Passed { .. } => Verdict::Yes,
            Ending::Failed { .. } => Verdict::No,
            Ending::Crashed { .. } | Ending::Hung { .. } => Verdict::Crash,
        }
    }
}

impl Summary {
    pub fn new(seed: u64, methods_called: Vec<String>, classes: Vec<Outcome>) -> Self {
        Self {
            passed: classes.iter().all(|it| it.verdict() == Verdict::Yes),
            seed,
            methods_called,
            classes,
        }
    }

    pub fn verdict(&self) -> Verdict {
        let verdicts = self.classes.iter().map(Outcome::verdict);
        verdicts.fold(Verdict::Yes, Verdict::max)
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let seed = self.seed;
        for outcome in &self.classes {
            let when = format!("with seed {seed}, after {} whole cycle(s)", outcome.cycles);
            write!(f, "`{}` ", outcome.class)?;
            match &outcome.ending {
                Ending::Passed { report } | Ending::Failed { report } => {
                    writeln!(f, "{}", report.text)
                }
                Ending::Crashed { status, .. } => writeln!(f, "CRASHED {when}: {status}"),
                Ending::Hung { seconds } => writeln!(f, "HUNG {when}: killed after {seconds} s"),
            }?;
            if outcome.verdict() != Verdict::Yes {
                let mut lines = outcome.output.trim().lines();
                lines.try_for_each(|line| writeln!(f, "  | {line}"))?;
            }
        }
        if !self.passed {
            writeln!(f, "To make the same choices again, pass --seed {seed}.")?;
        }
        if self.methods_called.is_empty() {
            writeln!(
                f,
                "No method was called. To race calls against the swaps, pass --call METHOD."
            )?;
        }
        Ok(())
    }
}
